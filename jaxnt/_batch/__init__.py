"""Running a job on a batch: in tiles, on all cores, and across devices."""

from .allowance import cores
from .contract import Effort, Field, Job, Operands, Results
from .devices import staging
from .execution import execution
from .host import check_within_reach, on_host
from .primitive import run_job
from .untiled import UNTILED_KERNELS, eigh
from .workers import blas

__all__ = [
    "UNTILED_KERNELS",
    "Effort",
    "Field",
    "Job",
    "Operands",
    "Results",
    "blas",
    "check_within_reach",
    "cores",
    "eigh",
    "execution",
    "on_host",
    "run_job",
    "staging",
]
