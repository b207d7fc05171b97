"""The answer as a function that JAX can batch and differentiate."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from ..._common import AnyArray, is_traced, usual_promotion
from ..._derivative import require_solved
from ..._linalg import computing_on, fori_loop, xp
from ..._status import Status
from .._structure import System
from .linear import band_product, band_solve
from .plan import answer
from .problem import PolyProblem, joined

# The active constraints' weight beside the Hessian. Each round gains about this factor.
_PENALTY, _ROUNDS = 1e6, 4


class Minimiser(NamedTuple):
    """The answer for one component, with what its derivative needs."""

    x: AnyArray
    multipliers: AnyArray
    value: AnyArray
    bound: AnyArray
    slopes: AnyArray
    scale: AnyArray
    status: AnyArray
    feasible: AnyArray
    minimal: AnyArray
    certified: AnyArray


@contextlib.contextmanager
def _in_float64(traced: bool) -> Iterator[None]:
    """With x64 off, the solver answers NumPy's float64 in kind, and JAX has nothing to compile."""
    with jax.enable_x64(traced), usual_promotion(), np.errstate(all="ignore"):
        yield


def _wide(*arrays: AnyArray) -> list[AnyArray]:
    """In float64, and NumPy's if all are known, since that compiles nothing."""
    as_array = jnp.asarray if is_traced(arrays) else np.asarray
    return [as_array(array).astype(np.float64) for array in arrays]


def _found(problem: PolyProblem, objective: AnyArray, constraints: AnyArray) -> Minimiser:
    """The answer, with no rule for derivatives."""
    dtype = objective.dtype
    with _in_float64(is_traced(objective, constraints)):
        objective, constraints = _wide(objective, constraints)
        known = problem.known[problem.system.owner[len(objective) :] - 1, None]
        constants = problem.constants
        constraints = constants if known.all() else xp.where(known, constants, constraints)
        with computing_on(objective):
            best = answer(problem, objective, constraints)
        value, feasible = best.check.value, best.check.feasible
        # Within its tolerance, the value may have come out below the bound.
        bound = xp.where(feasible, xp.minimum(best.bound, value), best.bound)
        bound = xp.where(best.status == Status.INVALID_INPUT, np.nan, bound)
        reals = best.x, best.multipliers, value, bound, best.slopes, best.scale
        flags = best.status.astype(np.int32), feasible, best.minimal, best.certified
        return Minimiser._make([*(x.astype(dtype) for x in reals), *flags])


_traced = jax.jit(_found, static_argnums=0)


def _batched(problem: PolyProblem, objective: AnyArray, constraints: AnyArray) -> Minimiser:
    """`vmap` lengthens the batch. Otherwise each problem would take every other's branches."""
    if not is_traced(objective, constraints):
        return _found(problem, objective, constraints)
    function = custom_vmap(functools.partial(_traced, problem))

    @function.def_vmap
    def _(size: int, mapped: list[bool], objective: AnyArray, constraints: AnyArray) -> Any:
        if not is_traced(objective, constraints):
            objective, constraints = np.asarray(objective), np.asarray(constraints)
        count = objective.shape[-1]

        def folded(x: AnyArray) -> AnyArray:
            rows = x.shape[-2]
            wide = xp.broadcast_to(x, (size, rows, count))
            return xp.moveaxis(wide, 0, 1).reshape(rows, size * count)

        shared = not mapped[1] and constraints.shape[-1] == 1
        found = _batched(problem, folded(objective), constraints if shared else folded(constraints))
        found = jax.tree.map(
            lambda x: xp.moveaxis(x.reshape(*x.shape[:-1], size, count), -2, 0), found
        )
        return found, jax.tree.map(lambda _: True, found)

    return function(objective, constraints)


def _jacobians(
    system: System, coefficients: AnyArray, x: AnyArray, multipliers: AnyArray, scale: AnyArray
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Of x, the multipliers and the value, in each coefficient, from the optimality conditions.

    They are H·dx − Jᵀ·dλ = −d∇L and J·dx = −dg for the active constraints. The method of
    multipliers solves them, since J's rows may be dependent.
    """
    powers, band = system.powers(x), system.band
    weights = xp.concatenate([xp.ones_like(x[:1]), -multipliers])
    H = system.hessian(coefficients, weights, powers) * scale[band.columns] * scale[:, None]
    force = -system.term_gradients(powers) * weights[system.owner] * scale[:, None]
    value = powers[system.own] * weights[system.owner]
    if system.count == 1:
        dx = band_solve(band, H, force)[0] * scale[:, None]
        return dx, dx[:0], value

    # J has a row for each polynomial, of length 1 for an active constraint and otherwise zero.
    partials = system.partials(coefficients, powers) * scale[system.partial_in]
    lengths = system.largest_partial(abs(partials))
    active = (system.is_equality | (multipliers > 0)) & (lengths[1:] > 0)
    active = xp.concatenate([xp.zeros_like(active[:1]), active])
    inverse = xp.where(active, 1 / xp.where(active, lengths, 1), 0)
    J = partials * inverse[system.partial_of]
    owns = (system.owner == np.arange(system.count)[:, None])[..., None]
    moved = -powers[system.own] * owns * inverse[:, None]
    size = xp.maximum(abs(H).max((0, 1)), lengths[0])
    penalty = _PENALTY * xp.where(size > 0, size, 1)
    penalised = H + penalty * system.normal_matrix(J)

    def improve(_: Any, state: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        du, dm = state
        pull = dm + penalty * (moved - system.apply(J[:, None], du))
        left = force - band_product(band, H, du) + system.combine(J[:, None], pull)
        du = du + band_solve(band, penalised, left)[0]
        return du, dm + penalty * (moved - system.apply(J[:, None], du))

    with computing_on(force, moved):
        du, dm = fori_loop(0, _ROUNDS, improve, (xp.zeros_like(force), xp.zeros_like(moved)))
    return du * scale[:, None], (dm * inverse[:, None])[1:], value


def _tangents(
    problem: PolyProblem, coefficients: AnyArray, found: Minimiser, change: AnyArray
) -> Minimiser:
    """How the answer moves with a `change` of the coefficients."""
    with _in_float64(is_traced(coefficients, found)):
        given = _wide(coefficients, found.x, found.multipliers, found.scale, found.slopes)
        verdict = found.minimal, found.certified, found.bound
        with computing_on(*given):
            minimal, certified, bound = map(xp.asarray, verdict)
        # A problem that failed must put no NaN into a coefficient that it shares.
        dx, dm, value = _jacobians(problem.system, *(xp.where(minimal, x, 0) for x in given[:4]))
        # A certified value is the bound, so each can take the other's derivative.
        slopes = xp.where(certified & minimal, value, given[4])
        value = xp.where(certified, slopes, value)
        masks = minimal, minimal, minimal | certified, xp.isfinite(bound)
        maps = [x.astype(change.dtype) for x in (dx, dm, value, slopes)]
        maps = [xp.where(xp.isfinite(x), x, 0) for x in maps]
    with usual_promotion():
        moving = [
            jnp.where(mask, (x * change).sum(-2), 0) for mask, x in zip(masks, maps, strict=True)
        ]
    still = [np.zeros(x.shape, x.dtype) for x in (found.slopes, found.scale)]
    return Minimiser(*moving, *still, *(np.zeros(x.shape, jax.dtypes.float0) for x in found[6:]))


def differentiable(problem: PolyProblem, objective: AnyArray, constraints: AnyArray) -> Minimiser:
    """The answer for the coefficients `[terms, batch]`, in their precision."""
    if not is_traced(objective, constraints):
        return _found(problem, objective, constraints)
    function = jax.custom_jvp(functools.partial(_batched, problem))

    @function.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Minimiser, Minimiser]:
        found = function(*primals)
        return found, _tangents(problem, joined(*primals), found, joined(*tangents))

    found, data = function(objective, constraints), [(objective.T, 1), (constraints.T, 1)]

    def required(result: AnyArray, has_derivative: AnyArray) -> AnyArray:
        """A local minimum has its derivative even if the relaxation failed."""
        status = jnp.where(has_derivative, np.int32(Status.OPTIMAL), found.status)
        return require_solved(result.T, status, data).T

    x, value = (required(v, found.minimal | found.certified) for v in (found.x, found.value))
    return found._replace(x=x, value=value, bound=required(found.bound, jnp.isfinite(found.bound)))
