"""Problems and results in files."""

from . import limits
from .atomic import check_writable
from .npz import is_npz, read_npz, write_npz
from .sdpa_reader import read_sdpa
from .sdpa_writer import write_sdpa

__all__ = ["check_writable", "is_npz", "limits", "read_npz", "read_sdpa", "write_npz", "write_sdpa"]
