"""What a solve takes and gives, as its job and its derivative see them."""

from typing import NamedTuple

from .._runtime import Field


class SolveOperands(NamedTuple):
    A: Field
    C: Field
    b: Field
    P: Field = None  # only its tangent counts, since A holds its factor
    smoothing: Field = None
    earlier_X: Field = None
    earlier_S: Field = None


class SolveResults(NamedTuple):
    """The fields of `Solution`, with X and S flat, and how the solve went."""

    X: Field
    y: Field
    S: Field
    primal_objective: Field
    dual_objective: Field
    primal_residual: Field
    dual_residual: Field
    gap: Field
    error: Field
    status: Field
    iterations: Field
    history: Field
    unfinished: Field
    as_given: Field  # whether it was solved with rows that are redundant up to the data's rounding
