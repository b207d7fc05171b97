"""Running a job on a batch: in tiles, on all cores, and across devices."""

from .job import Job
from .primitive import run_job
from .threads import on_host

__all__ = ["Job", "on_host", "run_job"]
