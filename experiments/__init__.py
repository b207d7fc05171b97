"""Demonstrations, benchmarks and stress runs: `python -m experiments.NAME [CONFIG] [--out DIR]`.

`configs/NAME.toml` holds the settings of each.
"""
