"""Experiments and benchmarks. Run one with `python -m experiments.NAME [CONFIG] [--out DIR]`."""
