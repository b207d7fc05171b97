"""SDPA files: what is read, what is refused, and what is written. Nothing here compiles."""

import gzip
import os
import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxnt import PSD, Free, Hermitian, Nonnegative, SecondOrder, read_sdpa, write_sdpa
from jaxnt._io import limits

CLEAN = """\
2
2
2 -2
1.5 -20
0 1 1 1 -1
0 1 1 2 0.25
0 2 2 2 3
1 1 1 1 1
1 2 1 1 1
2 1 2 2 125
"""
EXPECTED = (
    ([[1, -0.25], [-0.25, 0]], [0, -3]),
    ([[[1, 0], [0, 0]], [[0, 0], [0, 125]]], [[1, 0], [0, 0]]),
    [1.5, -20],
    (PSD(2), Nonnegative(2)),
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("sdpa") / "problem.dat-s"


def read(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_sdpa(path)


def assert_same(found, expected):
    C, A, b, cones = expected
    assert found.cones == tuple(cones)
    for ours, theirs in zip((*found.C, *found.A, found.b), (*C, *A, b), strict=True):
        np.testing.assert_array_equal(ours, np.asarray(theirs, np.float64), strict=True)


SPELLINGS = {
    "clean": CLEAN,
    "comments": '"A title, 1,5\n* more\n' + CLEAN.replace("0.25\n", "0.25 * why\n# 1 1 1 1 9\n"),
    "remarks": CLEAN.replace("2\n2\n2 -2", "2=mDIM\n2 blocks, 1 diagonal\n(2, -2) = bLOCKsTRUCT"),
    **{
        f"the remark {text!r}": CLEAN.replace("2\n2\n2 -2", f"2{text}\n2{text}\n2 -2{text}")
        for text in (": size", " = 2 of them", " 2 of them", " (2 of them)", "size", '"size', "*m")
    },
    "numbers after a count": CLEAN.replace("2\n2\n", "2 7\n2 0 0\n", 1),
    "a remark on the costs": CLEAN.replace("-20", "-20: 2 costs"),
    "stars after a whole entry": CLEAN.replace("0.25", "0.25 *** checked"),
    "entries in braces": CLEAN.replace("1 1 1 1 1", "{1,1,1,1,1}"),
    "braces": CLEAN.replace("1.5 -20", "{+1.5,-20}"),
    "wrapped lists": CLEAN.replace("2 -2\n1.5 -20", "2\n-2\n{\n1.5,\n-20\n}"),
    "commas": CLEAN.replace(" ", ","),
    "spreadsheet": CLEAN.replace(" ", ";").replace("\n", ";;\n"),
    "tabs and blank lines": CLEAN.replace(" ", "\t").replace("\n", " \n\n"),
    "fortran": CLEAN.replace("0.25", "2.5D-01").replace("125", ".125d3"),
    "real indices": CLEAN.replace("2 1 2 2", "2.0 1.0e+00 2. 2"),
    "typeset": CLEAN.replace("-", "−").replace(" ", "\xa0"),
    "lower triangle": CLEAN.replace("1 2 0.25", "2 1 0.25"),
    "both triangles": CLEAN + "0 1 2 1 0.25\n",
    "equal repeat": CLEAN + "0 2 2 2 3.0\n",
    "zero off a diagonal block": CLEAN + "1 2 1 2 0\n",
    "crlf": CLEAN.replace("\n", "\r\n") + "\x1a",
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "legacy code page": ("* Größe\n" + CLEAN).encode("cp1252"),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16-le", "utf-16-be", "utf-32")},
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_read_the_same(name, path):
    assert_same(read(path, SPELLINGS[name]), EXPECTED)


FAULTS = [
    ("", 1, "empty"),
    ("A title\n" + CLEAN, 1, "expected the number of constraints"),
    ("0\n1\n2\n", 1, "at least 1"),
    ("2\n2\n", 2, "cut short"),
    ("2\n2\n2 -2\n1.5", 4, "cut short"),
    (CLEAN[:-5], 10, "cut short"),
    (CLEAN.replace("2 1 2 2 125\n", ""), 9, "cut short: matrix 2 has no entry"),
    (CLEAN.replace("125\n", "1.25e"), 10, "finite number, got '1.25e'"),
    (CLEAN.replace("2 -2", "2 0"), 3, "block size 0"),
    (CLEAN.replace("2 -2", "2 -2 4"), 3, "3 numbers, expected 2"),
    (CLEAN.replace("1.5 -20", "1.5"), 5, "cost vector has 6 numbers"),
    ("6\n1\n1\n7\n0 1 1 1 2\n6 1 1 1 1\n", 5, "looks like an entry"),
    (CLEAN.replace("1.5", "1,5"), 4, "decimal comma"),
    (CLEAN.replace("0.25", "0,25"), 6, "decimal comma"),
    (CLEAN.replace("1 2 0.25", "1 2,25"), 6, "decimal comma"),
    ("4\n1\n1\n1,5 2,5\n4 1 1 1 1\n", 4, "ambiguous.*decimal comma"),
    (CLEAN.replace("-20", "(20)"), 4, "parentheses"),
    (CLEAN + '"1","1","2","2","1"', 11, "in quotes"),
    (CLEAN + "3 1 1 1 1", 11, "matrix number 3 is out of range"),
    (CLEAN + "1 3 1 1 1", 11, "block number 3 is out of range"),
    (CLEAN + "1 1 0 1 1", 11, "row 0 is out of range"),
    (CLEAN + "1 1 1 3 1", 11, "column 3 is out of range"),
    (CLEAN + "1 1 1.5 1 1", 11, "must be an integer"),
    (CLEAN + "1 2 1 2 1", 11, "block 2 is diagonal"),
    (CLEAN + "0 1 1 2 0.5", 11, "conflicts with 0.25 on line 6"),
    (CLEAN + "0 1 2 1 0", 11, "conflicts with 0.25 on line 6"),
    (CLEAN.replace("125", "*****"), 10, r"expected a number, got '\*{5}'"),
    (CLEAN.replace("-20", "*****"), 4, r"expected a number, got '\*{5}'"),
    (CLEAN.replace("125", "#N/A"), 10, "cut short.*'2 1 2 2 #N/A'"),
    ("1\n1\n2\n{1}\n{ {1, 0}, {0, 1} }\n", 5, "dense row"),
    ("1\n1\n-5\n{4}\n{0,1,1,1,3}\n{1,1,2,2,7}\n", 6, "dense format"),
    (CLEAN + "*INTEGER\n*1\n", 11, "section"),
    *[
        (CLEAN.replace("125", word), 10, "finite")
        for word in ("nan", "-Inf", "1e999", "1_0", "2*3")
    ],
    ("1000000000\n1\n1\n", 1, "too large"),
    ("1\n1000000000\n1\n", 2, "too large"),
    ("1\n1\n100000\n1\n1 1 1 1 1\n", 3, "too large"),
    ("1\n1\n-1e30\n", 3, "too large"),
]


@pytest.mark.parametrize(("text", "line", "cause"), FAULTS, ids=[fault[2] for fault in FAULTS])
def test_refusals_name_file_line_and_cause(text, line, cause, path):
    with pytest.raises(ValueError, match=f"^{re.escape(str(path))}, line {line}: .*{cause}"):
        read(path, text)


def test_a_wrapped_cost_vector_may_look_like_entries(path):
    for costs in ("1 1 1 1 1\n1 1 1 1 1", "{1 1 1\n1 1 1 1 1\n1 1}"):
        assert read(path, f"10\n1\n1\n{costs}\n10 1 1 1 1").b.tolist() == [1] * 10


def test_the_name_tells_a_dense_file_without_braces_from_a_sparse_one(path):
    text = "1\n1\n-5\n4\n0 1 1 1 3\n1 1 2 2 7\n"
    assert read(path, text).A[0].tolist() == [[0, 7, 0, 0, 0]]
    with pytest.raises(ValueError, match="dense format"):
        read(path.with_suffix(".dat"), text)
    assert_same(read(path.with_suffix(".dat"), CLEAN), EXPECTED)


@pytest.mark.filterwarnings("error")
def test_the_last_constraints_may_be_empty(path):
    found = read(path, "2\n1\n1\n5 0\n0 1 1 1 3\n1 1 1 1 2\n")
    assert_same(found, ([[[-3]]], [[[[2]], [[0]]]], [5, 0], [PSD(1)]))
    assert_same(read(path, "1\n1\n1\n0\n"), ([[[0]]], [[[[0]]]], [0], [PSD(1)]))
    with pytest.warns(UserWarning, match="may be cut short: matrices 2 to 3"):
        assert read(path, "3\n1\n1\n5 0 0\n1 1 1 1 2\n").A[0].ravel().tolist() == [2, 0, 0]


def test_every_cut_of_a_gzip_file_is_refused(path):
    packed = gzip.compress(CLEAN.encode())
    for length in range(2, len(packed)):
        with pytest.raises(ValueError, match="damaged or cut short"):
            read(path, packed[:length])


def test_a_gzip_bomb_is_not_unpacked(path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TEXT_BYTES", 2**20)
    bomb = gzip.compress(b" " * 2**20) * 200
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="too large"):
            read(path, bomb)
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


@st.composite
def problems(draw):
    values = st.just(0.0) | st.floats(allow_nan=False, allow_infinity=False)
    m = draw(st.integers(1, 6))
    kinds = st.builds(PSD, st.integers(1, 3)) | st.builds(Nonnegative, st.integers(1, 3))
    cones = draw(st.lists(kinds, min_size=1, max_size=3))
    F = [draw(arrays(float, (m + 1, *cone.shape), elements=values)) for cone in cones]
    F = [np.triu(M) + np.triu(M, 1).mT if M.ndim == 3 else M for M in F]
    return [M[0] for M in F], [M[1:] for M in F], draw(arrays(float, m, elements=values)), cones


@given(problem=problems(), compressed=st.booleans())
def test_round_trip_is_exact(problem, compressed, path):
    path = path.with_suffix(".gz") if compressed else path
    write_sdpa(path, *problem)
    assert path.read_bytes().startswith(b"\x1f\x8b") == compressed
    assert_same(read_sdpa(path), problem)


@given(
    problem=problems(),
    separator=st.sampled_from([" ", "\t", ",", ", ", ";"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n", " * note\n"]),
    encoding=st.sampled_from(["ascii", "utf-8-sig", "utf-16", "utf-16-be"]),
    random=st.randoms(),
)
def test_order_and_spelling_do_not_matter(problem, separator, newline, encoding, random, path):
    write_sdpa(path, *problem)
    rows = [line.split() for line in path.read_text().replace("e", "D").splitlines()]
    entries = [[k, n, *random.sample([i, j], 2), value] for k, n, i, j, value in rows[4:]]
    random.shuffle(entries)
    text = newline.join(map(separator.join, rows[:4] + entries))
    assert_same(read(path, text.encode(encoding)), problem)


@given(problem=problems(), data=st.data())
def test_a_cut_before_a_last_matrix_with_a_cost_is_refused(problem, data, path):
    problem[2][-1] = 1
    write_sdpa(path, *problem)
    lines = path.read_text().splitlines(keepends=True)
    text = "".join(lines[:4] + [x for x in lines[4:] if int(x.split()[0]) < len(problem[2])])
    with pytest.raises(ValueError, match=r", line \d+: "):
        read(path, text[: data.draw(st.integers(0, len(text)))])


@given(
    start=st.integers(0, len(CLEAN)),
    length=st.integers(0, 4),
    junk=st.binary(max_size=4) | st.text("019 ,.-e\n{=*", max_size=4).map(str.encode),
)
def test_damage_gives_a_sound_problem_or_a_refusal(start, length, junk, path):
    try:
        C, A, b, cones = read(
            path, CLEAN[:start].encode() + junk + CLEAN[start + length :].encode()
        )
    except ValueError as error:
        assert str(error).startswith(str(path))
    else:
        assert [M.shape for M in A] == [(len(b), *cone.shape) for cone in cones]
        assert all(np.isfinite(M).all() and np.array_equal(M, M.T) for M in C)


def test_the_symmetric_part_of_one_matrix_is_written(path):
    write_sdpa(path, [[1, 4], [0, 1]], np.eye(2, dtype=np.float32)[None], [1])
    assert_same(read_sdpa(path), ([[[1, 2], [2, 1]]], [[np.eye(2)]], [1], [PSD(2)]))


EYE = np.eye(2)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        ((1j * EYE, [EYE], [1]), "C is complex"),
        ((EYE, [EYE], [np.nan]), "b has a NaN"),
        (([EYE, EYE], [EYE], [1]), "one problem"),
        ((EYE, [EYE], [[1], [2]]), "one problem"),
        ((EYE, [EYE, EYE], [1]), "A must have shape"),
        ((EYE, np.zeros((0, 2, 2)), []), "m ≥ 1"),
        ((EYE, [EYE], [1], Hermitian(2)), "only PSD and Nonnegative"),
        (([1, 1], [[1, 1]], [1], SecondOrder(2)), "only PSD and Nonnegative"),
        (([[1]], [[[1]]], [1], [Free(1)]), "only PSD and Nonnegative"),
        (([EYE], [[EYE]], [1], [PSD(2), PSD(2)]), "2 blocks"),
    ],
)
def test_what_the_format_cannot_hold_is_refused(problem, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        write_sdpa(tmp_path / "out.dat-s", *problem)
    assert not os.listdir(tmp_path)


def test_a_failure_halfway_leaves_the_old_file(tmp_path, monkeypatch):
    (path := tmp_path / "out.dat-s").write_text("old")
    monkeypatch.setattr(limits, "MAX_TEXT_BYTES", 20)
    with pytest.raises(ValueError, match="too large"):
        write_sdpa(path, EYE, [EYE], [1])
    assert path.read_text() == "old" and os.listdir(tmp_path) == [path.name]


def test_writing_keeps_links_and_permissions(tmp_path):
    (target := tmp_path / "target").touch(0o600)
    (link := tmp_path / "link").symlink_to(target)
    write_sdpa(link, EYE, [EYE], [1])
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    assert read_sdpa(target).cones == (PSD(2),)
