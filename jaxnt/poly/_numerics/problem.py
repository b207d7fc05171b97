"""All that is known of a group of variables before its coefficients come."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._common import AnyArray, backend
from .._structure import Monomial, System

# A constraint's coefficients, or None if they are traced or differ between problems.
Constant = tuple[tuple[Monomial, float], ...] | None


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
    def constants(self) -> np.ndarray:
        """The known constraints' coefficients, and 0 for the others: `[terms, 1]`."""
        given = [dict(terms or ()) for terms in self.constraints]
        return np.array([given[p - 1].get(m, 0.0) for p, m in self.system.terms if p])[:, None]


def joined(objective: AnyArray, constraints: AnyArray) -> AnyArray:
    """All the coefficients, for each problem."""
    xp = backend(objective, constraints)
    wide = xp.broadcast_to(constraints, (len(constraints), objective.shape[-1]))
    return xp.concatenate([objective, wide])
