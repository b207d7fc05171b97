"""A batch in standard form, written for each entry point: `solve`, `solve_lmi` and a layer."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxnt
from jaxnt import PSD, Cone, Exponential, Hermitian, Nonnegative, Power, SecondOrder, Status
from jaxnt.cvxpy import Layer

from ..generators import blocks
from ..generators.structured import Batch


class Found(NamedTuple):
    """In the terms of the standard form."""

    X: Sequence[Any]
    y: Any
    S: Sequence[Any]
    objective: Any
    status: Any
    iterations: Any


# From the flat c and b, which may be traced. The constraints are in the precision of c.
Solve = Callable[[Any, Any], Found]


def by_solve(batch: Batch) -> Solve:
    def solve(c: Any, b: Any) -> Found:
        C, A = (blocks.unflatten(batch.cones, x) for x in (c, batch.a.astype(c.dtype)))
        found = jaxnt.solve(C, A, b, batch.cones)
        return Found(
            found.X, found.y, found.S, found.primal_objective, found.status, found.iterations
        )

    return solve


def _into_cone(cone: Cone, s: Any, inverse: bool = False) -> Any:
    """A self-adjoint map from the dual cone on to the cone."""
    if isinstance(cone, Exponential):
        s, factors = s[..., np.array([1, 0, 2])], np.array([-1, -1, np.e])
    elif isinstance(cone, Power):
        alphas = np.array(cone.alphas)
        factors = 1 / np.stack([alphas, 1 - alphas, np.ones_like(alphas)], -1)
    else:
        return s
    return s * (1 / factors if inverse else factors).astype(s.dtype)


def by_lmi(batch: Batch) -> Solve:
    """The dual problem, in x = −y."""
    cones = batch.cones

    def mapped(parts: Sequence[Any], inverse: bool = False) -> list[Any]:
        return [_into_cone(*pair, inverse) for pair in zip(cones, parts, strict=True)]

    def solve(c: Any, b: Any) -> Found:
        F0, F = (mapped(blocks.unflatten(cones, x)) for x in (c, batch.a.astype(c.dtype)))
        found = jaxnt.solve_lmi(b, F0, F, cones)
        swapped = np.arange(len(Status))
        swapped[[Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE]] = (
            Status.DUAL_INFEASIBLE,
            Status.PRIMAL_INFEASIBLE,
        )
        status = jnp.asarray(swapped, np.int32)[found.status]
        return Found(
            mapped(found.Z),
            -found.x,
            mapped(found.slack, True),
            -found.objective,
            status,
            found.iterations,
        )

    return solve


def _variable(cone: Cone) -> tuple[cp.Variable, list[Any]]:
    """And the constraints that put it in the cone."""
    X = cp.Variable(
        cone.shape, symmetric=isinstance(cone, PSD), hermitian=isinstance(cone, Hermitian)
    )
    if blocks.is_matrix(cone):
        return X, [X >> 0]
    if isinstance(cone, SecondOrder):
        return X, [cp.SOC(X[0], X[1:])]
    if isinstance(cone, Exponential):
        return X, [cp.ExpCone(X[:, 0], X[:, 1], X[:, 2])]
    if isinstance(cone, Power):
        return X, [cp.PowCone3D(X[:, 0], X[:, 1], X[:, 2], np.array(cone.alphas))]
    return X, [X >= 0] if isinstance(cone, Nonnegative) else []


def _flat(variables: Sequence[cp.Variable]) -> Any:
    parts = [[cp.real(X), cp.imag(X)] if X.is_complex() else [X] for X in variables]
    return cp.hstack([cp.vec(part, order="C") for pair in parts for part in pair])


def by_layer(batch: Batch) -> Solve:
    """All rows are one constraint. If each problem has its own, their nonzeros are a parameter."""
    variables, rules = zip(*map(_variable, batch.cones), strict=True)
    x, (m, n), own = _flat(variables), batch.a.shape[-2:], batch.a.ndim == 3
    parameters, values = [cp.Parameter(n), cp.Parameter(m)], []
    if own:
        row, column = np.nonzero(batch.a.any(0))
        parameters, values = [*parameters, cp.Parameter(len(row))], [batch.a[:, row, column]]
        sums = sp.csr_array((np.ones(len(row)), (row, np.arange(len(row)))), (m, len(row)))
        left: Any = sums @ cp.multiply(parameters[2], x[column])
    else:
        left = sp.csr_array(batch.a) @ x
    rows = left == parameters[1]
    problem = cp.Problem(cp.Minimize(parameters[0] @ x), [rows, *sum(rules, [])])
    layer = Layer(problem, parameters, [*variables, rows.dual_variables[0]])

    def solve(c: Any, b: Any) -> Found:
        found = layer.solve(c, b, *(value.astype(c.dtype) for value in values))
        *X, z = found.variables
        S = blocks.unflatten(batch.cones, c + (z[..., None] * batch.a.astype(c.dtype)).sum(-2))
        return Found(X, -z, S, found.objective, found.status, found.iterations)

    return solve


ENTRIES: dict[str, Callable[[Batch], Solve]] = {
    "solve": by_solve,
    "solve_lmi": by_lmi,
    "Layer": by_layer,
}
