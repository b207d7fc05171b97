"""The presolved problem, how its constraints are stored, and its two linear systems."""

from .equations import Equations
from .krylov import LEAST_SEEN, least_squares
from .linearisation import Direction, Linearisation
from .newton import NewtonSystem
from .problem import Data, Framed, Point, Problem, Residuals, ScaledConstraints, Units
from .rank_revealing import RankRevealing, least_singular_value
from .schur import Assembly
from .storage import Pattern, Storage, Zeros
from .structure import LEAST_CONSTRAINTS, Structure
