"""Running a job on a batch: in tiles, on all cores, and across devices."""

from .allowance import cores
from .contract import Effort, Field, Job, Operands, Results
from .devices import staging
from .execution import chosen_way, execution, in_way
from .host import check_within_reach, on_host
from .ledger import foreseeing
from .primitive import run_job
from .repeats import Call, Moves, Repeats, Whole, may_repeat, typed
from .results import handed_back, numpy_results
from .unsolved import notice_cotangent, watched
from .untiled import UNTILED_KERNELS, eigh
from .workers import blas
from .x64 import from_words, to_words, with_x64

__all__ = [
    "UNTILED_KERNELS",
    "Call",
    "Effort",
    "Field",
    "Job",
    "Moves",
    "Operands",
    "Repeats",
    "Results",
    "Whole",
    "blas",
    "check_within_reach",
    "chosen_way",
    "cores",
    "eigh",
    "execution",
    "foreseeing",
    "from_words",
    "handed_back",
    "in_way",
    "may_repeat",
    "notice_cotangent",
    "numpy_results",
    "on_host",
    "run_job",
    "staging",
    "to_words",
    "typed",
    "watched",
    "with_x64",
]
