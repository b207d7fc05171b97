"""The presolved problem, and its two linear systems."""

from .linearisation import Direction, Linearisation
from .newton import NewtonSystem
from .problem import (
    Data,
    Mask,
    Multipliers,
    Point,
    Problem,
    Residuals,
    Scalar,
    ScaledConstraints,
    Units,
    Vector,
)
from .rank_revealing import RankRevealing
from .schur import Assembly
from .structure import LEAST_CONSTRAINTS, Structure, dense_cost, find_tie, parts

__all__ = [
    "LEAST_CONSTRAINTS",
    "Assembly",
    "Data",
    "Direction",
    "Linearisation",
    "Mask",
    "Multipliers",
    "NewtonSystem",
    "Point",
    "Problem",
    "RankRevealing",
    "Residuals",
    "Scalar",
    "ScaledConstraints",
    "Structure",
    "Units",
    "Vector",
    "dense_cost",
    "find_tie",
    "parts",
]
