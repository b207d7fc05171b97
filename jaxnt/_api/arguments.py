"""Checks on a caller's arguments, with errors that name the argument."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._common import AnyArray, is_traced, own_transfers
from .._cones import PSD, Cone, Hermitian, dual_cone
from .precision import convert

Cones = Cone | Sequence[Cone] | None


def named_blocks(name: str, value: Any, cones: Cones) -> dict[str, Any]:
    if cones is None or isinstance(cones, Cone):
        return {name: value}
    if not isinstance(value, list | tuple) or len(value) != len(cones):
        came = f"{len(value)} blocks" if isinstance(value, list | tuple) else type(value).__name__
        raise ValueError(
            f"{name} must be a list or tuple of {len(cones)} blocks, one for each cone, got {came}"
        )
    return {f"{name}[{index}]": block for index, block in enumerate(value)}


def check_cones(cones: Any) -> None:
    several = isinstance(cones, list | tuple) and cones and all(isinstance(c, Cone) for c in cones)
    if not (cones is None or isinstance(cones, Cone) or several):
        raise TypeError(
            "cones must be a cone or a non-empty list of cones, such as [PSD(3), Nonnegative(2)], "
            f"got {cones!r}"
        )


def dual_cones(cones: Cones) -> Cones:
    """The blocks of the standard form whose S lies in `cones`."""
    check_cones(cones)
    if isinstance(cones, Cone):
        return dual_cone(cones)
    return None if cones is None else [dual_cone(cone) for cone in cones]


def matrix_order(name: str, matrix: AnyArray) -> int:
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or matrix.shape[-1] == 0:
        raise ValueError(f"{name} must have shape [..., n, n] with n ≥ 1, got {matrix.shape}")
    return matrix.shape[-1]


def batch_axes(
    name: str, array: AnyArray, own: tuple[int, ...], reason: str, complex_: bool = False
) -> tuple[int, ...]:
    """The axes before `own`, which `array` must end in."""
    lead = array.ndim - len(own)
    if lead < 0 or array.shape[lead:] != own:
        expected = ", ".join(["...", *map(str, own)])
        wanted = f"{name} must have shape [{expected}] {reason}".rstrip()
        raise ValueError(f"{wanted}, got {array.shape}")
    if jnp.iscomplexobj(array) and not complex_:
        raise TypeError(
            f"{name} must be real, got {array.dtype}. Only Hermitian blocks are complex."
        )
    return array.shape[:lead]


def broadcast(batches: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        came = ", ".join(f"{name} {batch}" for name, batch in batches.items() if batch)
        raise ValueError(f"batch axes must broadcast against each other, got {came}") from None


Sense = str | Sequence[str]

# The coefficient of a constraint's slack variable.
_SLACK_SIGNS = {"==": 0, "<=": 1, ">=": -1}
# The most numbers in an array of m × (N + m): 2 GiB, and the solver holds several such arrays.
_MOST_NUMBERS = 2**28


def _check_size(m: int, entries: int) -> None:
    if m * (entries + m) > _MOST_NUMBERS:
        raise ValueError(
            f"The problem is too large: m = {m:,} constraints on N = {entries:,} entries need "
            f"dense arrays of m × (N + m) = {m * (entries + m):,} numbers, and the limit is "
            f"{_MOST_NUMBERS:,}. Remove redundant constraints, or use a sparse solver."
        )


def _slack_signs(sense: Any, m: int) -> tuple[int, ...]:
    senses = [sense] * m if isinstance(sense, str) else sense
    expected = (
        f"sense must be '==', '<=' or '>=', or a list of {m} of them, one for each constraint"
    )
    if not isinstance(senses, list | tuple | np.ndarray) or len(senses) != m:
        raise ValueError(f"{expected}, got {sense!r}")
    for entry in [sense] if isinstance(sense, str) else senses:
        if not isinstance(entry, str) or entry not in _SLACK_SIGNS:
            raise ValueError(f"{expected}, got {entry!r}")
    return tuple(_SLACK_SIGNS[entry] for entry in senses)


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=("C", "A", "b", "P"),
    meta_fields=("cones", "single", "signs", "batch", "dtype", "is_lmi"),
)
@dataclass(frozen=True)
class Arguments:
    """A problem whose shapes have been checked, as arrays in the precision of the call."""

    C: list[AnyArray]
    A: list[AnyArray]
    b: AnyArray
    P: AnyArray | None  # the dual objective loses ½yᵀPy
    cones: tuple[Cone, ...]
    single: bool  # whether the caller gave one block, rather than a list of them
    signs: tuple[int, ...]  # of each constraint's slack
    batch: tuple[int, ...]
    dtype: np.dtype
    is_lmi: bool = False  # whether messages use the names of `solve_lmi`

    @classmethod
    def check(
        cls,
        C: Any,
        A: Any,
        b: Any,
        cones: Cones,
        sense: Sense,
        others: Any = None,
        is_lmi: bool = False,
        P: Any = None,
    ) -> "Arguments":
        """`others` are the call's remaining array arguments."""
        check_cones(cones)
        C_name, A_name, b_name = ("F0", "F", "c") if is_lmi else ("C", "A", "b")
        named_C = named_blocks(C_name, C, cones)
        named_A = named_blocks(A_name, A, cones)
        # SciPy's arrays are about to be made dense.
        if shapes := [x.shape for x in (*named_A.values(), P) if hasattr(x, "toarray")]:
            _check_size(shapes[0][0], sum(math.prod(shape[1:]) for shape in shapes))
        named_P = {} if P is None else {"P": P}
        with own_transfers():
            arrays, dtype = convert({**named_C, **named_A, b_name: b, **named_P}, is_traced(others))
        single = cones is None or isinstance(cones, Cone)
        if cones is None:
            complex_ = jnp.iscomplexobj(arrays[C_name]) or jnp.iscomplexobj(arrays[A_name])
            cones = (Hermitian if complex_ else PSD)(matrix_order(C_name, arrays[C_name]))
        cones = (cones,) if isinstance(cones, Cone) else tuple(cones)

        b = arrays[b_name]
        if b.ndim == 0:
            raise ValueError(f"{b_name} must have shape [..., m], got a scalar")
        m = b.shape[-1]
        batches = {b_name: batch_axes(b_name, b, (m,), "")}
        for cone, cost, rows in zip(cones, named_C, named_A, strict=True):
            if m == 0 and arrays[rows].shape == (0,):
                arrays[rows] = arrays[rows].reshape(0, *cone.shape)
            complex_ = isinstance(cone, Hermitian)
            batches[cost] = batch_axes(cost, arrays[cost], cone.shape, f"for {cone}", complex_)
            reason = f"for {cone} and {b_name} of shape {b.shape}"
            batches[rows] = batch_axes(rows, arrays[rows], (m, *cone.shape), reason, complex_)
        if P is not None:
            batches["P"] = batch_axes("P", arrays["P"], (m, m), f"for {b_name} of shape {b.shape}")
        Cs = [arrays[name] for name in named_C]
        As = [arrays[name] for name in named_A]
        P, batch = arrays.get("P") if m else None, broadcast(batches)
        return cls(Cs, As, b, P, cones, single, _slack_signs(sense, m), batch, dtype, is_lmi)

    def within_limit(self) -> "Arguments":
        """These arguments, unless the problem is too large for dense arrays."""
        m, quadratic = len(self.signs), self.P is not None
        entries = sum(math.prod(cone.shape) for cone in self.cones)
        entries += sum(map(abs, self.signs)) + m * quadratic
        _check_size(m, entries)
        return self
