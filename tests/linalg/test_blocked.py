"""Sums that are formed and factored a block at a time, against NumPy."""

import jax
import numpy as np
import pytest

from jaxnt._cones.psd import ComplexMatrices, RealMatrices
from jaxnt._cones.terms import Formula, Terms
from jaxnt._linalg.dispatch import on_numpy
from jaxnt._linalg.kernels import STOCK
from jaxnt._linalg.summands import Gram, Known, Scattered, factored
from jaxnt._presolve.dependence import Dependence
from jaxnt._runtime.plan import CPU_KERNELS

from ..problems import assert_close

TILE = 8


def times(M, x):
    return np.einsum("ijt,j...t->i...t", M, x)


def solved(summands, diagonal, r):
    assert CPU_KERNELS.in_blocks(*diagonal.shape)
    return jax.jit(lambda r: factored(CPU_KERNELS, summands(), diagonal).solve(r))(r)


@pytest.mark.parametrize("m, rows, sides", [(21, 3, ()), (23, 14, (2,)), (50, 17, ())])
def test_every_kind_of_summand(m, rows, sides, rng):
    added, removed = rng.normal(size=(2, rows, m, TILE))
    root, weight = rng.normal(size=(m, m)), rng.uniform(1, 2, TILE)
    numbers, values = rng.integers(-1, 5, (m, m)), rng.normal(size=(5, TILE))
    numbers, diagonal = np.minimum(numbers, numbers.T), rng.uniform(5 * m, 6 * m, (m, TILE))
    shared, x = (root @ root.T)[..., None], rng.normal(size=(m, *sides, TILE))
    M = shared * weight + np.where(numbers[..., None] < 0, 0, values[numbers])
    M += np.einsum("kit,kjt->ijt", np.r_[added, removed], np.r_[added, -removed])
    M += np.eye(m)[..., None] * diagonal
    parts = [Gram(added), Gram(removed, -1), Known(shared, weight), Scattered(values, numbers)]
    assert_close(solved(lambda: parts, diagonal, times(M, x)), x, 1e-11)


def test_ill_conditioned_and_indefinite_matrices(rng):
    m = 40
    Q, x = np.linalg.qr(rng.normal(size=(TILE, m, m)))[0], rng.normal(size=(m, TILE))
    M = np.moveaxis(Q * np.where(np.arange(m) < 17, 1, 1e-12) @ Q.mT, 0, -1)
    M[-1, -1, 0] = -1
    found = solved(lambda: [Known(M)], np.zeros((m, TILE)), times(M, x))
    assert np.isnan(found[:, 0]).all()
    assert abs(times(M, found - x))[:, 1:].max() < 1e-12 and abs(found - x)[:, 1:].max() < 0.1


@pytest.mark.parametrize("kind", [RealMatrices(6), ComplexMatrices(5)])
def test_the_formula_for_terms(kind, rng):
    m, n = 24, kind.size
    A = rng.normal(size=(kind.dim, m)) * (rng.uniform(size=(kind.dim, m)) < np.linspace(0, 0.3, m))
    G = rng.normal(size=(2, TILE, n, n))
    G = G + 1j * rng.normal(size=G.shape) if isinstance(kind, ComplexMatrices) else G
    U, V = G @ G.mT.conj()
    with on_numpy():
        matrices = kind.unflatten(kind.unpack(A).T)
    M = 2 * np.einsum("kab,tbc,lcd,tda->klt", matrices, U, matrices, V, optimize=True).real
    terms, x = Terms.build(kind, A != 0), rng.normal(size=(m, TILE))
    U, V = (np.moveaxis(W, 0, -1) for W in (U, V))

    def summands():
        coefficients = terms.coefficients(lambda *place: jax.numpy.asarray(A[place][..., None]))
        return [Formula(terms, coefficients, [(U, V), (V, U)])]

    assert_close(solved(summands, np.ones((m, TILE)), times(M, x) + x), x, 1e-9)


def test_dependent_constraints_among_independent_ones(rng):
    m, pattern = 22, np.r_[np.ones((30, 22), bool), np.eye(22, dtype=bool)[:5]]
    A = rng.normal(size=(*pattern.shape, TILE)) * pattern[..., None]
    A[:, 9, 0], A[:, 10, 1] = A[:, 7, 0] - A[:, 8, 0], 0
    A /= np.maximum(np.linalg.norm(A, axis=0), 1e-300)
    R = rng.normal(size=(len(A), TILE))

    def fit(kernels, rows):
        found = Dependence.find(kernels, rows, 1e-12)
        return found.picked, found.solve(np.einsum("kit,kt->it", A, R) * found.picked)

    picked, y = jax.jit(lambda A: fit(CPU_KERNELS, A))(A)
    assert list(picked.sum(0)) == [m - 1, m - 1] + [m] * (TILE - 2)
    with on_numpy():
        assert_close(times(A, y), times(A, fit(STOCK, A)[1]), 1e-10)
