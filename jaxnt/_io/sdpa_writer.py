"""Writing the SDPA sparse format."""

import contextlib
import gzip
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._api import Cones, as_array, check_cones, named_blocks
from .._common import is_traced
from .._cones import PSD, Cone, Nonnegative
from . import limits
from .text import FilePath, replacing


def write_sdpa(path: FilePath, C: Any, A: Any, b: Any, cones: Cones = None) -> None:
    """Write one problem as an SDPA sparse file, gzipped if `path` ends in ".gz".

    The arguments are those of `solve`, with no batch axes. The format holds real, finite data on
    `PSD` and `Nonnegative` blocks, with at least one constraint. `read_sdpa` gives back the
    symmetric part, which is all that counts, exactly. A failure leaves `path` as it was.
    """
    b = _real("b", b)
    if b.ndim != 1 or not b.size:
        raise ValueError(
            f"an SDPA file holds one problem, with b of shape [m], m ≥ 1, got {b.shape}"
        )
    check_cones(cones)
    costs, rows = (named_blocks(name, x, cones).items() for name, x in (("C", C), ("A", A)))
    if cones is None:
        shape = _real("C", C).shape
        if len(shape) != 2 or 0 in shape:
            raise ValueError(f"an SDPA file holds one problem, with C of shape [n, n], got {shape}")
        cones = PSD(shape[0])
    cones = [cones] if isinstance(cones, Cone) else cones
    F = [_matrices(*block, len(b)) for block in zip(costs, rows, cones, strict=True)]
    if cause := limits.excess(len(b), len(cones), cones):
        raise ValueError(cause)

    with replacing(path) as file, contextlib.ExitStack() as stack:
        stream: Any = file
        if os.fspath(path).lower().endswith(".gz"):
            # With no name and no time in it, the same problem gives the same bytes.
            stream = stack.enter_context(gzip.GzipFile("", "wb", fileobj=file, mtime=0))
        for text in _text(F, b, cones):
            stream.write(text.encode("ascii"))
            if stream.tell() > limits.MAX_TEXT_BYTES:
                raise ValueError(
                    f"the problem is too large: its text exceeds {limits.MAX_TEXT_BYTES:,} bytes"
                )


def _real(name: str, value: Any) -> np.ndarray:
    array = as_array(name, value)
    if is_traced(array):
        raise TypeError(f"{name} must be known, got a traced value. Write the file outside `jit`.")
    if np.iscomplexobj(array):
        raise ValueError(f"an SDPA file holds only real data, but {name} is complex")
    array = np.asarray(array, np.float64)
    if not np.isfinite(array).all():
        raise ValueError(
            f"an SDPA file holds only finite data, but {name} has a NaN or an infinity"
        )
    return array


def _matrices(cost: tuple[str, Any], rows: tuple[str, Any], cone: Cone, m: int) -> np.ndarray:
    """F_0 to F_m of one block, with zeros below the diagonal, from its named C and A."""
    if not isinstance(cone, PSD | Nonnegative):
        raise ValueError(f"an SDPA file holds only PSD and Nonnegative blocks, got {cone!r}")
    C, A = _real(*cost), _real(*rows)
    for (name, _), array, shape in ((cost, C, cone.shape), (rows, A, (m, *cone.shape))):
        if array.shape != shape:
            raise ValueError(
                f"an SDPA file holds one problem, so {name} must have shape {shape} "
                f"for {cone} and {m} constraints, got {array.shape}"
            )
    F = np.concatenate([-C[None], A])
    # Halving first cannot overflow, and symmetric entries are kept to the last bit.
    return np.triu(np.where(F.mT == F, F, F / 2 + F.mT / 2)) if isinstance(cone, PSD) else F


def _text(F: Sequence[np.ndarray], b: np.ndarray, cones: Sequence[Cone]) -> Iterator[str]:
    """The header, then each matrix. `repr` gives the shortest digits that read back exactly."""
    sizes = " ".join(str(cone.size if isinstance(cone, PSD) else -cone.size) for cone in cones)
    yield f"{len(b)}\n{len(cones)}\n{sizes}\n{' '.join(map(repr, b.tolist()))}\n"
    for k in range(len(b) + 1):
        entries = "".join(
            f"{k} {number} {place[0] + 1} {place[-1] + 1} {float(block[k][place])!r}\n"
            for number, block in enumerate(F, 1)
            for place in zip(*np.nonzero(block[k]), strict=True)
        )
        # A zero matrix is stated, so that the file does not look cut short.
        yield entries or f"{k} 1 1 1 0.0\n"
