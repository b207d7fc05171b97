"""The public `minimize`."""

import math
from collections.abc import Iterable, Sequence
from types import SimpleNamespace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._api import raise_unless_optimal
from .._common import AnyArray, count, flag, is_traced, number, usual_promotion
from .._common.unstable import known_value
from .._linalg import on_either, xp
from .._settings import DEFAULT_TOLERANCES
from .._solution import PerProblem
from .._status import SolveError, Status, which_problems
from ._components import Component, nonzero_terms, precision, split, stacked
from ._numerics import PolyProblem, differentiable
from ._polynomial import Polynomial, batch_shape, is_tensor, whole
from ._structure import MAX_CANDIDATES, RelaxationTooLarge, graph_of, system_of

# Redundant constraints that were rounded to float32 agree with each other only to about this.
_SINGLE_ACCURACY = 1e-6
_DOUBLE_ACCURACY = 1e-9
_UNCERTIFIED = (
    "jaxnt: a problem ended as INACCURATE. Its point is not certified as a global minimiser, and "
    "may not be feasible. Raise `order`, or add redundant constraints."
)


class Minimum(eqx.Module):
    """The result of `minimize`. Every array has the batch axes first.

    Attributes:
        x: The best point found. It is finite, and 0 in a variable that appears nowhere.
        value: The objective at x.
        bound: No feasible point is lower. It allows for the solver's error and for rounding, and
            is −∞ if no bound is known, and +∞ if no point is feasible.
        certified: Whether x is feasible and its value meets the bound, so that it is global.
        feasible: Whether x meets the constraints.
        status: OPTIMAL only if `certified`, and INACCURATE if the relaxation was solved but proves
            no minimum. Any other is the relaxation's, where "primal" is the problem in the moments.
    """

    x: Float[Array, "*batch n"]
    value: PerProblem
    bound: PerProblem
    certified: Bool[Array, "*batch"]
    feasible: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]

    def __repr__(self) -> str:
        status: Any = self.status
        if is_traced(self) or not hasattr(status, "tolist") or status.dtype == jax.dtypes.float0:
            return f"Minimum(status={status!r}, ...)"
        if status.ndim:
            return f"Minimum(batch {tuple(status.shape)}: {int(self.certified.sum())} certified)"
        return (
            f"Minimum({'' if self.certified else 'not '}certified, value {self.value.item():.9g}, "
            f"bound {self.bound.item():.9g}, {Status(status.item()).name})"
        )


def minimize(
    objective: Polynomial,
    equalities: Iterable[Polynomial] | Polynomial = (),
    inequalities: Iterable[Polynomial] | Polynomial = (),
    *,
    order: int | None = None,
    **options: Any,
) -> Minimum:
    """Minimise a polynomial globally by its moment relaxation, for each problem of a batch.

    `x`, `value` and `bound` are differentiable in every coefficient. With PyTorch's tensors among
    the coefficients, the results are tensors.

    Args:
        objective: A polynomial in `variables(n)`. The axes of its coefficients are batch axes.
        equalities: Polynomials that must be 0.
        inequalities: Polynomials that must be at least 0.
        order: The relaxation uses moments up to degree 2·order. By default it is the least that
            holds every polynomial. With constraints, a higher one can be tighter.
        **options: `method`, `tol`, `max_steps` and `throw`, as in `jaxnt.solve`. The default `tol`
            is 1e-8 in float32 too, and `throw` raises unless every minimum is certified.
    """
    throw = flag("throw", options.pop("throw", False))
    options = _checked(options)
    given = [[objective], _listed("equalities", equalities), _listed("inequalities", inequalities)]
    model = next((p for part in given for p in part if isinstance(p, Polynomial)), None)
    if model is None:
        raise TypeError(
            f"objective must be a polynomial in `variables(n)`, got {type(objective).__name__}"
        )
    lifted = [[model.lift(p) for p in part] for part in given]
    order = None if order is None else whole("order", order, 1)
    if any(map(is_tensor, jax.tree.leaves(lifted))):
        # PyTorch is optional.
        from ..torch._autograd import uncompiled
        from ..torch._call import call

        minimum = uncompiled(call)(_minimize, lifted, {"order": order, **options})
    else:
        minimum = _minimize(*lifted, order=order, **options)
    return _raise_unless_certified(minimum) if throw else minimum


def _raise_unless_certified(minimum: Minimum) -> Minimum:
    """The solver's own advice for INACCURATE is about `tol`, which is seldom the cause here."""
    status: Any = minimum.status
    status = status.numpy(force=True) if is_tensor(status) else known_value(status)
    if status is None:
        unproved = (minimum.status == Status.INACCURATE).any()
        return raise_unless_optimal(eqx.error_if(minimum, unproved, _UNCERTIFIED), True)
    status = np.asarray(status)
    raise_unless_optimal(SimpleNamespace(status=status), True)
    if (failed := status == Status.INACCURATE).any():
        raise SolveError(_UNCERTIFIED + which_problems(failed), status)
    return minimum


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    """The solver's options that are set, as hashable values."""
    checks = {
        "method": lambda method: method,
        "tol": lambda tol: number("tol", tol, "a positive number"),
        "max_steps": lambda steps: count("max_steps", steps),
    }
    if unknown := [name for name in options if name not in checks]:
        raise TypeError(
            f"minimize takes no option {unknown[0]!r}: it has order, {', '.join(checks)} and throw"
        )
    return {name: checks[name](value) for name, value in options.items() if value is not None}


def _listed(name: str, constraints: Any) -> list[Any]:
    if isinstance(constraints, Polynomial):
        return [constraints]
    if not isinstance(constraints, Iterable):
        raise TypeError(f"{name} must be a list of polynomials, got {type(constraints).__name__}")
    listed = list(constraints)
    if any(isinstance(p, bool | np.bool_) for p in listed):
        raise TypeError(f"{name} must hold polynomials, not comparisons: write a − b for a == b")
    return listed


def _order(order: int | None, groups: Sequence[Component]) -> int:
    degrees = [max(len(m) for terms in group.polynomials for m in terms) for group in groups]
    least = max(1, math.ceil(max(degrees) / 2))
    if order is not None and order < least:
        raise ValueError(f"order must be at least {least} for degree {max(degrees)}, got {order}")
    order = order or least
    for group, degree in zip(groups, degrees, strict=True):
        # Without constraints, even the frame needs the Newton polytope.
        if len(group.polynomials) == 1:
            n = max(map(len, graph_of(group.supports).cliques))
            size = math.comb(n + degree // 2, n)
            RelaxationTooLarge.check(n, order, size, MAX_CANDIDATES, "monomials to choose from")
    return order


def _constants(group: Component) -> tuple[Any, ...]:
    """For each constraint its coefficients, if they are finite and the same in all problems."""

    def known(c: Any) -> bool:
        return not is_traced(c) and np.size(c) == 1 and bool(np.isfinite(np.asarray(c, float)))

    return tuple(
        tuple((m, np.asarray(c, float).item()) for m, c in sorted(terms.items()))
        if all(map(known, terms.values()))
        else None
        for terms in group.polynomials[1:]
    )


def _solve_alike(
    groups: Sequence[Component], batch: tuple[int, ...], dtype: np.dtype, order: int, options: Any
) -> Any:
    """Groups of one structure go as one batch. Each result is `[..., groups, problems]`."""
    system = system_of(groups[0].supports)
    given = jax.tree.leaves([group.polynomials[1:] for group in groups])
    single = any(hasattr(c, "dtype") and c.dtype.itemsize < 8 for c in given)
    accuracy = _SINGLE_ACCURACY if single else _DOUBLE_ACCURACY
    tol = dict(options).get("tol", DEFAULT_TOLERANCES[np.dtype(np.float64)])
    problem = PolyProblem(system, order, _constants(groups[0]), tol, accuracy, options)
    columns = [[group.polynomials[p].get(m, 0.0) for group in groups] for p, m in system.terms]
    objective, rest = columns[: system.starts[1]], columns[system.starts[1] :]
    shared = problem.known.all() or (len(groups) == 1 and math.prod(batch_shape(rest)) == 1)
    rest = stacked([row[:1] for row in rest], (), dtype) if shared else stacked(rest, batch, dtype)
    found = differentiable(problem, stacked(objective, batch, dtype), rest)
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], len(groups), math.prod(batch)), found)


def _worst(status: AnyArray) -> AnyArray:
    """Of the groups' statuses. One without a feasible point leaves the whole problem none."""
    worst = status.max(0)
    for decisive in (Status.PRIMAL_INFEASIBLE, Status.INVALID_INPUT):
        worst = xp.where((status == decisive).any(0), np.int32(decisive), worst)
    return worst


@usual_promotion()
@on_either()
def _minimize(*parts: Sequence[Polynomial], order: int | None, **options: Any) -> Minimum:
    """Split the problem into components, solve those that are alike together, and join them."""
    n, leaves = parts[0][0].n, jax.tree.leaves(parts)
    batch, dtype = batch_shape(leaves), precision(leaves)
    (objective,), *constraints = ([nonzero_terms(p) for p in part] for part in parts)
    groups = split(objective, *constraints)
    order = _order(order, groups)
    if not math.prod(batch):
        kinds = [dtype, dtype, bool, bool, np.int32]
        empty: list[Any] = [np.zeros((*batch, n), dtype), *(np.zeros(batch, k) for k in kinds)]
        return Minimum(*empty)

    alike: dict[Any, list[Component]] = {}
    for group in groups:
        alike.setdefault((group.supports, _constants(group)), []).append(group)
    settings = tuple(sorted(options.items()))
    found = [_solve_alike(own, batch, dtype, order, settings) for own in alike.values()]

    def gathered(field: str) -> AnyArray:
        return xp.concatenate([getattr(part, field) for part in found]).reshape(-1, *batch)

    # A variable that appears nowhere takes the last row, which is zero.
    rows = [part.x.reshape(-1, math.prod(batch)) for part in found]
    placed = [i for own in alike.values() for i in np.array([g.variables for g in own]).T.ravel()]
    source = np.full(n, len(placed))
    source[placed] = np.arange(len(placed))
    x = xp.concatenate([*rows, xp.zeros_like(rows[0][:1])])[source].T.reshape(*batch, n)
    status, certified = _worst(gathered("status")), gathered("certified").all(0)
    unproved = (status == Status.OPTIMAL) & ~certified
    status = xp.where(unproved, np.int32(Status.INACCURATE), status)
    with np.errstate(all="ignore"):
        bound = xp.where(status == Status.PRIMAL_INFEASIBLE, np.inf, gathered("bound").sum(0))
        value = gathered("value").sum(0)
    fields = x, value, bound, certified, gathered("feasible").all(0), status
    # As from `solve`, results are JAX's arrays unless those cannot hold float64.
    fits = jax.dtypes.canonicalize_dtype(dtype) == dtype
    if is_traced(fields):
        return Minimum(*map(jnp.asarray, fields))
    convert: Any = jax.device_put if fits else np.asarray
    return Minimum(*map(convert, fields))
