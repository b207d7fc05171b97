"""Local minimisation in a frame: damped Newton steps on an augmented Lagrangian.

It needs no active set and no independent constraints, and descends from any start.
"""

from typing import NamedTuple

import numpy as np

from ..._common import EPS, ROUNDINGS, AnyArray
from ..._linalg import select, while_loop, xp
from .._structure import System
from . import linear

_ROUNDING = ROUNDINGS * EPS
# The error after a Newton step of this length is rounding.
_SETTLED = 1e-11
# Multipliers are updated once a step is this share of the violation, or is this short.
_INNER, _SHORT = 0.1, 1e-8
# The penalty grows tenfold whenever the violation has not fallen to this share.
_PROGRESS, MAX_PENALTY = 0.01, 1e12
# The Hessian gains damping·|gradient|, which vanishes at a solution.
_FIRST_DAMPING, _EASE, _TIGHTEN = 0.5, 0.25, 8.0
# Curvature below this is no rounding, and marks a saddle.
_SADDLE = -1e-9
# A point this far outside the frame is on its way to −∞.
_ESCAPED = 1e6


class LocalMinimum(NamedTuple):
    """Where a descent has ended."""

    u: AnyArray
    multipliers: AnyArray  # λ, for the Lagrangian f − Σ λ_i g_i
    minimal: AnyArray  # whether it converged to a local minimum


class _State(NamedTuple):
    point: LocalMinimum
    penalty: AnyArray
    damping: AnyArray
    violation: AnyArray  # at the last update of the multipliers
    updated: AnyArray  # whether that was in the last step
    done: AnyArray


def _merit(system: System, values: AnyArray, state: _State) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The augmented Lagrangian, the next multipliers, and the constraints that are active."""
    g = values[1:]
    penalty = state.penalty
    multipliers = state.point.multipliers
    active = system.is_equality | (multipliers > penalty * g)
    g = xp.where(active, g, multipliers / penalty)
    merit = values[0] + (g * (penalty * g / 2 - multipliers)).sum(0)
    return merit, xp.where(active, multipliers - penalty * g, 0), active


def _step(system: System, coefficients: AnyArray, accuracy: float, state: _State) -> _State:
    """One damped Newton step, and an update of the multipliers if the step was short."""
    u, old, _ = state.point
    powers = system.powers(u)
    merit, multipliers, active = _merit(system, system.values(coefficients, powers), state)
    weights = xp.concatenate([xp.ones_like(u[:1]), -multipliers])
    partials = system.partials(coefficients, powers)
    gradient = system.combine(partials, weights)
    H = system.hessian(coefficients, weights, powers)
    if system.count > 1:
        counted = xp.concatenate([xp.zeros_like(active[:1]), active])
        H = H + state.penalty * system.normal_matrix(partials * counted[system.partial_of])
    size = 1 + abs(u).max(0)
    damping = state.damping * abs(gradient).max(0) / size
    damped = H + system.band.identity * damping
    step, least = linear.band_solve(system.band, damped, -gradient[:, None])
    length = abs(step[:, 0]).max(0) / size
    trial = u + step[:, 0] / xp.maximum(length, 1)

    terms = system.values(abs(coefficients), abs(powers))
    reached, multipliers, _ = _merit(
        system, system.values(coefficients, system.powers(trial)), state
    )
    accepted = reached <= merit + _ROUNDING * (abs(weights) * terms).sum(0)
    violation = abs(multipliers - old).max(0, initial=0) / state.penalty
    update = accepted & (length <= xp.maximum(_INNER * violation, _SHORT))
    holds = violation <= accuracy * terms[1:].max(0, initial=1)
    slow = update & ~holds & (violation > _PROGRESS * state.violation)
    settled = update & holds & (length <= _SETTLED) & (state.updated | (system.count == 1))
    convex = least >= _SADDLE - _ROUNDING * abs(H).max((0, 1))
    stepped = _State(
        LocalMinimum(
            xp.where(accepted, trial, u), xp.where(update, multipliers, old), settled & convex
        ),
        xp.where(slow, xp.minimum(10 * state.penalty, MAX_PENALTY), state.penalty),
        state.damping * xp.where(accepted, _EASE, _TIGHTEN),
        xp.where(update, violation, state.violation),
        update,
        settled | ~(size < _ESCAPED) | ~xp.isfinite(merit),
    )
    return select(state.done, state, stepped)


def descend(
    system: System,
    coefficients: AnyArray,
    start: tuple[AnyArray, AnyArray],
    penalty: float | np.ndarray,
    steps: int,
    accuracy: float,
) -> LocalMinimum:
    """At most `steps` steps from a point and its multipliers."""
    ones = xp.ones_like(start[0][0])
    no = ones < 0
    state = _State(
        LocalMinimum(*start, no), penalty * ones, _FIRST_DAMPING * ones, np.inf * ones, no, no
    )
    return while_loop(
        lambda at: (at[0] < steps) & ~at[1].done.all(),
        lambda at: (at[0] + 1, _step(system, coefficients, accuracy, at[1])),
        (0, state),
    )[1].point
