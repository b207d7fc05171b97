"""How large a file may be. A few bytes can claim any size, so claims are checked first."""

import math
from collections.abc import Sequence

from .._cones import Cone

# Problems are stored dense, and this is 2 GiB of float64.
MAX_NUMBERS = 2**28
# The Newton system holds m² numbers.
MAX_CONSTRAINTS = math.isqrt(MAX_NUMBERS)
# Each block costs Python objects, however small it is.
MAX_BLOCKS = 2**16
# After decompression. This is some ten million entries, which take about a minute to parse.
MAX_TEXT_BYTES = 2**28
# After decompression. It admits a million problems with 20 × 20 matrices.
MAX_NPZ_BYTES = 2**32


def excess(m: int, blocks: int, cones: Sequence[Cone] = (), complex_: bool = False) -> str | None:
    """Why a problem is too large for an SDPA file, if it is."""
    numbers = (1 + complex_) * (m + 1) * sum(math.prod(cone.shape) for cone in cones)
    for what, size, limit in (
        ("constraints", m, MAX_CONSTRAINTS),
        ("blocks", blocks, MAX_BLOCKS),
        ("numbers when stored dense", numbers, MAX_NUMBERS),
    ):
        if size > limit:
            return f"the problem is too large: it has {size:,} {what}, and the limit is {limit:,}"
    return None
