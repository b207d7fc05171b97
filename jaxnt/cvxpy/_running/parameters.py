"""From the values of a layer's parameters to the flat, finite ones that its maps take."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from ..._api import batch_axes, broadcast, convert
from ..._common import AnyArray
from ..._linalg import xp
from ..._sparse import Map, Values, diagonal, fixed, join, occupied, sparse
from .._conic.program import Parameter, Program


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=("arrays", "wanted"),
    meta_fields=("dtype", "single"),
)
@dataclass(frozen=True)
class Given:
    """A call's values, in one precision."""

    arrays: list[AnyArray]
    dtype: np.dtype  # the call's precision, which stays when the arrays are widened
    single: tuple[bool, ...]  # which have no more than float32's digits
    wanted: AnyArray | None = None  # `[..., 1]`: the problems to solve, if not all
    # What functions have made of NumPy's arrays. A copy starts without it.
    derived: dict[Any, Any] = field(default_factory=dict, init=False, compare=False)


def _is_single(value: Any, dtype: np.dtype) -> bool:
    own = getattr(value, "dtype", dtype)
    return dtype == np.float32 or own in (np.float32, np.complex64)


def checked(parameters: Sequence[Parameter], values: Sequence[Any], traced: bool) -> Given:
    """Arrays of one precision, whose batch axes broadcast."""
    if len(values) != len(parameters):
        names = ", ".join(parameter.name for parameter in parameters)
        raise TypeError(f"the layer takes a value for each of [{names}], got {len(values)}")
    names = [f"parameter {i} ({p.name})" for i, p in enumerate(parameters)]
    arrays, dtype = convert(dict(zip(names, values, strict=True)), traced)
    pairs = zip(arrays.items(), parameters, strict=True)
    broadcast({name: batch_axes(name, x, p.shape, "", p.complex_) for (name, x), p in pairs})
    single = tuple(_is_single(value, dtype) for value in values)
    return Given(list(arrays.values()), dtype, single)


def flatten(parameters: Sequence[Parameter], arrays: Sequence[AnyArray]) -> list[AnyArray]:
    flats = []
    for array, (_, shape, complex_, _) in zip(arrays, parameters, strict=True):
        flat = array.reshape(*array.shape[: array.ndim - len(shape)], math.prod(shape))
        flats.append(join(flat.real, flat.imag) if complex_ else flat)
    return flats


def logarithm(flat: AnyArray) -> AnyArray:
    """With a derivative of zero, and no warning, where it is not finite."""
    regular = (flat > 0) & (flat < np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        return xp.where(regular, xp.log(xp.where(regular, flat, 1)), xp.log(fixed(flat)))


class Infinities:
    """Infinite values go through no map, where they would meet zeros. Only their signs do."""

    def __init__(self, program: Program) -> None:
        P, constraints = program.P, program.constraints
        c, d, h = program.c.matrix, program.d.matrix, program.h.matrix
        bound = constraints.is_bound
        signs = sparse(h[np.flatnonzero(bound)].sign())
        elsewhere = occupied(sp.vstack([c, d, h[np.flatnonzero(~bound)]]).T)
        for pencil in (P, constraints.G):
            elsewhere[pencil.used] = True
        # Which of the joined values are read, and which may be infinite. The first is the 1.
        self.used = occupied(signs.T) | elsewhere
        self.allowed = self.used & ~elsewhere
        self.allowed[0] = False
        self.signs = Map(signs @ diagonal(self.allowed))

    def inactive(self, signs: Values) -> tuple[AnyArray, AnyArray]:
        """Which bounds are +∞, and whether none is −∞. `signs` are those of the infinite values."""
        net = self.signs.at(signs)
        count = self.signs.magnitude.at([abs(s) for s in signs])
        return count > 0, (net == count).all(-1, keepdims=True)


def finite_values(
    flats: Sequence[AnyArray], infinities: Infinities, ignored: np.ndarray
) -> tuple[Values, AnyArray, AnyArray]:
    """The values, the inactive bounds, and which problems are valid.

    The `ignored` of the joined values may be anything. Values that are not finite become zeros, or
    NaNs would reach the gradients of shared ones.
    """
    one: AnyArray = np.ones(1)
    values, signs, valid, start = [one], [0 * one], [one > 0], 1
    for flat in flats:
        own = slice(start, start := start + flat.shape[-1])
        good = finite = xp.isfinite(flat)
        sign = np.zeros(flat.shape[-1], flat.dtype)
        if infinities.allowed[own].any():
            infinite = xp.isinf(flat) & infinities.allowed[own]
            good = finite | infinite
            sign = xp.where(infinite, xp.sign(fixed(flat)), 0)
        valid.append((good | ignored[own] if ignored[own].any() else good).all(-1, keepdims=True))
        values.append(xp.where(finite, flat, 0))
        signs.append(sign)
    inactive, consistent = infinities.inactive(signs)
    return values, inactive, functools.reduce(lambda a, b: a & b, valid, consistent)
