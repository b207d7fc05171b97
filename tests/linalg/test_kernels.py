"""The CPU's kernels and the cones' shortcuts, against NumPy, on both sides of each size limit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.generators.families import symmetric
from jaxnt import PSD, Nonnegative
from jaxnt._api.problem import Layout
from jaxnt._cones.nonnegative import HalfLine
from jaxnt._cones.psd import RealMatrices
from jaxnt._cones.space import Frame, Group, Space
from jaxnt._kkt.problem import ScaledConstraints
from jaxnt._linalg.summands import summed
from jaxnt._runtime.plan import CPU_KERNELS

from ..problems import assert_close


def run(kernel, *matrices):
    """A kernel on matrices whose batch axis is the first."""
    found = jax.jit(kernel)(*(np.moveaxis(M, 0, -1) for M in matrices))
    return jax.tree.map(lambda x: np.moveaxis(x, -1, 0), found)


def normal(rng, shape, complex_):
    real, imaginary = rng.normal(size=(2, *shape))
    return real + 1j * imaginary if complex_ else real


@pytest.mark.parametrize(
    "n, tile, complex_", [(14, 8, 0), (15, 8, 1), (24, 16, 0), (33, 8, 1), (55, 8, 0), (55, 1, 0)]
)
def test_factors(n, tile, complex_, rng):
    columns = normal(rng, (tile, 2 * n + 1, n), complex_)
    M = columns.mT.conj() @ columns
    assert_close(run(CPU_KERNELS.gram, columns), M, 1e-12)
    L = np.linalg.cholesky(M)
    assert_close(run(CPU_KERNELS.cholesky, M), L, 1e-12)
    assert_close(run(CPU_KERNELS.inverse_cholesky, M), np.linalg.inv(L), 1e-12)
    assert np.isnan(run(CPU_KERNELS.cholesky, M - 1.01 * M[:, :1, :1] * np.eye(n))[:, -1, -1]).all()


def test_product_in_stages(rng):
    a, b = rng.normal(size=(2, 32, 23, 23))
    assert_close(run(CPU_KERNELS.matmul, a, b), a @ b, 1e-12)


@pytest.mark.parametrize(
    "n, tile, accuracy, complex_",
    [(1, 8, 1e-10, 0), (7, 8, 1e-10, 0), (4, 8, 1e-10, 1), (33, 1, 1e-3, 0)],
)
def test_singular_vectors(n, tile, accuracy, complex_, rng):
    B = normal(rng, (tile, n, n), complex_)
    U, values = run(lambda B: CPU_KERNELS.left_singular(B, accuracy), B)
    assert_close(U * values[:, None] ** 2 @ U.mT.conj(), B @ B.mT.conj(), accuracy)
    assert abs(U.mT.conj() @ U - np.eye(n)).max() <= accuracy


@pytest.mark.parametrize("n", [1, 10, 74, 200])
def test_step_bound_is_safe_and_tight(n, rng):
    def with_eigenvalues(values):
        Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
        return Q * values @ Q.T

    half = -1.0 * (np.arange(n) < n / 2)
    spectra = [half, -np.ones(n), -3 * np.eye(n)[0], half + 0.1 * rng.normal(size=n)]
    first = np.array([*map(with_eigenvalues, spectra), 1e9 * symmetric(rng.normal(size=(n, n)))])
    pair = np.stack([first, -np.eye(n) - first], -1)
    space, frame = Space((Group(RealMatrices(n), 1),), CPU_KERNELS), Frame((None,), None)
    bound = run(lambda x: space.depth(frame, space.pack(x), 2), pair.reshape(len(pair), n * n, 2))
    exact = -np.linalg.eigvalsh(np.moveaxis(pair, -1, 1)).min((1, 2))
    assert (bound >= exact * (1 - 1e-5)).all() and (bound <= 1.03 * exact).all()
    # As near a solution: each point has the eigenvalues 0 and −1.
    assert bound[0] <= 1 + 1e-4


@pytest.mark.parametrize("width", [1, 2])
def test_sparse_schur_matrix(width, rng):
    n, blocks, m, tile = 6, 2, 9, 8
    A = np.zeros((m, blocks, n, n))
    for entries in A[1:].reshape(-1, n * n):
        entries[rng.integers(n * n, size=width)] = rng.normal(size=width)
    A, a = symmetric(A), rng.normal(size=(m, 3))
    G, g = rng.normal(size=(tile, blocks, n, n)), rng.uniform(1, 2, (tile, 3))
    d, rows = rng.uniform(1, 2, (tile, blocks, n)), rng.uniform(1, 2, (tile, m))
    space = Space((Group(RealMatrices(n), blocks, width), Group(HalfLine(1), 3)), CPU_KERNELS)

    def schur(G, g, scales, rows):
        packed = space.pack(jnp.hstack([A.reshape(m, -1), a]).T[..., None])
        columns = space.pack(scales) / space.pack(jnp.ones((len(scales), 1)))
        constraints = ScaledConstraints(space, packed, space.support(packed), None, columns, rows)
        return summed(CPU_KERNELS, constraints.schur(Frame((G, g[None]), g))[1], 0 * rows)

    scales = np.hstack([(d[..., None] * d[:, :, None]).reshape(tile, -1), np.full((tile, 3), 2)])
    DG = (d[..., None] * G)[:, None]
    framed = np.concatenate([(DG.mT @ A @ DG).reshape(tile, m, -1), 2 * g[:, None] * a], -1)
    framed *= rows[..., None]
    assert_close(run(schur, np.moveaxis(G, 1, -1), g, scales, rows), framed @ framed.mT, 1e-10)


@pytest.mark.parametrize("own", [1, 8])
def test_gram_of_constraints_that_reach_few_blocks(own, rng):
    m, lines, tile = 40, 20, 8
    a = rng.normal(size=(m, lines)) * (rng.permuted(np.tile(np.arange(lines), (m, 1)), axis=1) < 2)
    a[0], a[1, a[1].argmax()] = 0, 0
    A = np.hstack([rng.normal(size=(m, 4)), a])
    groups = Layout((PSD(2), Nonnegative(lines))).groups(A)
    assert [group.reach for group in groups] == [None, 2]
    space = Space(groups, CPU_KERNELS)
    packed = space.pack(jnp.asarray(A).T[..., None])
    framed = packed * rng.normal(size=(space.dim, 1, tile))
    support, none = space.support(jnp.tile(packed, own)), np.zeros((m, tile))
    found = jax.jit(lambda x: summed(CPU_KERNELS, space.gram(x, support), none))(framed)
    assert_close(found, np.einsum("kit,kjt->ijt", framed, framed), 1e-12)
