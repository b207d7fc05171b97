"""`find_constraints` on sets whose quadratic equalities can be counted."""

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxnt
from jaxnt.nn import find_constraints


def lifted(x):
    return np.concatenate([x.reshape(len(x), -1), np.ones((len(x), 1))], 1)


def rotations(rng, count):
    return lifted(Rotation.from_quat(rng.normal(size=(count, 4))).as_matrix())


def residual(A, z):
    return abs(np.einsum("kij,si,sj->ks", A, z, z)).max()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("count", [55, 300])
def test_rotations_have_twenty_sparse_constraints(rng, count, dtype):
    A = find_constraints(rotations(rng, count).astype(dtype))
    assert A.shape == (20, 10, 10) and A.dtype == dtype and (A.mT == A).all()
    assert np.linalg.matrix_rank(A.reshape(20, -1)) == 20
    assert residual(A, rotations(rng, 100)) < 1e-14
    assert np.count_nonzero(A, (1, 2)).max() <= 6


def test_they_make_a_rotation_relaxation_tight(rng):
    A, M = find_constraints(rotations(rng, 100)), rng.normal(size=(3, 3))
    C, corner = np.zeros((10, 10)), np.diag(np.arange(10) == 9)[None]
    C[9, :9] = -M.ravel()
    with jaxnt.execution("numpy"):
        X = jaxnt.solve(C, np.concatenate([A, corner]), np.arange(21) == 20).X
    U, _, V = np.linalg.svd(M)
    np.testing.assert_allclose(
        X[9, :9], ((U * [1, 1, np.linalg.det(U @ V)]) @ V).ravel(), atol=1e-7
    )


def test_units_do_not_matter(rng):
    units = 10 ** rng.uniform(-6, 6, 10)
    A = find_constraints(rotations(rng, 100) * units) * units * units[:, None]
    assert len(A) == 20
    assert residual(A / abs(A).max((1, 2), keepdims=True), rotations(rng, 50)) < 1e-11


def test_counts_on_other_sets(rng):
    x = rng.normal(size=(200, 3))
    assert find_constraints(lifted(x)).shape == (0, 4, 4)
    assert len(find_constraints(lifted(x / np.linalg.norm(x, axis=1)[:, None]))) == 1
    assert len(find_constraints(lifted(np.sign(x)).astype(int))) == 3
    assert len(find_constraints(lifted(x * [1, 1, 0]))) == 4
    assert len(find_constraints(x[:, :1] ** np.arange(4))) == 3  # the twisted cubic


def test_too_few_samples(rng):
    with pytest.raises(ValueError, match="too few samples.*at least 55"):
        find_constraints(rotations(rng, 30))
    with pytest.raises(ValueError, match="too few samples"):
        find_constraints(rotations(rng, 20)[np.minimum(np.arange(100), 19)])


@pytest.mark.parametrize("noise", [1e-5, 1e-4, 1e-3])
def test_noise_leaves_no_gap(rng, noise):
    with pytest.raises(ValueError, match="no clear gap"):
        find_constraints(rotations(rng, 200) + noise * rng.normal(size=(200, 10)))


def test_a_small_patch_gives_no_false_constraint(rng):
    with pytest.raises(ValueError, match="no clear gap"):
        find_constraints(lifted(1 + 1e-4 * rng.normal(size=(100, 2))))


def test_bad_input():
    for samples, message in [(np.ones(5), "shape"), (np.full((5, 2), np.nan), "finite")]:
        with pytest.raises(ValueError, match=message):
            find_constraints(samples)
    with pytest.raises(TypeError, match="traced"):
        jax.jit(find_constraints)(np.ones((5, 2)))
