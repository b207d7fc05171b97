"""Running a job on a batch: in tiles, on all cores, and across devices."""

from .job import Job
from .primitive import run_job
from .threads import cores, on_host
from .untiled import UNTILED_KERNELS, eigh

__all__ = ["UNTILED_KERNELS", "Job", "cores", "eigh", "on_host", "run_job"]
