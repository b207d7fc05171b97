"""Vector operations for arrays whose batch axes come last."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

Tree = TypeVar("Tree")
Matrix = Inexact[Array, "rows columns *batch"]
Decomposition = tuple[Matrix, Float[Array, "n *batch"]]  # vectors and values

# XLA fuses a sum's terms into it only if there are at most about this many.
_MOST_TERMS = 14
# A reduce compiles faster than a written-out sum. But from about this size XLA hands it to a
# library that is slow across lanes.
_LIBRARY_SIZE = 2**13


def settle(value: Tree) -> Tree:
    """Have `value` computed once. XLA would fuse it into each reader and compute it for each."""
    return lax.optimization_barrier(value)


def select(mask: Bool[Array, "*batch"], chosen: Tree, otherwise: Tree) -> Tree:
    """Choose between two trees, problem by problem."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, otherwise)


def take(x: Array, index: np.ndarray | Array) -> Array:
    """`x[index]` without bounds checks, which would keep XLA from vectorising the gather."""
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def widen(constant: np.ndarray, like: Array) -> Any:
    """Give a constant vector trailing axes, so that it lines up with the first axis of `like`."""
    return constant.reshape(constant.shape + (1,) * (like.ndim - 1))


def product(a: Array, b: Array) -> Array:
    """`a @ b`. GPUs round float32 products to TF32 unless told otherwise."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def adjoint(M: Inexact[Array, "i j *batch"]) -> Inexact[Array, "j i *batch"]:
    return M.swapaxes(0, 1).conj()


def dot(u: Float[Array, "n *batch"], v: Float[Array, "n *batch"]) -> Float[Array, "*batch"]:
    terms = u * v
    return total(terms) if terms.shape[-1] > 1 and terms.size >= _LIBRARY_SIZE else terms.sum(0)


def norm(u: Float[Array, "n *batch"]) -> Float[Array, "*batch"]:
    return jnp.sqrt(dot(u, u))


@functools.partial(jax.jit, static_argnums=1, inline=True)
def total(terms: Array, axis: int = 0) -> Array:
    """A sum written out as additions, which XLA vectorises across lanes far better than a reduce.

    A long sum is folded in stages, so that the program stays short.
    """
    while (count := terms.shape[axis]) > 1:
        length = -(-count // _MOST_TERMS)
        parts = [
            lax.slice_in_dim(terms, start, min(start + length, count), axis=axis)
            for start in range(0, count, length)
        ]
        if count % length:
            ends = [(0, -count % length * (k == axis)) for k in range(terms.ndim)]
            parts[-1] = jnp.pad(parts[-1], ends)
        terms = functools.reduce(lax.add, parts)
        terms = settle(terms) if length > 1 else terms
    return terms.squeeze(axis)


def matvec(
    M: Float[Array, "i j tile"], v: Float[Array, "j *sides tile"], transpose: bool = False
) -> Float[Array, "i *sides tile"]:
    """`M v` or `Mᵀ v` for each problem, on one right-hand side or a stack of them."""
    if M.shape[-1] > 1:
        M = jnp.expand_dims(M, tuple(range(2, v.ndim)))
        return settle(total(M * v[:, None]) if transpose else total(M * v[None], 1))
    # One M for all makes this a plain product, which is slow if it has to transpose M.
    M, columns = M[..., 0], v.reshape(len(v), -1)
    result = settle(product(settle(columns.T), M)).T if transpose else product(M, columns)
    return result.reshape(-1, *v.shape[1:])
