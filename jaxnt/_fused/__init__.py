"""A compiler from a JAX function of one small problem to one kernel for an NVIDIA GPU.

A block of threads works on each problem, in shared memory. Start with kernel.py.
"""

from .factorisations import IN_KERNEL
from .kernel import Fused, fuse
from .launch import launch
from .pieces import InPieces
from .threads import threads_for
from .values import DoesNotFit
