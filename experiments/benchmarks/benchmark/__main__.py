import jax

from ... import harness
from .suite import Config, run

if __name__ == "__main__":
    # A cached program would hide the cost of compiling it.
    jax.config.update("jax_enable_compilation_cache", False)
    harness.main("benchmark", Config, run)
