"""Demonstrations, benchmarks and stress runs: `python -m experiments.NAME [CONFIG] [--out DIR]`.

NAME is a module of any of the folders here, and `configs/NAME.toml` holds its settings.
"""

import sys

from ._short_names import ShortNames

# First, or a package's modules would be loaded a second time under its short name.
sys.meta_path.insert(0, ShortNames())
