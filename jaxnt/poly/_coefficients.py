"""Coefficients of many shapes and precisions, as one array."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core import AnyArray, is_traced


def batch_shape(coefficients: Any) -> tuple[int, ...]:
    shapes = sorted({np.shape(c) for c in jax.tree.leaves(coefficients)})
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        came = " and ".join(str(shape) for shape in shapes if shape)
        raise ValueError(f"batch axes must broadcast against each other, got {came}") from None


def precision(coefficients: Sequence[Any]) -> np.dtype:
    """Of the results, by the rules of `solve`. Python's numbers have none of their own."""
    typed = [c for c in coefficients if hasattr(c, "dtype") and not getattr(c, "weak_type", False)]
    double = [c.dtype.itemsize >= 8 for c in typed]
    if jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
        wide = any(double) or not double
    else:
        wide = all(double) and not is_traced(coefficients)
    return np.dtype(np.float64 if wide else np.float32)


def stacked(rows: Sequence[Sequence[Any]], batch: tuple[int, ...], dtype: np.dtype) -> AnyArray:
    """From a coefficient for each term and group, `[terms, groups·problems]`."""
    if not rows:
        return np.zeros((0, 1), dtype)

    def spread(c: Any) -> AnyArray:
        xp = jnp if is_traced(c) else np
        c = xp.asarray(c, dtype)
        return xp.broadcast_to(c if batch else c.reshape(()), batch)

    xp = jnp if is_traced(rows) else np
    flat = xp.stack([spread(c) for row in rows for c in row])
    return flat.reshape(len(rows), len(rows[0]) * math.prod(batch))
