import os

import jax

from .. import harness
from .suite import Config, run

if __name__ == "__main__":
    # A cached program would hide the cost of compiling it.
    jax.config.update("jax_enable_compilation_cache", False)
    os.environ.setdefault("CUDA_CACHE_DISABLE", "1")
    # PyTorch needs room on the card too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    harness.main("benchmark", Config, run)
