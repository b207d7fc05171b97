"""Running a job on a batch: in tiles, on all cores, and across devices."""

from .job import Job
from .primitive import run_job
from .threads import cores, on_host

__all__ = ["Job", "cores", "on_host", "run_job"]
