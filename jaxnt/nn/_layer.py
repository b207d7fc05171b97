"""`solve` as an Equinox module."""

import inspect
import io
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._api import Cones, as_array, check_cones, named_blocks, solve
from .._common import is_traced
from .._cones import Cone
from .._solution import Solution

_DATA = ("C", "A", "b")
_OPTIONS = tuple(
    name
    for name, parameter in inspect.signature(solve).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
)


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
        check_cones(cones)
        given = {name: x for name, x in zip(_DATA, (C, A, b), strict=True) if x is not None}
        learn = [learn] if isinstance(learn, str) else learn
        if not isinstance(learn, list | tuple | set) or any(name not in _DATA for name in learn):
            raise ValueError(f"learn must be 'C', 'A', 'b' or a list of them, got {learn!r}")
        for name in learn:
            if name not in given:
                raise ValueError(f"{name} is to be learned, so it needs a first value, got None")

        single, data = cones is None or isinstance(cones, Cone), {}
        for name, value in given.items():
            blocks = named_blocks(name, value, None if name == "b" else cones)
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
