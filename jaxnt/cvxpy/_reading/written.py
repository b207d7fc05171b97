"""What a constraint's expression says about its rounding, which its matrix no longer shows."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .._conic.program import Sources, describe
from .internals import PRODUCTS, REARRANGEMENTS, SUMS

# Numbers that people type in binary fractions, such as 0.375, have no more bits than this.
_FEW_BITS = 12


def _numbers(value: Any) -> np.ndarray:
    array = np.ravel(value.data if sp.issparse(value) else 0 if value is None else value)
    array = np.r_[array.real, array.imag] if np.iscomplexobj(array) else array.astype(float)
    return array[np.isfinite(array)]


def _from_float32(value: Any) -> bool:
    """A guess from the bits, since CVXPY keeps all data in float64. It never decides in silence."""
    numbers = _numbers(value)
    fractions = np.frexp(numbers[numbers % 1 != 0])[0]
    return bool((fractions * 2**_FEW_BITS % 1).any() and (fractions.astype("f") == fractions).all())


def _is_single(constraint: Any, with_values: bool) -> bool:
    """Whether any of its data was computed in float32."""
    leaves = constraint.constants() + (constraint.parameters() if with_values else [])
    return any(_from_float32(leaf.value) for leaf in leaves)


def _addends(expression: Any) -> list[Any]:
    if isinstance(expression, SUMS):
        return [addend for argument in expression.args for addend in _addends(argument)]
    return [expression]


def _coefficient(expression: Any, with_values: bool) -> float:
    """About the largest coefficient of a variable, or zero if that is not plain to see."""
    if isinstance(expression, cp.Variable):
        return 1.0
    if isinstance(expression, REARRANGEMENTS):
        return _coefficient(expression.args[0], with_values)
    if not isinstance(expression, PRODUCTS):
        return 0.0
    factor, rest = sorted(expression.args, key=lambda argument: not argument.is_constant())
    if not factor.is_constant() or (factor.parameters() and not with_values):
        return 0.0
    return float(abs(_numbers(factor.value)).max(initial=0)) * _coefficient(rest, with_values)


def _cancelled(constraint: Any, with_values: bool) -> float:
    """The size of two terms in one variable, such as R X Rᵀ and X, which may leave only noise."""
    terms: dict[int, list[Any]] = {}
    for addend in (addend for side in constraint.args for addend in _addends(side)):
        if len(variables := addend.variables()) == 1:
            terms.setdefault(variables[0].id, []).append(addend)
    several = (addends for addends in terms.values() if addends[1:])
    sizes = ([_coefficient(addend, with_values) for addend in addends] for addends in several)
    cancelled = max((sorted(own)[-2] for own in sizes), default=0.0)
    if constraint.size == 1 and any(side.is_complex() for side in constraint.args):
        # So may the imaginary part of a complex number.
        addends = (addend for side in constraint.args for addend in _addends(side))
        return max(cancelled, *(_coefficient(addend, with_values) for addend in addends))
    return cancelled


def read_sources(written: Sequence[tuple[Any, int]], with_values: bool) -> Sources:
    """`written` has the user's constraint, or None, and a count, for each run of rows.

    With `with_values`, the parameters' present values are part of the data.
    """
    own = list({each.id: each for each, _ in written if each is not None}.values())
    number = {constraint.id: i for i, constraint in enumerate(own)}
    runs = np.array([-1 if each is None else number[each.id] for each, _ in written], int)
    return Sources(
        np.repeat(runs, [count for _, count in written]),
        own if with_values else tuple(map(describe, own)),
        np.array([_is_single(constraint, with_values) for constraint in own], bool),
        np.array([_cancelled(constraint, with_values) for constraint in own], float),
    )
