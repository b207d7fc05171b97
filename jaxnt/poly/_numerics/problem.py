"""All that is known of a group of variables before its coefficients come."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..._common import AnyArray
from ..._linalg import is_numpy, put, xp
from ..._runtime import in_groups
from .._structure import Monomial, System

# A constraint's coefficients, or None if they are traced or differ between problems.
Constant = tuple[tuple[Monomial, float], ...] | None
# Traced shapes are fixed, so the few problems that need more work are taken in groups of this share
# of the batch. Padding the last group then costs little, and many such problems need few groups.
_GROUP_SHARE = 16


@dataclass(frozen=True)
class PolyProblem:
    """It is hashable, so that what is traced for it is kept."""

    system: System
    order: int
    constraints: tuple[Constant, ...]
    tol: float
    accuracy: float  # to which the constraints can hold together, given their precision
    options: tuple[tuple[str, Any], ...]  # the solver's

    @property
    def known(self) -> np.ndarray:
        return np.array([terms is not None for terms in self.constraints], bool)

    @property
    def discrete(self) -> AnyArray:
        """The variables that a known equality holds to its roots: `[n, 1]`."""
        system = self.system
        equalities = zip(system.variables[1 : 1 + system.equalities], self.known, strict=False)
        held = [min(own) for own, known in equalities if known and len(own) == 1]
        return np.isin(np.arange(system.n), held)[:, None]

    @property
    def constants(self) -> np.ndarray:
        """The known constraints' coefficients, and 0 for the others: `[terms, 1]`."""
        given = [dict(terms or ()) for terms in self.constraints]
        return np.array([given[p - 1].get(m, 0.0) for p, m in self.system.terms if p])[:, None]


def joined(objective: AnyArray, constraints: AnyArray) -> AnyArray:
    """All the coefficients, for each problem."""
    wide = xp.broadcast_to(constraints, (len(constraints), objective.shape[-1]))
    return xp.concatenate([objective, wide])


def redo(pending: AnyArray, function: Callable[..., Any], inputs: Any, results: Any) -> Any:
    """`results`, with `function(*inputs)` for the pending problems. The batch is the last axis."""

    def update(numbers: AnyArray, results: Any) -> Any:
        def chosen(x: AnyArray) -> AnyArray:
            return xp.asarray(x)[..., numbers if x.shape[-1] > 1 else 0 * numbers]

        def placed(old: AnyArray, new: AnyArray) -> AnyArray:
            return put(xp.broadcast_to(old, (*old.shape[:-1], len(pending))), (..., numbers), new)

        return jax.tree.map(placed, results, function(*jax.tree.map(chosen, inputs)))

    width = int(pending.sum()) if is_numpy() else len(pending) // _GROUP_SHARE
    return in_groups(pending, max(width, 1), update, results)
