"""Running a job on a batch: on NumPy or compiled, in tiles, on all cores and across devices.

Start with job.py, which says what a job is, and primitive.py, which runs one.
"""

from . import blas
from .allowance import cores
from .eigh import UNTILED_KERNELS, eigh
from .fusion import Fusion, current_fusion, takes_kernels, with_fusion
from .gather import in_groups
from .host import check_within_reach, on_host, solver_is_compiled
from .job import Effort, Field, Job, Operands, Results
from .modes import execution, execution_mode, foreseeing
from .primitive import run_job
from .results import handed_back, numpy_results
from .x64 import with_x64
