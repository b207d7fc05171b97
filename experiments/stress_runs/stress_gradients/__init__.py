"""Gradients of many hard problems against exact references: none may be wrong in silence.

Each entry of `suite.PLANTED` and `suite.MODELS` is a function that makes a `cases.Case`.
"""
