"""Reading the SDPA sparse format.

A file states min cᵀx subject to Σ x_i F_i − F_0 ⪰ 0. That is our dual, with C = −F_0, A_i = F_i,
b = c and y = −x. In the complex variant, `.dat-c`, the F are Hermitian.
"""

import itertools
import math
import os
from array import array
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._common import warn
from .._cones import PSD, Cone, Hermitian, Nonnegative
from . import limits
from .sdpa_lines import Line, Lines, is_complex, is_number, leading_number, quote, refusal
from .text import FilePath

_ENTRY = ("matrix", "block", "row", "column", "value")
# An imaginary part this small beside its matrix's largest entry is left from computing it.
_ROUNDING = 1e-13


class SdpaProblem(NamedTuple):
    """The first four arguments of `solve`."""

    C: tuple[np.ndarray, ...]
    A: tuple[np.ndarray, ...]
    b: np.ndarray
    cones: tuple[Cone, ...]


def read_sdpa(path: FilePath) -> SdpaProblem:
    """Read an SDPA sparse file, plain or gzipped, for `solve(*read_sdpa(path))`.

    The format's primal is our dual, and its optimum is the negative of ours.

    Returns:
        The named tuple `(C, A, b, cones)`. C, A and `cones` have one entry for each block, and
        diagonal blocks are `Nonnegative`. Arrays are NumPy float64. In a `.dat-c` file, or one
        with any entry such as `1+2j`, matrix blocks are `Hermitian` and complex128.

    Raises:
        ValueError: With the file, line and cause, if it is broken, ambiguous or too large.
        OSError: If it cannot be read.
    """
    lines = Lines(path)
    m = _read_count(lines, "the number of constraints")
    _check_size(lines, m, 0)
    blocks = _read_count(lines, "the number of blocks")
    _check_size(lines, m, blocks)
    cones = _read_cones(lines, blocks)
    _check_size(lines, m, blocks, cones)
    b = _read_costs(lines, m, cones)
    F = _read_matrices(lines, b, cones)
    cones = tuple(
        Hermitian(cone.size) if np.iscomplexobj(block) else cone
        for cone, block in zip(cones, F, strict=True)
    )
    # Subtracting from zero, unlike negating, makes no −0.
    return SdpaProblem(
        tuple(0 - block[0] for block in F), tuple(block[1:] for block in F), b, cones
    )


def _check_size(lines: Lines, m: int, blocks: int, cones: Sequence[Cone] = ()) -> None:
    if cause := limits.excess(m, blocks, cones):
        raise lines.refusal(cause)


def _is_numeric(word: str) -> bool:
    return is_number(word) or is_complex(word)


def _read_list(
    lines: Lines, count: int, what: str, any_remark: bool = False
) -> Iterator[tuple[Line, list[str]]]:
    """The next `count` words, line by line. A remark may follow the numbers on a line.

    With `any_remark`, it may start with a number itself, as "2 blocks" does.
    """
    found = 0
    for line in map(Line.without_remark, lines):
        numeric = len(list(itertools.takewhile(_is_numeric, line.words)))
        has_remark = any_remark and numeric < len(line.words)
        if found + numeric > count and not has_remark:
            before = f", {found} of them on earlier lines" if found else ""
            raise line.miscount(f"{what} has {found + numeric} numbers{before}, expected {count}")
        words = line.words[: count - found]
        yield line, words
        if (found := found + len(words)) == count:
            return
        line.check_overflow()
    if found:
        raise lines.refusal(f"the file is cut short: {what} has {found} of its {count} numbers")
    raise lines.refusal(f"the file is empty or cut short: it ends before {what}")


def _read_count(lines: Lines, what: str) -> int:
    """The number that starts the next line. The format ignores whatever follows it."""
    line = next(iter(lines), None)
    if line is None:
        raise lines.refusal(f"the file is empty or cut short: it ends before {what}")
    word = leading_number(line.words[0])
    if not is_number(word):
        raise line.miscount(f'expected {what}, or a comment that starts with * or "')
    if (count := line.integer(word, what)) < 1:
        raise line.refusal(f"{what} must be at least 1, got {count}")
    return count


def _read_cones(lines: Lines, count: int) -> tuple[Cone, ...]:
    """A size too many does no harm, since any entry of its block is refused."""
    listed = _read_list(lines, count, "the list of block sizes", any_remark=True)
    cones: list[Cone] = []
    for line, words in listed:
        for word in words:
            is_last = len(cones) == count - 1
            cones.append(_cone(line, leading_number(word) if is_last else word))
    return tuple(cones)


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
        costs += [_cost(line, word) for word in words]
        width = width or len(words)
        braced = braced or line.text.startswith(("{", "(", "["))
        braced = braced and not line.text.endswith(("}", ")", "]"))
    return np.array(costs)


def _cost(line: Line, word: str) -> float:
    if (cost := line.scalar(word, "a cost")).imag:
        raise line.refusal(f"a cost must be real, got {quote(word)}")
    return cost.real


def _is_entry(line: Line, m: int, cones: Sequence[Cone]) -> bool:
    try:
        _entry(line, m, cones)
    except ValueError:
        return False
    return True


def _entry(line: Line, m: int, cones: Sequence[Cone]) -> tuple[int, int, int, int, complex]:
    """Matrix, block, row, column and value, counting from zero, in the upper triangle."""
    if len(line.words) != len(_ENTRY):
        is_short = len(line.words) < len(_ENTRY)
        if is_short:
            line.check_overflow()
        if "{" in line.text:
            raise line.miscount("only the sparse format is read, and this looks like a dense row")
        problem = "is cut short" if is_short else "is too long"
        spaced = len(line.words) > len(_ENTRY) and is_complex(line.words[-1])
        form = " as one word, such as 1.5+2j" if spaced else ""
        raise line.miscount(f"the entry {problem}, expected {', '.join(_ENTRY)}{form}")
    line.check_punctuation()
    matrix, block, row, column, value = line.words
    k = line.within(matrix, "the matrix number", 0, m)
    index = line.within(block, "the block number", 1, len(cones)) - 1
    i = line.within(row, "the row", 1, cones[index].size) - 1
    j = line.within(column, "the column", 1, cones[index].size) - 1
    number = line.scalar(value, "the value")
    return k, index, min(i, j), max(i, j), number.conjugate() if i > j else number


def _check_not_dense(lines: Lines, entries: int, matrices: int, per_matrix: int) -> None:
    """Refuse entries that are just as many numbers as the matrices of a dense file have."""
    if entries * len(_ENTRY) == matrices * per_matrix and per_matrix % len(_ENTRY) == 0:
        raise lines.refusal(
            f"the file seems to be in the dense format, with {per_matrix} numbers for each matrix. "
            "Only the sparse format is read. If the file is sparse, name it .dat-s and write no "
            "braces around its entries."
        )


def _check_end(lines: Lines, last: int, b: np.ndarray) -> None:
    """The format has no end mark, so matrices after the `last` are zero, or were cut off."""
    m = len(b)
    advice = f"If the file is whole, add the line '{m} 1 1 1 0'."
    # Its constraint would say that zero is another number.
    if len(contradictions := last + 1 + np.flatnonzero(b[last:])):
        raise lines.refusal(
            f"the file seems cut short: matrix {contradictions[0]} has no entry, though its cost "
            f"is not zero. {advice}"
        )
    if last + 1 < m:
        warn(f"{lines.path} may be cut short: matrices {last + 1} to {m} have no entry. {advice}")


def _read_matrices(lines: Lines, b: np.ndarray, cones: Sequence[Cone]) -> list[np.ndarray]:
    """For each block, F_0 to F_m. They are allocated only once the whole file is found sound."""
    m, sizes = len(b), [math.prod(cone.shape) for cone in cones]
    starts = [0, *itertools.accumulate((m + 1) * size for size in sizes)]
    places, mirrors, numbers = array("q"), array("q"), array("q")
    reals, imaginaries, last = array("d"), array("d"), 0
    name = os.fsdecode(lines.path).lower().removesuffix(".gz")
    complex_, may_be_dense, entries = name.endswith(".dat-c"), name.endswith(".dat"), 0
    for line in lines:
        k, block, i, j, value = _entry(line, m, cones)
        last, entries = max(last, k), entries + 1
        may_be_dense = may_be_dense or "{" in line.text
        complex_ = complex_ or isinstance(value, complex)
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
        reals.append(value.real)
        imaginaries.append(value.imag)
    if may_be_dense:
        _check_not_dense(lines, entries, m + 1, sum(sizes))
    _check_end(lines, last, b)
    values = np.asarray(reals) + 1j * np.asarray(imaginaries) if complex_ else np.asarray(reals)
    if complex_:
        if cause := limits.excess(m, len(cones), cones, complex_=True):
            raise lines.refusal(cause)
        diagonal = np.asarray(places) == np.asarray(mirrors)
        blocks = np.searchsorted(starts, places, "right") - 1
        owners = (np.asarray(places) - np.take(starts, blocks)) // np.take(sizes, blocks)
        _make_real(lines.path, values, diagonal, owners, numbers)
    _check_repeats(lines.path, np.asarray(places), values, numbers)

    flat = np.zeros(starts[-1], values.dtype)
    # Adding zero, after the conjugate of a real entry, leaves no −0.
    flat[np.asarray(mirrors)] = values.conj() + 0 if complex_ else values
    flat[np.asarray(places)] = values
    parts = np.split(flat, starts[1:-1])
    return [
        (part if isinstance(cone, PSD) else part.real).reshape(m + 1, *cone.shape)
        for part, cone in zip(parts, cones, strict=True)
    ]


def _make_real(
    path: FilePath,
    values: np.ndarray,
    diagonal: np.ndarray,
    owners: np.ndarray,
    numbers: Sequence[int],
) -> None:
    """Drop the rounding that a computed Hermitian matrix has on its diagonal, and refuse more."""
    largest = np.zeros(owners.max(initial=0) + 1)
    np.maximum.at(largest, owners, abs(values))
    is_complex = diagonal & (abs(np.imag(values)) > _ROUNDING * largest[owners])
    if is_complex.any():
        index = int(is_complex.argmax())
        cause = f"a diagonal entry of a Hermitian matrix must be real, got {values[index]}"
        raise refusal(path, numbers[index], cause)
    values[diagonal] = np.real(values[diagonal])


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
