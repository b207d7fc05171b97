"""The presolved problem, how its constraints are stored, and its two linear systems."""

from .linearisation import Direction, Linearisation
from .newton import NewtonSystem
from .problem import Data, Point, Problem, Residuals, ScaledConstraints, Units
from .rank_revealing import RankRevealing
from .schur import Assembly
from .storage import Pattern, Storage, Zeros
from .structure import LEAST_CONSTRAINTS, Structure
