"""jaxnt beside other solvers: `python -m experiments.benchmark [CONFIG]`."""
