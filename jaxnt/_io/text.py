"""Opening files: plain or gzipped text, and writes that are all or nothing."""

import contextlib
import errno
import gzip
import io
import json
import os
import secrets
import shutil
import zlib
from collections.abc import Iterator
from typing import BinaryIO

from . import limits

FilePath = str | os.PathLike[str]

_GZIP_MAGIC = b"\x1f\x8b"
_OTHER_MAGICS = {b"PK\x03\x04": "zip", b"BZh": "bzip2", b"\xfd7zXZ": "xz", b"\x93NUMPY": ".npy"}
# Reading in pieces keeps a small file from reserving the whole limit.
_PIECE_BYTES = 2**20


def _read_bounded(path: FilePath, stream: io.BufferedIOBase) -> bytes:
    data = io.BytesIO()
    while piece := stream.read(_PIECE_BYTES):
        if data.tell() + len(piece) > limits.MAX_TEXT_BYTES:
            raise ValueError(
                f"{path}: the file is too large: its text exceeds {limits.MAX_TEXT_BYTES:,} bytes"
            )
        data.write(piece)
    return data.getvalue()


def read_lines(path: FilePath) -> Iterator[str]:
    """The lines of a file. Bytes of a legacy code page become U+FFFD, which is in no number."""
    with open(os.fspath(path), "rb") as file:
        data = _read_bounded(path, file)
    if data.startswith(_GZIP_MAGIC):
        try:
            data = _read_bounded(path, gzip.GzipFile(fileobj=io.BytesIO(data)))
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(f"{path}: the gzip data is damaged or cut short: {error}") from None
    for magic, kind in _OTHER_MAGICS.items():
        if data.startswith(magic):
            raise ValueError(f"{path}: expected plain or gzipped text, got {kind} data")
    return io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data), errors="replace")


def _open_draft(path: FilePath) -> BinaryIO:
    """A new file beside `path`, since only a rename within one file system is atomic."""
    name = os.fspath(path)
    if not os.path.basename(name) or (os.path.exists(name) and not os.path.isfile(name)):
        raise OSError(errno.EINVAL, "Not a regular file", name)
    if os.path.exists(name) and not os.access(name, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES), name)
    folder = os.path.dirname(os.path.realpath(name))
    try:
        return open(os.path.join(folder, f".jaxnt-{secrets.token_hex()}.tmp"), "xb")
    except OSError as error:
        raise OSError(error.errno, error.strerror, name) from None


def check_writable(path: FilePath) -> None:
    """Raise the `OSError` that `replacing` would start with."""
    draft = _open_draft(path)
    draft.close()
    os.unlink(draft.name)


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` if the block ends without an exception."""
    draft, target = _open_draft(path), os.path.realpath(path)
    try:
        with draft:
            yield draft
            draft.flush()
            os.fsync(draft.fileno())
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(target, draft.name)
        os.replace(draft.name, target)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(draft.name)
