"""The warning for tiny rows in the arguments of `solve` and `solve_lmi`, which enforce them."""

import math
from collections.abc import Callable

import numpy as np

from .._common import AnyArray
from .._cones import PSD, Cone, Free, Nonnegative
from .._presolve import SMALLEST_SHARE, is_tiny, noise_share, warn_of_tiny
from .precision import readable
from .problem import FlatProblem

# Of a batch with an A for each problem, only about this many numbers are read.
_MOST_NUMBERS = 2**16


def _sample(A: AnyArray) -> np.ndarray | None:
    """The first problems' A, along one batch axis, if they can be read without waiting."""
    if not (isinstance(A, np.ndarray) or readable(A) and math.prod(A.shape[:-2]) == 1):
        return None
    first = np.asarray(A)[None][(0,) * (A.ndim - 2)]
    return first[: max(_MOST_NUMBERS // math.prod(A.shape[-2:]), 1)]


def _by_part(problem: FlatProblem, flat: np.ndarray) -> list[np.ndarray]:
    """For each of the caller's blocks, the size of each part that can have units of its own."""
    blocks = problem.unflatten(flat)
    pairs = zip(problem.cones, [blocks] if problem.single else blocks, strict=True)
    return [_sizes(cone, np.asarray(block)) for cone, block in pairs]


def _sizes(cone: Cone, block: np.ndarray) -> np.ndarray:
    if isinstance(cone, Free | Nonnegative):
        return abs(block)
    block = (block + block.mT) / 2 if isinstance(cone, PSD) else block
    return abs(block).max(tuple(range(-len(cone.shape), 0)))[..., None]


def _only_rounding(
    sizes: np.ndarray, constants: Callable[[], np.ndarray], dtype: np.dtype
) -> np.ndarray:
    """The places whose coefficients are rounding beside the largest, with no constant but that."""
    largest = sizes.max(-1, keepdims=True)
    share = noise_share(dtype == np.float32)
    tiny = (is_tiny(sizes, largest, share) & (sizes > SMALLEST_SHARE * largest)).any(0)
    if tiny.any():
        tiny = tiny & is_tiny(constants().reshape(-1, len(tiny)), largest.max(), share).any(0)
    return np.flatnonzero(tiny)


def _known(x: AnyArray) -> np.ndarray:
    """Constants that are traced may be zero."""
    return np.asarray(x) if readable(x) else np.zeros(x.shape[-1:], x.dtype)


def warn_of_noise(problem: FlatProblem) -> None:
    """Warn of constraints and variables whose coefficients all look like rounding errors."""
    if not problem.m or 0 in problem.batch or (A := _sample(problem.A)) is None:
        return
    with np.errstate(all="ignore"):  # Data that is not finite gets a status of its own.
        parts = _by_part(problem, A)
    sizes, name = np.concatenate(parts, -1), "F" if problem.is_lmi else "A"

    def right_sides() -> np.ndarray:
        # A quadratic term holds its variables too.
        held = 0 if problem.P is None else abs(_known(problem.P)).max(-1)
        return np.maximum(abs(_known(problem.b)), held)

    def costs() -> np.ndarray:
        return np.concatenate(_by_part(problem, _known(problem.C)), -1)

    if len(rows := _only_rounding(sizes.max(-1), right_sides, problem.dtype)):
        warn_of_tiny(
            f"{'Variable' if problem.is_lmi else 'Constraint'} {rows[0]} of {name}", len(rows)
        )
    # In float64, `solve` takes a variable that has only such numbers for one in no constraint.
    if not problem.is_lmi and problem.dtype == np.float64:
        return
    if len(columns := _only_rounding(sizes.max(-2), costs, problem.dtype)):
        blocks = [name] if problem.single else [f"{name}[{k}]" for k in range(len(parts))]
        places = [
            f"entry {k} of {block}" if part.shape[-1] > 1 else block
            for block, part in zip(blocks, parts, strict=True)
            for k in range(part.shape[-1])
        ]
        noun = "constraint" if problem.is_lmi else "variable"
        warn_of_tiny(f"The {noun} in {places[columns[0]]}", len(columns))
