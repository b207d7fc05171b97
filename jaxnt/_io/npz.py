"""NumPy archives."""

import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Mapping

import numpy as np
from numpy.lib import format as npy

from . import limits
from .text import FilePath, replacing

_NAMES = ("C", "A", "b")
_ZIP_MAGIC = b"PK"
# What `zipfile` and NumPy's header parser raise on damaged, encrypted or exotic archives.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, SyntaxError, tokenize.TokenError)


def is_npz(path: FilePath) -> bool:
    """By name or by content. A pipe is not looked into, since that would use up its start."""
    if os.fspath(path).lower().endswith(".npz"):
        return True
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(len(_ZIP_MAGIC)) == _ZIP_MAGIC


def _claimed_bytes(archive: zipfile.ZipFile, name: str) -> int:
    with archive.open(f"{name}.npy") as member:
        first = npy.read_magic(member) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
            member
        )
    if dtype.kind not in "biufc":
        reason = ". Pickled objects are never loaded." if dtype.hasobject else ""
        raise ValueError(f"{name} must be an array of numbers, got dtype {dtype}{reason}")
    return abs(math.prod(shape)) * dtype.itemsize


def _read(archive: zipfile.ZipFile) -> list[np.ndarray]:
    held = [member.removesuffix(".npy") for member in archive.namelist()]
    if missing := [name for name in _NAMES if f"{name}.npy" not in archive.namelist()]:
        raise ValueError(f"missing array {missing[0]}: expected C, A and b, got {held}")
    if (size := sum(_claimed_bytes(archive, name) for name in _NAMES)) > limits.MAX_NPZ_BYTES:
        raise ValueError(
            f"the arrays are too large: {size:,} bytes, and the limit is {limits.MAX_NPZ_BYTES:,}"
        )
    arrays = []
    for name in _NAMES:
        with archive.open(f"{name}.npy") as member:
            array = npy.read_array(member, allow_pickle=False)
        arrays.append(array.astype(array.dtype.newbyteorder("="), copy=False))
    return arrays


def read_npz(path: FilePath) -> list[np.ndarray]:
    """C, A and b. Other arrays in the archive are not read."""
    try:
        with zipfile.ZipFile(path) as archive:
            return _read(archive)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except _DAMAGE as error:
        raise ValueError(f"{path}: not an .npz archive, or a damaged one: {error}") from None


def array_names(path: FilePath) -> list[str]:
    """Those of an archive, and none for any other file."""
    try:
        with zipfile.ZipFile(path) as archive:
            return [member.removesuffix(".npy") for member in archive.namelist()]
    except (ValueError, *_DAMAGE):
        return []


def write_npz(path: FilePath, arrays: Mapping[str, np.ndarray]) -> None:
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, array, allow_pickle=False)
