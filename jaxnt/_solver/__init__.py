"""What a tile of problems goes through: presolve, iterate, polish, check and fallback.

Start with pipeline.py.
"""

from .attempt import NO_STATUS
from .fields import SolveOperands, SolveResults
from .iteration_bound import BoundJob, BoundOperands
from .job import Prepared, ProblemJob, finite_part, representable
from .pipeline import SolveJob
from .polish import Exactness, Polished, polish
