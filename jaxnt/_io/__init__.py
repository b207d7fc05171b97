"""Problems and results in files."""

from .npz import array_names, is_npz, read_npz, write_npz
from .sdpa_reader import read_sdpa
from .sdpa_writer import write_sdpa
from .text import check_writable
