"""Names for what may be NumPy's or JAX's, and the choice between the two."""

from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

# A NumPy or a JAX array. A union of the two would not survive their arithmetic's annotations.
AnyArray: TypeAlias = Any
# An `AnyArray` for a single cone, or a sequence with one for each cone.
Blocks: TypeAlias = Any

# The spacing of float64's and of float32's numbers at 1.
EPS, SINGLE_EPS = (float(np.finfo(dtype).eps) for dtype in (np.float64, np.float32))
# Products and factorisations of matrices of moderate order leave up to this many roundings.
ROUNDINGS = 16


def backend(*arrays: AnyArray) -> Any:
    """NumPy if it will do. It needs no compilation, and keeps constants constant in `jit`."""
    return np if all(isinstance(x, np.ndarray | np.generic) for x in arrays) else jnp
