"""Semidefinite relaxations of quadratic problems, and rounding their solutions to rank one."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._api import batch_axes, broadcast, convert, matrix_order
from .._common import AnyArray, usual_promotion
from .._linalg import product, xp
from .._runtime import eigh


def maxcut(weights: Any) -> dict[str, Any]:
    """The relaxation of max-cut, as keywords: `solve(**maxcut(weights))`.

    Minus the optimal value is an upper bound on the weight of any cut. The signs of
    `rank_one(X)`'s factor are a cut, and the best one if the relaxation is tight.

    Args:
        weights: `[..., n, n]`, of either sign. Only the symmetric part off the diagonal counts.
    """
    arrays, dtype = convert({"weights": weights}, False)
    W = arrays["weights"]
    n = matrix_order("weights", W)
    batch_axes("weights", W, (n, n), "")
    identity = np.eye(n, dtype=dtype)
    with usual_promotion():
        W = xp.where(identity, 0, (W + W.mT) / 2)
        laplacian = W.sum(-1)[..., None] * identity - W
    return {"C": -laplacian / 4, "A": identity[:, None] * identity[..., None], "b": identity.sum(0)}


@usual_promotion()
def _concatenate(parts: Sequence[AnyArray], axis: int, rank: int) -> AnyArray:
    """Join arrays along one of their last `rank` axes. The axes before those broadcast."""
    batch = np.broadcast_shapes(*(part.shape[:-rank] for part in parts))
    return xp.concatenate([xp.broadcast_to(p, batch + p.shape[-rank:]) for p in parts], axis)


def _lift(Q: AnyArray, q: AnyArray, r: AnyArray) -> AnyArray:
    """The M with zᴴMz = xᴴQx + Re(qᴴx) + r, for z = [x; 1]."""
    top = _concatenate([(Q + Q.mT.conj()) / 2, q[..., None] / 2], -1, 2)
    bottom = _concatenate([q.conj() / 2, r[..., None]], -1, 1)
    return _concatenate([top, bottom[..., None, :]], -2, 2)


def _quadratics(given: dict[str, Any]) -> tuple[dict[str, list[Any]], np.dtype]:
    """Each checked (Q, q, r), with zeros for None, and their real dtype."""
    named = {}
    for name, triple in given.items():
        if not isinstance(triple, list | tuple) or len(triple) != 3 or triple[0] is None:
            raise TypeError(f"{name} must be a triple (Q, q, r), of which q and r may be None")
        named |= {f"{name} {s}": x for s, x in zip("Qqr", triple, strict=True) if x is not None}
    arrays, dtype = convert(named, False)

    n = matrix_order("objective Q", arrays["objective Q"])
    triples = {}
    batches = {}
    for name in given:
        shape = arrays[f"{name} Q"].shape
        if name != "objective" and len(shape) < 3:
            raise ValueError(f"{name} Q must have shape [..., k, {n}, {n}], got {shape}")
        rows, triples[name] = () if name == "objective" else (shape[-3],), []
        for symbol, own in zip("Qqr", [(*rows, n, n), (*rows, n), rows], strict=True):
            label = f"{name} {symbol}"
            array = arrays.get(label, np.zeros(own, dtype))
            batches[label] = batch_axes(label, array, own, f"for {n} variables", symbol != "r")
            triples[name].append(array)
    broadcast(batches)
    return triples, dtype


def shor(objective: Any, equalities: Any = None, inequalities: Any = None) -> dict[str, Any]:
    """The Shor relaxation of a QCQP, as keywords: `solve(**shor(objective, ...))`.

    A triple (Q, q, r) stands for xᵀQx + qᵀx + r, or with complex data xᴴQx + Re(qᴴx) + r. Its q
    and r may be None, and leading axes broadcast. X stands for zzᴴ with z = [x; 1], so if the
    relaxation is tight, `X[..., :-1, -1]` is the global minimiser. The constraints come in the
    order equalities, inequalities, X[-1, -1] = 1.

    Args:
        objective: The triple to minimise: `[..., n, n]`, `[..., n]` and `[...]`.
        equalities: k triples that must be 0, stacked: `[..., k, n, n]`, `[..., k, n]`, `[..., k]`.
        inequalities: Triples that must be at most 0, stacked likewise.
    """
    constraints = {"equalities": equalities, "inequalities": inequalities}
    given = {name: triple for name, triple in constraints.items() if triple is not None}
    triples, dtype = _quadratics({"objective": objective, **given})
    C = _lift(*triples.pop("objective"))

    As, bs, sense = [], [], []
    for name, (Q, q, r) in triples.items():
        # With r on the right side, A stays shared and constant when only r varies.
        As.append(_lift(Q, q, np.zeros((), dtype)))
        bs.append(-r)
        sense += ["==" if name == "equalities" else "<="] * r.shape[-1]
    corner = np.zeros((1, *C.shape[-2:]), dtype)
    corner[0, -1, -1] = 1
    A = _concatenate([*As, corner], -3, 3)
    b = _concatenate([*bs, np.ones(1, dtype)], -1, 1)
    return {"C": C, "A": A, "b": b, "sense": (*sense, "==")}


# An entry below this share of the largest may be a solver's noise, so it cannot set the sign.
_LEAST_PIVOT = 1e-4


def _apply(matrix: Array, vector: Array) -> Array:
    # Not a matrix product, which a GPU would round to TF32.
    return (matrix * vector[..., None, :]).sum(-1)


@jax.custom_jvp
def _inverse(M: Array) -> Array:
    """The inverse of a Hermitian M, without the eigenvalues that are zero to rounding."""
    values, V = eigh(M)
    noise = 10 * M.shape[-1] * jnp.finfo(M.dtype).eps * abs(values).max(-1, keepdims=True)
    scales = 1 / jnp.where(abs(values) <= noise, jnp.inf, values)
    return product(V * scales[..., None, :].astype(V.dtype), V.mT.conj())


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -product(inverse, product(tangents[0], inverse))


@jax.custom_jvp
def _leading_pair(X: Array) -> tuple[Array, Array]:
    values, vectors = eigh(X)
    return values[..., -1], vectors[..., -1]


@_leading_pair.defjvp
@usual_promotion()
def _leading_pair_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """`eigh`'s own rule divides by the gaps between all eigenvalues. Only the first's matter."""
    (X,), (dX,) = primals, tangents
    value, u = _leading_pair(X)
    pushed = _apply(dX, u)
    dvalue = (u.conj() * pushed).sum(-1).real
    # λI − X is singular along u, where the right side has no part. Adding λuuᴴ fills that in.
    filled = jnp.eye(X.shape[-1], dtype=X.dtype) + u[..., :, None] * u[..., None, :].conj()
    inverse = _inverse(value[..., None, None] * filled - X)
    return (value, u), (dvalue, _apply(inverse, pushed - dvalue[..., None] * u))


@jax.jit
@usual_promotion()
def _rank_one(X: Array) -> tuple[Array, Array]:
    X = (X + X.mT.conj()) / 2
    value, u = _leading_pair(X)
    size = abs(u)
    significant = size >= _LEAST_PIVOT * size.max(-1, keepdims=True)
    last = jnp.where(significant, jnp.arange(u.shape[-1]), 0).max(-1, keepdims=True)
    pivot = jnp.take_along_axis(u, last, -1)

    # The inner `where`s keep the gradient finite. A NaN fails both tests, and so stays a NaN.
    trace = jnp.trace(X, axis1=-2, axis2=-1).real
    length = jnp.where(value <= 0, 0, jnp.sqrt(jnp.where(value <= 0, 1, value)))
    tightness = jnp.where(trace <= 0, 0, value / jnp.where(trace <= 0, 1, trace))
    return length[..., None] * u * (pivot.conj() / abs(pivot)), tightness


def rank_one(X: Any) -> tuple[Inexact[Array, "*batch n"], Float[Array, "*batch"]]:
    """The z for which zzᴴ is nearest to X ⪰ 0, and the tightness ratio λ₁/Tr(X).

    The ratio is 1 just when X = zzᴴ, so that a relaxation is tight. The last entry of z that is
    not negligible is real and positive. For X = 0, both results are zero.

    Derivatives are exact wherever the largest eigenvalue is simple, however the others repeat.
    Where it is not, z is not unique, and they are only finite.

    Args:
        X: `[..., n, n]`, real or complex. Only its Hermitian part counts.
    """
    X = convert({"X": X}, False)[0]["X"]
    matrix_order("X", X)
    if jax.dtypes.canonicalize_dtype(X.dtype) == X.dtype:
        return _rank_one(X)
    # As in `solve`, NumPy's float64 stays float64 while x64 is off.
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return jax.tree.map(np.asarray, _rank_one(X))
