"""Vector operations for arrays whose batch axes come last."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from .._common import AnyArray
from .control import guided, settle

Tree = TypeVar("Tree")
Matrix = Inexact[Array, "rows columns *batch"]
Decomposition = tuple[Matrix, Float[Array, "n *batch"]]  # vectors and values

# More terms in one stage compile slowly, and run no faster.
_MOST_TERMS = 14
# A reduce compiles faster than a written-out sum. But from about this size XLA hands it to a
# library, which is slow on a stack of tiles, and far slower if it has to form the terms too.
_LIBRARY_SIZE = 2**13


def select(mask: Bool[Array, "*batch"], chosen: Tree, otherwise: Tree) -> Tree:
    """Choose between two trees, problem by problem."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, otherwise)


def take(x: Array, index: Any) -> Array:
    """`x[index]` without bounds checks, which would keep XLA from vectorising the gather."""
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def widen(constant: np.ndarray, like: Array) -> AnyArray:
    """Give a constant vector trailing axes, so that it lines up with the first axis of `like`."""
    return constant.reshape(constant.shape + (1,) * (like.ndim - 1))


def product(a: Array, b: Array) -> Array:
    """`a @ b`. GPUs round float32 products to TF32 unless told otherwise."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def adjoint(M: Inexact[Array, "i j *batch"]) -> Inexact[Array, "j i *batch"]:
    return M.swapaxes(0, 1).conj()


def _reduces_well(terms: Array) -> bool:
    return terms.shape[-1] == 1 or terms.size < _LIBRARY_SIZE


def dot(u: Float[Array, "n *batch"], v: Float[Array, "n *batch"]) -> Float[Array, "*batch"]:
    terms = u * v
    if _reduces_well(terms):
        return terms.sum(0)
    return sums(*jnp.broadcast_arrays(u, v)) if terms.ndim > 2 else settle(terms).sum(0)


def norm(u: Float[Array, "n *batch"]) -> Float[Array, "*batch"]:
    return jnp.sqrt(dot(u, u))


def sums(*factors: Float[Array, "i j *batch"], axis: int = 0) -> Array:
    """The sums of a matrix's columns, or along `axis` 1 of its rows. It is a product of factors."""
    terms = functools.reduce(lax.mul, factors)
    return terms.sum(axis) if _reduces_well(terms) else settle(total(*factors, axis=axis))


def row_norms(M: Float[Array, "i j *batch"]) -> Float[Array, "i *batch"]:
    return jnp.sqrt(sums(M, M, axis=1))


@functools.partial(jax.jit, static_argnames="axis", inline=True)
def total(*factors: Array, axis: int = 0) -> Array:
    """The sum of a product, written out: XLA vectorises that across lanes far better than a reduce.

    A long sum is folded in stages, so that the program stays short.
    """
    if not guided():
        return functools.reduce(lax.mul, factors).sum(axis)
    count = factors[0].shape[axis]
    length = -(-count // _MOST_TERMS)

    def part(start: int) -> Array:
        stop = min(start + length, count)
        slices = (lax.slice_in_dim(x, start, stop, axis=axis) for x in factors)
        terms = functools.reduce(lax.mul, slices)
        ends = [(0, (start + length - stop) * (k == axis), 0) for k in range(terms.ndim)]
        return terms if stop - start == length else lax.pad(terms, terms.dtype.type(0), ends)

    folded = functools.reduce(lax.add, map(part, range(0, count, length)))
    return folded.squeeze(axis) if length == 1 else total(settle(folded), axis=axis)


def matvec(
    M: Float[Array, "i j tile"], v: Float[Array, "j *sides tile"], transpose: bool = False
) -> Float[Array, "i *sides tile"]:
    """`M v` or `Mᵀ v` for each problem, on one right-hand side or a stack of them."""
    if M.shape[-1] > 1:
        M = jnp.expand_dims(M, tuple(range(2, v.ndim)))
        return settle(total(M, v[:, None]) if transpose else total(M, v[None], axis=1))
    # One M for all makes this a plain product, which is slow if it has to transpose M.
    M, columns = M[..., 0], v.reshape(len(v), -1)
    if transpose and v.shape[-1] == 1:
        result = settle(product(settle(columns.T), M)).T
    else:
        result = product(settle(M.T) if transpose else M, columns)
    return result.reshape(-1, *v.shape[1:])
