"""Making sure that CVXPY's cone program is the model that the user wrote.

CVXPY can read a parameter's value into the program, and can forget a constraint or an attribute,
in either case without a word. So it is given no values to read, and the program is searched for
all else that was written. Neither defence depends on which atoms or constraints those are.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .._conic.program import describe
from .internals import Canonical, Reduced, all_parameters, fails, parts, with_values


def _stand_in(parameter: Any) -> np.ndarray:
    """A value that atoms accept: positive definite, or positive with a sum of 1 or less."""
    if parameter.ndim == 2 and parameter.is_hermitian():
        return np.eye(parameter.shape[0]) * (-1 if parameter.is_nsd() else 1)
    return np.full(parameter.shape, 1 / max(parameter.size, 2))


def without_values(problem: cp.Problem, reduce: Callable[[], Canonical]) -> Canonical:
    """What `reduce` gives while no parameter has a value. If that fails, name the cause."""
    parameters = all_parameters(problem)

    def reduced(missing: list[cp.Parameter]) -> Canonical:
        gone = {parameter.id for parameter in missing}
        with with_values(parameters, [None if p.id in gone else _stand_in(p) for p in parameters]):
            return reduce()

    try:
        return reduced(parameters)
    except Exception as error:
        if not parameters or fails(lambda: reduced([])):
            raise
        needed = [p.name() for p in parameters if fails(functools.partial(reduced, [p]))]
        names = ", ".join(needed) or "its parameters"
        raise ValueError(
            f"CVXPY needs the value of {names} to reduce this problem, so a layer could not vary "
            "it. Use a constant, or move the parameter out of that atom: for example, replace a "
            "quad_form inside another atom by sum_squares(L @ x), with the factor L as parameter."
        ) from error


def _limited(bound: Any, shape: tuple[int, ...], gp: bool) -> np.ndarray:
    """The entries that a bound limits. An atom in one would add CVXPY's variables to its rows."""
    if isinstance(bound, cp.Expression):
        return np.full(shape, isinstance(bound, cp.Parameter))
    bound = np.broadcast_to(bound.toarray() if sp.issparse(bound) else bound, shape)
    return np.isfinite(bound) & ((bound > 0) | (not gp))


def _is_kept(name: str, variable: Any, value: Any, rows: np.ndarray, gp: bool) -> bool:
    """Whether a variable has an attribute, at a point whose entries are distinct whole numbers.

    An attribute that is an equation must hold there. One that is an inequality must have put
    the variable's entries among the `rows`.
    """

    def among_rows(*entries: np.ndarray) -> bool:
        return all(np.isin(each[each != 0], rows).all() for each in entries)

    match name:
        case "complex":
            return True
        case "imag":
            return not value.real.any()
        case "symmetric":
            return np.array_equal(value, value.mT)
        case "hermitian":
            return np.array_equal(value, value.mT.conj())
        case "diag":
            return not (value * (1 - np.eye(value.shape[-1]))).any()
        case "sparsity":
            return np.count_nonzero(value) == np.count_nonzero(value[variable.sparse_idx])
        case "nonneg" | "pos":
            return gp or among_rows(value)
        case "nonpos" | "neg":
            return among_rows(-value)
        case "bounds":
            lower, upper = (_limited(bound, value.shape, gp) for bound in variable.bounds)
            return among_rows(value[lower], -value[upper])
        case "PSD" | "NSD":
            # CVXPY's rows have a triangle of [[Re, −Im], [Im, Re]], so both signs of Im.
            signed = value.real if name == "PSD" else -value.real
            return np.array_equal(value, value.mT.conj()) and among_rows(signed, value.imag)
    return False


def check_constraints(reduced: Reduced) -> None:
    """Raise a `ValueError` unless the program has every constraint, however deeply it is nested."""
    everything = parts(reduced.problem, hidden=True)
    if reduced.has_integers or any(isinstance(part, cp.FiniteSet) for part in everything):
        raise ValueError("A FiniteSet makes the problem mixed-integer, and jaxnt has no integers.")
    for constraint in reduced.lost:
        if constraint.variables() and all(side.size for side in constraint.args):
            raise ValueError(
                f"CVXPY leaves the constraint {describe(constraint)} out of its cone program. "
                "List it among the problem's own constraints, or write it in another way."
            )


def check_attributes(reduced: Reduced, G: Any) -> None:
    """Raise a `ValueError` unless the program, whose rows are G x + h, has every attribute."""
    x = np.arange(1.0, reduced.variables + 1)
    is_own = np.array([written is None for written, _ in reduced.runs], bool)
    rows = (G @ x)[is_own.repeat([count for _, count in reduced.runs])]
    # Off a matrix's diagonal, rows have the factor √2.
    rows, at_x = np.r_[rows, rows / math.sqrt(2)].round(3), reduced.point(x)
    for variable in (part for part in parts(reduced.problem) if isinstance(part, cp.Variable)):
        if (value := at_x(variable)) is None:
            continue
        value = np.reshape(value, variable.shape, order="F")
        for name in (name for name, setting in variable.attributes.items() if setting):
            if not _is_kept(name, variable, value, rows, reduced.gp):
                raise ValueError(
                    f"CVXPY leaves the attribute {name} of the variable {variable.name()} out of "
                    "its cone program. Write it as a constraint instead."
                )
