"""Vector operations for arrays whose batch axes come last."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._common import AnyArray
from .dispatch import guided, is_numpy, materialise, xp

Tree = TypeVar("Tree")
# One of each for every problem of a tile.
Vector = Float[Array, "dim tile"]  # a packed point of the cone, as X, S and C are
Multipliers = Float[Array, "m tile"]  # a number for each constraint, as y and b have
Scalar = Float[Array, " tile"]
Mask = Bool[Array, " tile"]
Matrix = Inexact[Array, "rows columns *batch"]
Decomposition = tuple[Matrix, Float[Array, "n *batch"]]  # vectors and values

# More terms in one stage compile slowly, and run no faster.
_MOST_TERMS = 14
# A reduce compiles faster than a written-out sum. But from about this size XLA hands it to a
# library, which is slow on a stack of tiles, and far slower if it has to form the terms too.
_LIBRARY_SIZE = 2**13
# Transposing a larger matrix for each tile costs more than its products gain.
_LARGEST_TRANSPOSED = 2**16


def select(mask: Bool[Array, "*batch"], chosen: Tree, otherwise: Tree) -> Tree:
    """Choose between two trees, problem by problem."""
    return jax.tree.map(functools.partial(xp.where, mask), chosen, otherwise)


def take(x: Array, index: Any) -> Array:
    """`x[index]` without bounds checks, which would keep XLA from vectorising the gather."""
    if is_numpy():
        return x[index]
    return xp.asarray(x).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def along(x: Array, index: Array | np.ndarray) -> Array:
    """`take_along_axis` on the first axis, without bounds checks."""
    if is_numpy():
        return xp.take_along_axis(x, index, 0)
    return xp.take_along_axis(x, index, 0, mode="promise_in_bounds", wrap_negative_indices=False)


def put(x: Array, index: tuple[Any, ...], value: Array) -> Array:
    """A copy of `x` with `value` at `index`."""
    if not is_numpy():
        return xp.asarray(x).at[index].set(value, mode="promise_in_bounds")
    result: Any = x.copy()
    result[index] = value
    return result


def marked(marks: Bool[Array, "places *batch"], count: int) -> Int[Array, "count *batch"]:
    """`count` different places, among which are all the marked ones."""
    if is_numpy():
        return xp.argsort(~marks, 0, stable=True)[:count]
    return xp.moveaxis(lax.top_k(xp.moveaxis(marks, 0, -1).astype(np.float32), count)[1], -1, 0)


def complex_(real: Array, imaginary: Array) -> Array:
    return real + 1j * imaginary if is_numpy() else lax.complex(real, imaginary)


def widen(constant: np.ndarray, like: Array) -> AnyArray:
    """Give a constant vector trailing axes, so that it lines up with the first axis of `like`."""
    return constant.reshape(constant.shape + (1,) * (like.ndim - 1))


def stacked_like(x: Array, vectors: Float[Array, "n *sides tile"]) -> Array:
    """`x`, with an axis before the tile's for each of the `sides` of a stack of vectors."""
    return x.reshape(*x.shape[:-1], *(1,) * (vectors.ndim - 2), x.shape[-1])


def product(a: Array, b: Array) -> Array:
    """`a @ b`. GPUs round float32 products to TF32 unless told otherwise."""
    return a @ b if is_numpy() else xp.matmul(a, b, precision=lax.Precision.HIGHEST)


def adjoint(M: Inexact[Array, "i j *batch"]) -> Inexact[Array, "j i *batch"]:
    return M.swapaxes(0, 1).conj()


def diagonal_matrix(entries: Float[Array, "m tile"]) -> Float[Array, "m m tile"]:
    return xp.eye(len(entries), dtype=entries.dtype)[:, :, None] * entries


def _reduces_well(terms: Array) -> bool:
    return is_numpy() or terms.shape[-1] == 1 or terms.size < _LIBRARY_SIZE


def dot(u: Float[Array, "n *batch"], v: Float[Array, "n *batch"]) -> Float[Array, "*batch"]:
    terms = u * v
    if _reduces_well(terms):
        return terms.sum(0)
    return dense_sums(*xp.broadcast_arrays(u, v)) if terms.ndim > 2 else materialise(terms).sum(0)


def largest(x: Float[Array, "n *batch"]) -> Float[Array, "*batch"]:
    """`x.max(0)`, in the form that XLA's library is fast on: one stored matrix."""
    if _reduces_well(x):
        return x.max(0)
    return materialise(materialise(x.reshape(len(x), -1)).max(0)).reshape(x.shape[1:])


def vector_norm(u: Float[Array, "n *batch"]) -> Float[Array, "*batch"]:
    return xp.sqrt(dot(u, u))


def dense_sums(*factors: Float[Array, "i j *batch"], axis: int = 0) -> Array:
    """The sums of a matrix's columns, or along `axis` 1 of its rows. It is a product of factors."""
    terms = functools.reduce(operator.mul, factors)
    return terms.sum(axis) if _reduces_well(terms) else materialise(total(*factors, axis=axis))


def total(*factors: Array, axis: int = 0, most_terms: int = _MOST_TERMS) -> Array:
    """The sum of a product along an axis. Compiled, it has up to `most_terms` in one stage."""
    if guided():
        return _written_out(*factors, axis=axis, most_terms=most_terms)
    return functools.reduce(operator.mul, factors).sum(axis)


@functools.partial(jax.jit, static_argnames=("axis", "most_terms"), inline=True)
def _written_out(*factors: Array, axis: int, most_terms: int) -> Array:
    """XLA vectorises a sum that is written out across lanes far better than a reduce.

    A long sum is folded in stages, so that the program stays short.
    """
    count = factors[0].shape[axis]
    length = -(-count // most_terms)

    def part(start: int) -> Array:
        stop = min(start + length, count)
        slices = (lax.slice_in_dim(x, start, stop, axis=axis) for x in factors)
        terms = functools.reduce(lax.mul, slices)
        ends = [(0, (start + length - stop) * (k == axis), 0) for k in range(terms.ndim)]
        return terms if stop - start == length else lax.pad(terms, terms.dtype.type(0), ends)

    folded = functools.reduce(lax.add, map(part, range(0, count, length)))
    return folded.squeeze(axis) if length == 1 else total(materialise(folded), axis=axis)


def dense_matvec(
    M: Float[Array, "i j tile"], v: Float[Array, "j *sides tile"], transpose: bool = False
) -> Float[Array, "i *sides tile"]:
    """`M v` or `Mᵀ v` for each problem, on one right-hand side or a stack of them."""
    if M.shape[-1] > 1 and is_numpy():
        return xp.einsum("ijt,i...t->j...t" if transpose else "ijt,j...t->i...t", M, v)
    if M.shape[-1] > 1:
        M = xp.expand_dims(M, tuple(range(2, v.ndim)))
        return materialise(total(M, v[:, None]) if transpose else total(M, v[None], axis=1))
    # One M for all makes this a plain product, which is slow if it has to transpose M.
    M, columns = M[..., 0], v.reshape(len(v), -1)
    if transpose and (v.shape[-1] == 1 or M.size > _LARGEST_TRANSPOSED):
        # XLA leaves a product with only one row to a plain loop, which takes five times as long.
        count = columns.shape[1]
        rows = columns.T if count > 1 or is_numpy() else xp.pad(columns.T, ((0, 1), (0, 0)))
        result = materialise(product(materialise(rows), M)).T[:, :count]
    else:
        result = product(materialise(M.T) if transpose else M, columns)
    return result.reshape(-1, *v.shape[1:])


class Parts(NamedTuple):
    """Real or complex numbers. XLA vectorises the latter only if their parts lie apart."""

    real: Array
    imaginary: Any = None  # None if they are real

    @classmethod
    def of(cls, x: Array) -> "Parts":
        return cls(x.real, x.imag) if xp.iscomplexobj(x) else cls(x)

    def joined(self) -> Array:
        return self.real if self.imaginary is None else complex_(*self)

    def map(self, function: Callable[..., Array], *others: "Parts") -> "Parts":
        """A function that is linear over the reals."""
        return jax.tree.map(function, self, *others)

    def conjugate(self) -> "Parts":
        return self if self.imaginary is None else Parts(self.real, -self.imaginary)

    def plus(self, other: "Parts") -> "Parts":
        return self.map(xp.add, other)

    def minus(self, other: "Parts") -> "Parts":
        return self.map(xp.subtract, other)

    def times(self, other: "Parts") -> "Parts":
        (a, b), (c, d) = self, other
        return Parts(a * c) if b is None else Parts(a * c - b * d, a * d + b * c)

    def inner(self, other: "Parts") -> Array:
        """The real part of its conjugate times `other`."""
        (a, b), (c, d) = self, other
        return a * c if b is None else a * c + b * d
