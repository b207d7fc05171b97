"""Semidefinite programs as parts of a model: a layer, two relaxations, and their rounding."""

import inspect
import io
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ._arrays import as_array, backend, convert
from ._cones import Cone
from ._input import Cones, _batch_axes, _broadcast, _check_cones, _named_blocks
from ._solution import Solution
from ._solve import solve
from ._tracing import is_traced

__all__ = ["SDPLayer", "maxcut", "rank_one", "shor"]

_DATA = ("C", "A", "b")
_OPTIONS = tuple(
    name
    for name, parameter in inspect.signature(solve).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
)
# An entry below this share of the largest may be a solver's noise, so it cannot set the sign.
_LEAST_PIVOT = 1e-4


class _Fixed:
    """A constant array, as a leaf that Equinox saves but neither traces nor trains.

    An array leaf would suffer weight decay, and a static field would not be saved. Equinox saves
    a leaf that has `__jax_array__` with `np.save`, and restores it as `type(leaf)(saved.item())`.
    So to NumPy this is one opaque scalar, which holds the array's bytes.
    """

    # Not a dataclass, whose bytes Equinox would print in full.
    def __init__(self, npy: bytes) -> None:
        self.npy = npy

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and self.npy == other.npy

    def __hash__(self) -> int:
        return hash(self.npy)

    @classmethod
    def of(cls, array: np.ndarray) -> "_Fixed":
        file = io.BytesIO()
        np.save(file, array)
        return cls(file.getvalue())

    @property
    def value(self) -> np.ndarray:
        array = np.load(io.BytesIO(self.npy))
        # It is a copy, so a write to it would be lost in silence.
        array.flags.writeable = False
        return array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(np.void(self.npy))

    def __jax_array__(self) -> Array:
        return jnp.asarray(self.value)

    def __repr__(self) -> str:
        return f"fixed {self.value.dtype}{list(self.value.shape)}"


def _hold(name: str, value: Any, learned: bool) -> Any:
    """One block as a leaf of the layer."""
    array = as_array(name, value)
    if learned or not hasattr(value, "dtype"):
        array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
    if learned:
        return jnp.asarray(array, jnp.result_type(array.dtype, float))
    if is_traced(array):
        raise TypeError(
            f"{name} is fixed, so it must be known while tracing, got a traced value. "
            "Name it in `learn`, or pass it when you call the layer."
        )
    # NumPy's file format has no bfloat16, and float32 holds it exactly.
    return _Fixed.of(np.asarray(array, np.float32 if array.dtype == jnp.bfloat16 else None))


def _check_options(options: dict[str, Any]) -> None:
    for name in options:
        if name not in _OPTIONS:
            raise TypeError(f"unknown option {name!r}; the options are {', '.join(_OPTIONS)}")


class SDPLayer(eqx.Module):
    """`solve` as an Equinox module. Each of C, A and b is fixed, learned, or given at each call.

    Fixed data is not an array leaf, so no optimiser changes it, and `solve` sees the sparsity of
    a fixed A under `jit` too. `eqx.tree_serialise_leaves` saves it with the rest. Pass the layer
    through `eqx.filter_jit` and `eqx.filter_grad`, as any module with leaves that are not arrays.

    Args:
        C: As in `solve`, or None to give it at each call. Likewise `A` and `b`.
        cones: As in `solve`.
        learn: Which of "C", "A" and "b" are parameters. The values given are their first.
        **options: Keywords of `solve`, but `warm_start`. They are static, and are not saved.
    """

    _data: dict[str, Any]
    _cones: Cones = eqx.field(static=True)
    _options: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    def __init__(
        self,
        C: Any = None,
        A: Any = None,
        b: Any = None,
        cones: Cones = None,
        *,
        learn: str | Sequence[str] = (),
        **options: Any,
    ) -> None:
        _check_cones(cones)
        given = {name: x for name, x in zip(_DATA, (C, A, b), strict=True) if x is not None}
        learn = [learn] if isinstance(learn, str) else learn
        if not isinstance(learn, list | tuple | set) or any(name not in _DATA for name in learn):
            raise ValueError(f"learn must be 'C', 'A', 'b' or a list of them, got {learn!r}")
        for name in learn:
            if name not in given:
                raise ValueError(f"{name} is to be learned, so it needs a first value, got None")

        single, data = cones is None or isinstance(cones, Cone), {}
        for name, value in given.items():
            blocks = _named_blocks(name, value, None if name == "b" else cones)
            held = tuple(_hold(label, block, name in learn) for label, block in blocks.items())
            data[name] = held[0] if single or name == "b" else held
        self._data = data
        self._cones = tuple(cones) if isinstance(cones, list) else cones

        _check_options(options)
        for name, value in options.items():
            if name == "sense" and isinstance(value, list | np.ndarray):
                options[name] = tuple(np.asarray(value).tolist())
            elif isinstance(value, np.ndarray | jax.Array | list | Solution):
                raise TypeError(
                    f"{name} holds arrays, and a layer's options are static. "
                    "Pass it when you call the layer."
                )
        self._options = tuple(sorted(options.items()))

    def _held(self, name: str) -> Any:
        return jax.tree.map(lambda x: x.value if isinstance(x, _Fixed) else x, self._data.get(name))

    @property
    def C(self) -> Any:
        """The layer's C: JAX's if learned, NumPy's if fixed, and None if given at each call."""
        return self._held("C")

    @property
    def A(self) -> Any:
        """The layer's A, in the manner of `C`."""
        return self._held("A")

    @property
    def b(self) -> Any:
        """The layer's b, in the manner of `C`."""
        return self._held("b")

    def __call__(
        self, C: Any = None, A: Any = None, b: Any = None, *, key: Any = None, **options: Any
    ) -> Solution:
        """Solve, given the data that the layer lacks. `options` take the place of the layer's.

        `key` is ignored. It lets the layer stand in an `eqx.nn.Sequential`.
        """
        _check_options(options)
        data = {}
        for name, value in zip(_DATA, (C, A, b), strict=True):
            if name in self._data and value is not None:
                raise TypeError(f"the layer has its own {name}, so the call must not give one")
            if name not in self._data and value is None:
                raise TypeError(f"the layer has no {name}, so the call must give one")
            data[name] = self._held(name) if value is None else value
        return solve(**data, cones=self._cones, **{**dict(self._options), **options})


def _order(name: str, matrix: Any) -> int:
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or matrix.shape[-1] == 0:
        raise ValueError(f"{name} must have shape [..., n, n] with n ≥ 1, got {matrix.shape}")
    return matrix.shape[-1]


def _apply(matrix: Array, vector: Array) -> Array:
    # Not a matrix product, which a GPU would round to TF32.
    return (matrix * vector[..., None, :]).sum(-1)


@jax.custom_jvp
def _leading_pair(X: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(X)
    return values[..., -1], vectors[..., -1]


@_leading_pair.defjvp
def _leading_pair_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """`eigh`'s own rule divides by the gaps between all eigenvalues. Only the first's matter."""
    (X,), (dX,) = primals, tangents
    value, u = _leading_pair(X)
    pushed = _apply(dX, u)
    dvalue = (u.conj() * pushed).sum(-1).real
    # λI − X is singular along u, where the right side has no part. Adding λuuᴴ fills that in.
    filled = jnp.eye(X.shape[-1], dtype=X.dtype) + u[..., :, None] * u[..., None, :].conj()
    inverse = jnp.linalg.pinv(value[..., None, None] * filled - X, hermitian=True)
    return (value, u), (dvalue, _apply(inverse, pushed - dvalue[..., None] * u))


@jax.jit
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
    _order("X", X)
    if jax.dtypes.canonicalize_dtype(X.dtype) == X.dtype:
        return _rank_one(X)
    # As in `solve`, NumPy's float64 stays float64 while x64 is off.
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return jax.tree.map(np.asarray, _rank_one(X))


def maxcut(weights: Any) -> dict[str, Any]:
    """The relaxation of max-cut, as keywords: `solve(**maxcut(weights))`.

    Minus the optimal value is an upper bound on the weight of any cut. The signs of
    `rank_one(X)`'s factor are a cut, and the best one if the relaxation is tight.

    Args:
        weights: `[..., n, n]`, of either sign. Only the symmetric part off the diagonal counts.
    """
    arrays, dtype = convert({"weights": weights}, False)
    W = arrays["weights"]
    n = _order("weights", W)
    _batch_axes("weights", W, (n, n), "")
    identity = np.eye(n, dtype=dtype)
    W = backend(W).where(identity, 0, (W + W.mT) / 2)
    laplacian = W.sum(-1)[..., None] * identity - W
    return {"C": -laplacian / 4, "A": identity[:, None] * identity[..., None], "b": identity.sum(0)}


def _concatenate(parts: Sequence[Any], axis: int, rank: int) -> Any:
    """Join arrays along one of their last `rank` axes. The axes before those broadcast."""
    xp, batch = backend(*parts), np.broadcast_shapes(*(part.shape[:-rank] for part in parts))
    return xp.concatenate([xp.broadcast_to(p, batch + p.shape[-rank:]) for p in parts], axis)


def _lift(Q: Any, q: Any, r: Any) -> Any:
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

    n, triples, batches = _order("objective Q", arrays["objective Q"]), {}, {}
    for name in given:
        shape = arrays[f"{name} Q"].shape
        if name != "objective" and len(shape) < 3:
            raise ValueError(f"{name} Q must have shape [..., k, {n}, {n}], got {shape}")
        rows, triples[name] = () if name == "objective" else (shape[-3],), []
        for symbol, own in zip("Qqr", [(*rows, n, n), (*rows, n), rows], strict=True):
            label = f"{name} {symbol}"
            array = arrays.get(label, np.zeros(own, dtype))
            batches[label] = _batch_axes(label, array, own, f"for {n} variables", symbol != "r")
            triples[name].append(array)
    _broadcast(batches)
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
