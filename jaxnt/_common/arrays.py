"""Names for arrays that may be NumPy's or JAX's, and the sizes of rounding."""

from typing import Any, TypeAlias

import numpy as np

# A NumPy or a JAX array. A union of the two would not survive their arithmetic's annotations.
AnyArray: TypeAlias = Any
# An `AnyArray` for a single cone, or a sequence with one for each cone.
Blocks: TypeAlias = Any

# The spacing of float64's and of float32's numbers at 1.
EPS, SINGLE_EPS = (float(np.finfo(dtype).eps) for dtype in (np.float64, np.float32))
# Products and factorisations of matrices of moderate order leave up to this many roundings.
ROUNDINGS = 16
