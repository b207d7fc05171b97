"""What a tile of problems goes through: presolve, iterate, polish, check and fallback.

Start with pipeline.py.
"""

from .job import (
    BoundJob,
    BoundOperands,
    Prepared,
    ProblemJob,
    Reason,
    as_flags,
    bounded_data,
    bounded_or_huge_data,
    finite_part,
    packed_data,
    representable,
)
from .polish import Exactness, Polished, polish
from .solve_job import Posed, SolveJob, SolveOperands, SolveResults
