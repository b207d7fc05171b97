"""Writing a file whole or not at all."""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from typing import BinaryIO

from .text import FilePath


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
