import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxnt
from jaxnt import PSD, AdaptiveNT, FullNT, Nonnegative, Status

from ..problems import dense

C, A, b = dense()


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"C": C[..., :3]}, r"C must have shape \[..., n, n\].*got \(16, 4, 3\)"),
        ({"A": A[:, :3, :3]}, r"A must have shape \[..., 4, 4, 4\].*got \(4, 3, 3\)"),
        ({"b": b[:, :3]}, r"A must have shape \[..., 3, 4, 4\].*b of shape \(16, 3\)"),
        ({"b": b[:5]}, r"broadcast.*b \(5,\), C \(16,\)"),
        ({"b": 1.0}, "b must have shape .* got a scalar"),
        ({"b": 1j * b}, "b must be real, got complex128"),
        ({"C": [[1, 2], [3]]}, "C must be an array of numbers, got a ragged list"),
        ({"C": "text"}, "C must be an array of numbers, got str"),
        ({"C": None}, "C must be an array of numbers, got NoneType"),
        ({"cones": [4]}, r"cones must be a cone .* got \[4\]"),
        ({"cones": [PSD(4), Nonnegative(1)]}, "C must be a list or tuple of 2 blocks"),
        ({"sense": "<"}, "sense must be .* got '<'"),
        ({"sense": ["<="]}, "sense must be .* a list of 4"),
        ({"method": "full"}, "method must be .* got 'full'"),
        ({"method": FullNT}, "method must be .* got <class"),
        ({"tol": 0}, "tol must be a positive number, got 0"),
        ({"tol": np.nan}, "tol must be a positive number, got nan"),
        ({"max_steps": 2.5}, "max_steps must be a positive integer, got 2.5"),
        ({"smoothing": -1.0}, "smoothing must be a positive number.*got -1.0"),
        ({"smoothing": np.ones(3)}, r"broadcast.*smoothing \(3,\)"),
        ({"warm_start": C}, "warm_start must be a Solution or None, got ndarray"),
        ({"throw": "yes"}, "throw must be True or False, got 'yes'"),
    ],
)
def test_wrong_arguments_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxnt.solve(**({"C": C, "A": A, "b": b} | changes))


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: FullNT(p=2), r"p must be a number in \[0, 1\], got 2"),
        (lambda: FullNT(theta=1), r"theta must be a number in \(0, 1\)"),
        (lambda: FullNT(zeta=-1), "zeta must be a positive number"),
        (lambda: AdaptiveNT(tau=0), "tau must be"),
        (lambda: AdaptiveNT(theta=0.1), "theta"),
        (lambda: PSD(0), "PSD: size must be at least 1, got 0"),
        (lambda: jax.jit(lambda tol: jaxnt.solve(C, A, b, tol=tol))(1e-6), "tol .* traced"),
    ],
)
def test_wrong_options_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_throw_names_the_status_and_the_problem():
    with pytest.raises(RuntimeError, match=r"INVALID_INPUT.*problem \[3\]; 1 of 16"):
        jaxnt.solve(C, A, np.where(np.arange(16)[:, None] == 3, np.nan, b), throw=True)


def test_throw_under_jit():
    solve = jax.jit(lambda b: jaxnt.solve([1.0], [[1.0]], b, Nonnegative(1), throw=True).X)
    np.testing.assert_allclose(solve(np.array([2.0])), [2])
    with pytest.raises(Exception, match="PRIMAL_INFEASIBLE"):
        solve(np.array([-2.0])).block_until_ready()


def test_every_status_has_its_own_message():
    assert len({status.message for status in Status}) == len(Status)


def test_import_is_silent_and_changes_no_setting():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxnt\n"
        "assert all(jax.config.values[key] == value for key, value in before.items())\n"
        "assert 'cvxpy' not in sys.modules"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert not result.stdout and not result.stderr


@pytest.mark.parametrize("m, n, blocks", [(100_000, 100_000, 1), (10_000, 1000, 30)])
def test_sparse_data_is_refused_before_it_is_made_dense(m, n, blocks):
    data = [np.ones(n)] * blocks, [scipy.sparse.eye_array(m, n)] * blocks, np.ones(m)
    tracemalloc.start()
    with pytest.raises(ValueError, match=f"too large: m = {m:,} .* N = {n * blocks:,} "):
        jaxnt.solve(*data, [jaxnt.Nonnegative(n)] * blocks)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < m * n


@pytest.mark.parametrize("sense", ["==", "<="])
def test_too_many_rows_are_refused_with_their_sizes(sense):
    A, b = np.ones((20_000, 3, 3)), np.ones(20_000)
    tracemalloc.start()
    with pytest.raises(ValueError, match="too large: m = 20,000 .* the limit is 268,435,456"):
        jaxnt.solve(np.eye(3), A, b, sense=sense)
    with pytest.raises(ValueError, match="too large: m = 20,000 constraints on N = 9 entries"):
        jaxnt.solve_lmi(b, np.eye(3), A)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 10 * A.nbytes
