"""The decompositions that a GPU's fallback uses, against LAPACK's."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxnt._linalg import batched


def graded(rng, rows, n):
    """Batch axis first: full rank, singular values down to 1e-13, zero columns, and all zeros."""
    U, V = (np.linalg.qr(rng.normal(size=(4, k, n)))[0] for k in (rows, n))
    values = np.array([np.ones(n), np.logspace(0, -13, n), np.linspace(1, 2, n), np.zeros(n)])
    M = U * values[:, None] @ V.mT
    M[2, :, ::3] = 0
    return M


def each(function, M):
    return [np.moveaxis(np.asarray(x), -1, 0) for x in jax.jit(function)(np.moveaxis(M, 0, -1))]


@pytest.mark.parametrize("rows, n", [(5, 5), (140, 9)])
def test_qr(rows, n, rng):
    M = graded(rng, rows, n)
    Q, L = each(batched.orthogonalise, M)
    assert_allclose(Q.mT @ Q - np.eye(n), 0, atol=1e-14)
    assert_allclose(Q @ np.tril(L).mT, M, atol=1e-14)


@pytest.mark.parametrize("rows, n", [(55, 10), (33, 33), (80, 40)])
def test_svd(rows, n, rng):
    M = graded(rng, rows, n)
    U, values, V = each(batched.svd, M)
    assert_allclose(-np.sort(-values), np.linalg.svdvals(M), atol=1e-13)
    assert_allclose(U * values[:, None] @ V.mT, M, atol=1e-13)
    assert_allclose(V.mT @ V - np.eye(n), 0, atol=1e-13)
    real = values > 1e-12
    assert_allclose((U.mT @ U - np.eye(n)) * real[:, None] * real[..., None], 0, atol=1e-13)


def test_a_nan_stays_in_its_own_problem(rng):
    M = graded(rng, 40, 34)
    M[1, 0, 0] = np.nan
    _, values, _ = each(batched.svd, M)
    assert np.isnan(values[1]).any() and np.isfinite(values[[0, 2, 3]]).all()
