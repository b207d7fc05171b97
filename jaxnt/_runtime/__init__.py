"""Running a job on a batch: on NumPy or compiled, in tiles, on all cores and across devices.

Start with job.py, which says what a job is, and primitive.py, which runs one.
"""

from .cache import Key, NoRoom, Recent, make_room
from .callback import can_call_back
from .eigh import UNTILED_KERNELS, eigh
from .gather import in_groups
from .host import check_within_reach, on_host
from .job import Effort, Field, Job, Operands, Results
from .modes import Mode, execution, execution_mode, foreseeing, in_mode
from .primitive import run_job
from .results import handed_back, numpy_results, on_one_cpu
from .workers import blas, cores
from .x64 import from_words, to_words, with_x64
