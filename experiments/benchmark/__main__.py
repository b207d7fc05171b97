import os

import jax

from .. import harness
from .suite import Config, run

_ONLY = "measure again the rows whose problems, interface, task or device match, as in 'maxcut-*'"

if __name__ == "__main__":
    # A cached program would hide the cost of compiling it.
    jax.config.update("jax_enable_compilation_cache", False)
    os.environ.setdefault("CUDA_CACHE_DISABLE", "1")
    # PyTorch, and the processes of first answers, need room on the card too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    only = {"nargs": "+", "metavar": "PATTERN", "help": _ONLY}
    harness.main("benchmark", Config, run, only=only)
