"""Reading the SDPA sparse format.

A file states min cᵀx subject to Σ x_i F_i − F_0 ⪰ 0. That is our dual, with C = −F_0, A_i = F_i,
b = c and y = −x.
"""

import itertools
import math
from array import array
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._cones import PSD, Cone, Nonnegative
from . import limits
from .sdpa_lines import Line, Lines, is_number, refusal
from .text import FilePath

_ENTRY = ("matrix", "block", "row", "column", "value")


class Problem(NamedTuple):
    """The first four arguments of `solve`."""

    C: tuple[np.ndarray, ...]
    A: tuple[np.ndarray, ...]
    b: np.ndarray
    cones: tuple[Cone, ...]


def read_sdpa(path: FilePath) -> Problem:
    """Read an SDPA sparse file, plain or gzipped, for `solve(*read_sdpa(path))`.

    The format's primal is our dual, and its optimum is the negative of ours.

    Returns:
        The named tuple `(C, A, b, cones)`. C, A and `cones` have one entry for each block, and
        diagonal blocks are `Nonnegative`. Arrays are NumPy float64.

    Raises:
        ValueError: With the file, line and cause, if it is broken, ambiguous or too large.
        OSError: If it cannot be read.
    """
    lines = Lines(path)
    m = _read_count(lines, "the number of constraints")
    _check_size(lines, m, 0)
    blocks = _read_count(lines, "the number of blocks")
    _check_size(lines, m, blocks)
    cones = tuple(
        _cone(line, word)
        for line, words in _read_list(lines, blocks, "the list of block sizes")
        for word in words
    )
    _check_size(lines, m, blocks, cones)
    b = _read_costs(lines, m, cones)
    F = _read_matrices(lines, m, cones)
    # Subtracting from zero, unlike negating, makes no −0.
    return Problem(tuple(0 - block[0] for block in F), tuple(block[1:] for block in F), b, cones)


def _check_size(lines: Lines, m: int, blocks: int, cones: Sequence[Cone] = ()) -> None:
    if cause := limits.excess(m, blocks, cones):
        raise lines.refusal(cause)


def _read_list(lines: Lines, count: int, what: str) -> Iterator[tuple[Line, list[str]]]:
    """The next `count` words, line by line. A remark may follow the numbers on a line."""
    found = 0
    for line in lines:
        numeric = len(list(itertools.takewhile(is_number, line.words)))
        # Only "=" tells a remark from a broken number while more numbers are due.
        words = line.words[: numeric if "=" in line.text and numeric else count - found]
        if found + numeric > count:
            before = f", {found} of them on earlier lines" if found else ""
            raise line.miscount(f"{what} has {found + numeric} numbers{before}, expected {count}")
        yield line, words
        if (found := found + len(words)) == count:
            return
    if found:
        raise lines.refusal(f"the file is cut short: {what} has {found} of its {count} numbers")
    raise lines.refusal(f"the file is empty or cut short: it ends before {what}")


def _read_count(lines: Lines, what: str) -> int:
    ((line, (word,)),) = _read_list(lines, 1, what)
    if not is_number(word):
        raise line.miscount(f'expected {what}, or a comment that starts with * or "')
    if (count := line.integer(word, what)) < 1:
        raise line.refusal(f"{what} must be at least 1, got {count}")
    return count


def _cone(line: Line, word: str) -> Cone:
    size = line.integer(word, "a block size")
    if not 0 < abs(size) <= limits.MAX_NUMBERS:
        raise line.refusal(f"the block size {size} is {'too large' if size else 'not allowed'}")
    return PSD(size) if size > 0 else Nonnegative(-size)


def _read_costs(lines: Lines, m: int, cones: Sequence[Cone]) -> np.ndarray:
    costs: list[float] = []
    width, braced = 0, False
    for line, words in _read_list(lines, m, "the cost vector"):
        line.check_punctuation()
        # A vector that lacks five numbers would swallow the first entry. A wrapped vector keeps
        # its width or narrows, and the first entry is nearly always of matrix 0.
        odd = 0 < width < len(_ENTRY) or (width > len(_ENTRY) and words[0] == "0")
        if odd and not braced and _is_entry(line, m, cones):
            raise line.miscount(
                f"the cost vector has {len(costs)} of its {m} numbers, and this line looks like "
                "an entry. If it continues the vector, put the vector in braces"
            )
        costs += [line.real(word, "a cost") for word in words]
        width, braced = width or len(words), braced or line.text.startswith(("{", "(", "["))
        braced = braced and not line.text.endswith(("}", ")", "]"))
    return np.array(costs)


def _is_entry(line: Line, m: int, cones: Sequence[Cone]) -> bool:
    try:
        _entry(line, m, cones)
    except ValueError:
        return False
    return True


def _entry(line: Line, m: int, cones: Sequence[Cone]) -> tuple[int, int, int, int, float]:
    """Matrix, block, row, column and value, counting from zero, in the upper triangle."""
    if len(line.words) != len(_ENTRY):
        problem = "is cut short" if len(line.words) < len(_ENTRY) else "is too long"
        raise line.miscount(f"the entry {problem}, expected {', '.join(_ENTRY)}")
    line.check_punctuation()
    matrix, block, row, column, value = line.words
    k = line.within(matrix, "the matrix number", 0, m)
    index = line.within(block, "the block number", 1, len(cones)) - 1
    i = line.within(row, "the row", 1, cones[index].size) - 1
    j = line.within(column, "the column", 1, cones[index].size) - 1
    return k, index, min(i, j), max(i, j), line.real(value, "the value")


def _read_matrices(lines: Lines, m: int, cones: Sequence[Cone]) -> list[np.ndarray]:
    """For each block, F_0 to F_m. They are allocated only once the whole file is found sound."""
    sizes = [math.prod(cone.shape) for cone in cones]
    starts = [0, *itertools.accumulate((m + 1) * size for size in sizes)]
    places, mirrors, numbers, values = array("q"), array("q"), array("q"), array("d")
    last = 0
    for line in lines:
        k, block, i, j, value = _entry(line, m, cones)
        last = max(last, k)
        stride = cones[block].size if isinstance(cones[block], PSD) else 0
        if not stride and i != j:
            if value:
                raise line.refusal(
                    f"block {block + 1} is diagonal, but has an off-diagonal entry "
                    f"at ({i + 1}, {j + 1})"
                )
            continue
        start = starts[block] + k * sizes[block]
        places.append(start + i * stride + j)
        mirrors.append(start + j * stride + i)
        numbers.append(line.number)
        values.append(value)
    # The format has no end mark, so this is the only sign of a cut between two lines.
    if last < m:
        raise lines.refusal(
            f"the file seems cut short: matrix {m} has no entry. "
            f"If that matrix is zero, add the line '{m} 1 1 1 0'."
        )
    _check_repeats(lines.path, np.asarray(places), np.asarray(values), numbers)

    flat = np.zeros(starts[-1])
    flat[np.asarray(places)] = flat[np.asarray(mirrors)] = values
    parts = np.split(flat, starts[1:-1])
    return [part.reshape(m + 1, *cone.shape) for part, cone in zip(parts, cones, strict=True)]


def _check_repeats(
    path: FilePath, places: np.ndarray, values: np.ndarray, numbers: Sequence[int]
) -> None:
    """An entry may be given again, or with its mirror image, but only with the same value."""
    order = np.argsort(places, kind="stable")
    earlier, later = order[:-1], order[1:]
    conflicts = np.flatnonzero(
        (places[earlier] == places[later]) & (values[earlier] != values[later])
    )
    if len(conflicts):
        first = conflicts[later[conflicts].argmin()]
        old, new = int(earlier[first]), int(later[first])
        raise refusal(
            path,
            numbers[new],
            f"the value {values[new]} conflicts with {values[old]} on line {numbers[old]}, "
            "which sets the same entry or its mirror image",
        )
