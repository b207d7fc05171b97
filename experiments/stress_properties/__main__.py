from .. import harness
from .suite import Config, run

if __name__ == "__main__":
    harness.main("stress_properties", Config, run)
