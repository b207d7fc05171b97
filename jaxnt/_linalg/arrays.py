"""Vector operations for arrays whose batch axes come last."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

Tree = TypeVar("Tree")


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


def adjoint(M: Inexact[Array, "i j *batch"]) -> Inexact[Array, "j i *batch"]:
    return M.swapaxes(0, 1).conj()


def dot(u: Float[Array, "n *batch"], v: Float[Array, "n *batch"]) -> Float[Array, "*batch"]:
    return (u * v).sum(0)


def norm(u: Float[Array, "n *batch"]) -> Float[Array, "*batch"]:
    return jnp.sqrt(dot(u, u))


def matvec(
    M: Float[Array, "i j tile"], v: Float[Array, "j *sides tile"], transpose: bool = False
) -> Float[Array, "i *sides tile"]:
    """`M v` or `Mᵀ v` for each problem, on one right-hand side or a stack of them."""
    M = jnp.expand_dims(M, tuple(range(2, v.ndim)))
    return settle((M * v[:, None]).sum(0) if transpose else (M * v[None]).sum(1))
