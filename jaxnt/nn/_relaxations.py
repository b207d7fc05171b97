"""Standard relaxations, as arguments for `solve`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._api import batch_axes, broadcast, convert, matrix_order
from .._common import AnyArray, usual_promotion
from .._linalg import backend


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
        W = backend(W).where(identity, 0, (W + W.mT) / 2)
        laplacian = W.sum(-1)[..., None] * identity - W
    return {"C": -laplacian / 4, "A": identity[:, None] * identity[..., None], "b": identity.sum(0)}


@usual_promotion()
def _concatenate(parts: Sequence[AnyArray], axis: int, rank: int) -> AnyArray:
    """Join arrays along one of their last `rank` axes. The axes before those broadcast."""
    xp, batch = backend(*parts), np.broadcast_shapes(*(part.shape[:-rank] for part in parts))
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

    n, triples, batches = matrix_order("objective Q", arrays["objective Q"]), {}, {}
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
    A, b = _concatenate([*As, corner], -3, 3), _concatenate([*bs, np.ones(1, dtype)], -1, 1)
    return {"C": C, "A": A, "b": b, "sense": (*sense, "==")}
