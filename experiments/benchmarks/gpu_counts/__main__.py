import jax

from ... import harness
from .suite import Config, run

if __name__ == "__main__":
    # The CUDA plugin is wanted for its compiler only.
    jax.config.update("jax_platforms", "cpu")
    harness.main("gpu_counts", Config, run)
