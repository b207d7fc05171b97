"""jaxnt beside other solvers: `python -m experiments.benchmark [CONFIG] [--only PATTERN...]`.

`suite` turns a configuration into rows of a page. Each row is a `contest`, of one of the kinds
in `families`, `models` and `polynomials`, and `timing` runs it.
"""
