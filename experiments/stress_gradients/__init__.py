"""Gradients of many hard problems against exact references: none may be finite and wrong.

Each entry of `suite.PLANTED` and `suite.MODELS` is a function that makes a `cases.Case`.
"""
