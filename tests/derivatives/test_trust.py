"""Gradients of ill-conditioned problems are right, and the rest are bounded or missing."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnt
from experiments.fallbacks import counting
from experiments.generators import families
from experiments.stress import parse_cones
from experiments.stress_gradients import cases, suite

from ..problems import MATRIX, MATRIX_ROWS, assert_close, dense, eigenvector, relative_errors


def close_eigenvalues(rng, gaps, n=5):
    """C whose two least eigenvalues are `gaps` apart, and the gradient of ⟨W, X⟩ with its W."""
    Q, W = np.linalg.qr(rng.normal(size=(len(gaps), n, n)))[0], rng.normal(size=(n, n))
    rest = np.tile(np.linspace(1, 3, n - 2), (len(gaps), 1))
    values, W = np.c_[0 * gaps, gaps, rest], families.symmetric(W)
    v, others = Q[..., 0], Q[..., 1:]
    moved = -2 * np.matvec(others / values[:, None, 1:] @ others.mT, v @ W)
    return Q * values[:, None] @ Q.mT, W, families.symmetric(moved[:, :, None] * v[:, None])


@pytest.mark.parametrize("seed", range(4))
def test_a_small_gap_is_resolved(seed):
    # Near 1e-9, about one problem in a hundred ends with x above s along the second eigenvector.
    gaps = np.r_[np.logspace(-9, -8.5, 32), np.logspace(-8, -1, 32)]
    (C, W, right), (_, A, b) = close_eigenvalues(np.random.default_rng(seed), gaps), eigenvector()
    found = jax.grad(lambda C: (jaxnt.solve(C, A, b).X * W).sum())(C)
    # Rounding C turns the eigenvectors by some roundings over the gap. That moves the true gradient
    # by as much of ‖W‖ over the gap, even where W happens to make the gradient itself far smaller.
    errors = np.linalg.norm(found - right, axis=(1, 2)) / (np.linalg.norm(W) / gaps)
    assert (errors <= 1e-8 + 100 * np.finfo(float).eps / gaps).all()
    residual = jaxnt.derivative_residual(jaxnt.solve(C, A, b), C, A, b, dC=W)
    assert residual[gaps >= 1e-7].max() <= 1e-6


def test_a_small_gap_in_a_large_block_is_not_taken_for_a_tie(rng):
    """The solution's error turns X so far that a straight move would close the gap."""
    n, gaps = 24, np.r_[np.linspace(1.8e-10, 2.5e-10, 32), np.logspace(-8, -7, 16)]
    (C, W, right), A = close_eigenvalues(rng, gaps, n), np.eye(n)[None]
    found = jax.vmap(jax.grad(lambda C: (jaxnt.solve(C, A, np.ones(1)).X * W).sum()))(C)
    errors = relative_errors(found, right)
    # The narrowest gaps leave about three digits, so their gradients may be missing.
    assert not (errors > 1e-2).any() and (errors[gaps >= 1e-8] <= 1e-3).mean() > 0.75


def test_a_barely_seen_direction_does_not_throw_the_solution_off_its_face():
    """Planted problems with eigenvalues of 1e-6, whose systems have a singular value near 1e-9.

    About one in ten thousand of the kind "spread to 1e-6" is like these. A full Newton step takes
    them to a weakly active constraint. Their references are from extended precision.
    """
    cones = parse_cones(["Exponential 3", "Power 0.2 0.5", "PSD 2", "Nonnegative 2", "Free 1"])
    c, a, b, W, w, *right = np.load(Path(__file__).with_name("thin_faces.npz")).values()
    _, found = cases.ThroughSolve(cones).gradients([c, a, b], [W, w])
    # Each is at the edge of what float64 determines, so other roundings may lose one.
    assert (cases.relative_error(found, right) <= cases.WRONG).sum() >= len(c) - 1


def test_a_gap_that_rounding_blurs_is_flagged(rng):
    gaps, (_, A, b) = np.logspace(-17, -9, 256), eigenvector()
    C, W, right = close_eigenvalues(rng, gaps)
    found = jax.vmap(jax.grad(lambda C: (jaxnt.solve(C, A, b).X * W).sum()))(C)
    residual = jaxnt.derivative_residual(jaxnt.solve(C, A, b), C, A, b, dC=W)
    wrong = ~(relative_errors(found, right) <= 1e-3)
    assert wrong.any() and (residual[wrong] > 1e-6).all()
    # Where rounding has left nothing of the gap, the eigenvector is held still within its plane.
    assert abs(found[gaps < 1e-15]).max() < 10 * np.linalg.norm(W)


def test_a_point_that_is_not_the_solution_is_flagged(rng):
    C, A, b = eigenvector()
    stale = jaxnt.solve(C + 0.01 * rng.normal(size=C.shape), A, b)
    assert jaxnt.derivative_residual(stale, C, A, b).min() > 1e-6


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_lipschitz_bound_in_the_units_of_pixels(dtype, rng):
    """The gradient of x must be that of the objective, which needs no linear system."""
    inputs, hidden = 4, 5
    first = (255 * rng.normal(size=(16, hidden, inputs))).astype(dtype)
    second, n = rng.normal(size=(2, hidden)), inputs + hidden
    F0 = np.pad(-second.T @ second, (inputs, 0)).astype(dtype)
    axes = np.eye(n, dtype=dtype)[inputs:]

    def bound(first):
        coupling = (
            axes[:, :, None] * (axes - jnp.pad(first, [(0, 0), (0, 0), (0, hidden)]))[:, :, None]
        )
        own = jnp.broadcast_to(np.diag(np.arange(n) < inputs).astype(dtype), (16, 1, n, n))
        F = jnp.concatenate([own, coupling + coupling.mT], 1)
        return jaxnt.solve_lmi(np.eye(1 + hidden, dtype=dtype)[0], F0, F)

    found = jax.grad(lambda W: bound(W).x[:, 0].sum())(first)
    right = jax.grad(lambda W: bound(W).objective.sum())(first)
    assert relative_errors(found, right).max() <= 1e-4


def test_an_h_infinity_norm_whose_first_optimum_barely_meets_the_tolerance():
    """For about one in six of these roundings of one plant, the method stalls just below `tol`."""
    case = suite.make(suite.Config(1, 128, [], []), "H-infinity")[0]
    A, B, C = (part[117] for part in case.data)
    found = case.way.layer.solve(A, B * (1 + 2e-16 * np.arange(32))[:, None, None], C)
    assert (found.status == jaxnt.Status.OPTIMAL).all()


def test_a_loose_tolerance_still_gives_the_gradient(rng):
    (C, W, right), (_, A, b) = close_eigenvalues(rng, np.logspace(-6, -1, 16)), eigenvector()
    found = jax.grad(lambda C: (jaxnt.solve(C, A, b, tol=1e-2).X * W).sum())(C)
    assert relative_errors(found, right).max() <= 1e-6


def test_an_lmi_has_a_residual_too():
    C, F, c = eigenvector()
    C[0] = np.diag([1.0, 1, 2, 3, 4])
    found, direction = jaxnt.solve_lmi(c, C, F), np.diag([1.0, 0, 0, 0, 0])
    # x is −λ_min(C). It does not depend on c, but it has a kink in C where λ_min is double.
    assert jaxnt.derivative_residual(found, c, C, F)[1:].max() <= 1e-10
    residual = jaxnt.derivative_residual(found, c, C, F, dC=direction)
    assert residual[0] > 1e-3 and residual[1:].max() <= 1e-10
    with pytest.raises(ValueError, match="P is for an LMISolution"):
        jaxnt.derivative_residual(jaxnt.solve(C, F, c), C, F, c, P=np.eye(1))


def test_a_nan_cotangent_is_not_hidden():
    C, A, b = eigenvector()
    _, pullback = jax.vjp(lambda C: jaxnt.solve(C, A, b).X, C)
    (found,) = pullback(np.where(np.arange(len(C))[:, None, None] == 2, np.nan, C))
    assert np.isnan(found).any((1, 2)).nonzero()[0].tolist() == [2]


@pytest.mark.parametrize(
    "kind", ["spread to 1e-5", "nearly dependent rows", "redundant and spread"]
)
def test_planted_problems(kind, rng):
    verdicts = suite.examine(suite.PLANTED[kind](rng, 100, MATRIX, MATRIX_ROWS))
    assert verdicts.has_derivative.sum() >= 90
    assert not (verdicts.wrong | verdicts.missing | verdicts.unsolved).any()
    assert verdicts.flagged.sum() <= 2


def test_hard_problems_leave_their_neighbours_alone(rng):
    (hard, W, _), (C, A, b) = close_eigenvalues(rng, np.full(4, 1e-8)), eigenvector(40)

    def answers(C):
        X, pullback = jax.vjp(lambda C: jaxnt.solve(C, A, b).X, C)
        return X, *pullback(W + 0 * X)

    mixed = answers(np.concatenate([hard[:2], C, hard[2:]]))
    assert_close([x[2:-2] for x in mixed], answers(C), 0)
    assert_close([x[:2] for x in mixed], [x[:2] for x in answers(np.tile(hard, (4, 1, 1)))], 0)


@pytest.mark.parametrize("single", [False, True], ids=["float64", "float32"])
@pytest.mark.parametrize(
    "kind",
    [
        "tiny weight",
        "zero weight",
        "spectral norm",
        "inverse",
        "unweighted graph",
        pytest.param("long horizon", marks=pytest.mark.thorough),
    ],
)
def test_models_with_known_gradients(kind, single, rng):
    case = suite.MODELS[kind](rng, 32)
    found = suite.examine(case.in_float32() if single else case).counts()
    assert found["wrong"] == found["NaN"] == found["of which huge or NaN"] == 0
    assert found["right"] >= len(case.has_derivative) / 2


@pytest.mark.parametrize("n", [8, 24])
def test_a_large_face_of_optima_needs_no_fallback(n, rng):
    # The least eigenvalue has a space of n − 2 dimensions, in which any state is optimal.
    G, A, b = rng.normal(size=(16, n, 2)), np.eye(n)[None], np.ones(1)
    with counting() as counts:
        gradient = jax.grad(lambda C: (jaxnt.solve(C, A, b).X * (G @ G.mT)).sum())(G @ G.mT)
    assert counts.forward == counts.backward == 0 and abs(gradient).max() <= 1e-8


def test_easy_problems_need_no_fallback():
    C, A, b = dense(256)
    with counting() as counts:
        jax.grad(lambda C: jaxnt.solve(C, A, b).X[:, 0, 1].sum())(C)
    assert counts.forward + counts.backward <= 0.02 * len(C)
