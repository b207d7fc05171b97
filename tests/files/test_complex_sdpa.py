"""The complex variant of the SDPA format."""

import numpy as np
import pytest

from jaxnt import Hermitian, Nonnegative, read_sdpa
from jaxnt._io import limits

TEMPLATE = """\
1
2
2 -1
{cost}
0 1 1 1 {diagonal}
0 1 {entry}
0 2 1 1 3+0j
1 1 2 2 1
1 2 1 1 1-0j
"""


@pytest.fixture
def read(tmp_path):
    def run(name="problem.dat-c", cost="1.5", diagonal="-1+0j", entry="1 2 0.07+0.14j"):
        (tmp_path / name).write_text(TEMPLATE.format(cost=cost, diagonal=diagonal, entry=entry))
        return read_sdpa(tmp_path / name)

    return run


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"name": "problem.txt"},
        {"cost": "1.5+0j"},
        {"diagonal": "-1"},
        {"diagonal": "-1+1e-17j"},
        {"entry": "2 1 0.07-0.14j"},
        {"entry": "2 1 0.07+-0.14j"},
        {"entry": "1 2 (0.07+0.14j)"},
        {"entry": "1 2 7e-2+1.4D-1i"},
        {"entry": "1 2 +.07+.14im"},
        {"entry": "1 2 0.07+0.14j\n0 1 2 1 0.07-0.14j"},
    ],
)
def test_entries_make_hermitian_blocks(read, changes):
    C, A, b, cones = read(**changes)
    assert cones == (Hermitian(2), Nonnegative(1))
    expected = [[1, -0.07 - 0.14j], [-0.07 + 0.14j, 0]], [-3], [[[0, 0], [0, 1]]], [[1]], [1.5]
    for found, values, dtype in zip((*C, *A, b), expected, "DdDdd", strict=True):
        np.testing.assert_array_equal(found, np.array(values, dtype), strict=True)


@pytest.mark.parametrize("word, value", [("2j", 2j), ("-1e+2j", -100j), ("1e+1-1e-1j", 10 - 0.1j)])
def test_an_exponents_sign_starts_no_imaginary_part(read, word, value):
    assert read(entry=f"1 2 {word}").C[0][0, 1] == -value


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"cost": "1+2j"}, "line 4: a cost must be real"),
        ({"diagonal": "1+0.001j"}, "line 5: a diagonal entry of a Hermitian matrix must be real"),
        ({"entry": "1 2 1 + 2j"}, "line 6: .* as one word"),
        ({"entry": "1 2 1 2"}, "line 6: the entry is too long"),
        ({"entry": "1 2 1+nanj"}, "line 6: the value must be a finite number"),
        ({"entry": "1 2 1+1e999j"}, "line 6: the value must be a finite number"),
        ({"entry": "1 2j 1"}, "line 6: the column must be an integer"),
        ({"entry": "1 2 1+2j\n0 1 2 1 1+2j"}, "line 7: .* conflicts with .* on line 6"),
    ],
)
def test_what_is_not_hermitian_is_refused(read, changes, cause):
    with pytest.raises(ValueError, match=cause):
        read(**changes)


def test_a_complex_number_counts_twice_towards_the_limit(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_NUMBERS", 15)
    with pytest.raises(ValueError, match="too large: it has 20 numbers"):
        read()
