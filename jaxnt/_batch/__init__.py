"""Running a job on a batch: in tiles, on all cores, and across devices."""

from .contract import Effort, Field, Job, Operands, Results
from .devices import staging
from .execution import execution
from .host import on_host
from .primitive import run_job
from .untiled import UNTILED_KERNELS, eigh
from .workers import cores

__all__ = [
    "UNTILED_KERNELS",
    "Effort",
    "Field",
    "Job",
    "Operands",
    "Results",
    "cores",
    "eigh",
    "execution",
    "on_host",
    "run_job",
    "staging",
]
