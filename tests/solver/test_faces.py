"""Problems with no interior point, whose data shows the face on which they lie."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnt
from experiments import stress_hard
from experiments.generators import hard
from jaxnt import Status
from jaxnt.cvxpy import Layer, Solver

from ..problems import error

FACES = [kind for kind in hard.KINDS if kind not in ("spectral norm", "unstable plant")]
UNITS = np.eye(9).reshape(3, 3, 3, 3)


@pytest.mark.thorough
@pytest.mark.parametrize("precision", stress_hard.TOLERANCES)
@pytest.mark.parametrize("kind", FACES)
def test_answers_and_gradients_match_closed_forms(kind, precision, rng):
    """The ranks differ within a batch, and the gradients turn the faces."""
    status, *errors = stress_hard.examine(hard.KINDS[kind](rng, 4), precision)
    assert (status == Status.OPTIMAL).all()
    np.testing.assert_array_less(np.max(errors, 1), stress_hard.TOLERANCES[precision])


@pytest.mark.parametrize("coupling", [0, 1])
def test_the_dual_is_as_near_its_cone_as_it_can_be(coupling, rng):
    """X₀₀ = 0. The dual is attained unless the cost couples that row to the others."""
    C = rng.normal(size=(4, 3, 3))
    C[:, 0, 1:] *= coupling
    C[:, 1:, 0] *= coupling
    C, A, b = C + C.mT, np.stack([UNITS[0, 0], np.eye(3)]), np.tile([0.0, 1], (4, 1))
    found = jaxnt.solve(C, A, b)
    assert (found.status == Status.OPTIMAL).all()
    least = np.linalg.eigvalsh(C[:, 1:, 1:])[:, 0]
    np.testing.assert_allclose(found.primal_objective, least, atol=1e-12)
    assert (error((C, A, b), found) < (1e-7 if coupling else 1e-8)).all()
    assert (abs(found.y).max(1) > 1e4).all() == bool(coupling)

    # The slope across the face is infinite, and its substitute is of ordinary size.
    slopes = jax.grad(lambda b: jaxnt.solve(C, A, b).primal_objective.sum())(b)
    np.testing.assert_allclose(slopes[:, 1], least, atol=1e-6)
    assert abs(slopes).max() < 1e3


def test_smoothing_counts_only_the_eigenvalues_of_the_face(rng):
    """With X₀₀ = 0 and X₁₁ = 1, X₂₂ = x minimises cx − μ log x."""
    c, A, b = rng.uniform(1, 2), np.stack([UNITS[0, 0], UNITS[1, 1]]), np.array([0.0, 1])

    def solved(mu):
        found = jaxnt.solve(c * UNITS[2, 2] + UNITS[0, 1], A, b, smoothing=mu)
        return jnp.stack([found.X[2, 2], found.primal_objective, found.dual_objective])

    np.testing.assert_allclose(
        jax.jvp(solved, (0.1,), (1.0,)), np.outer([0.1, 1], [1 / c, 1, -1]), 1e-6
    )


def test_an_inequality_with_a_semidefinite_matrix_shows_a_face(rng):
    v, C = rng.normal(size=3), rng.normal(size=(3, 3))
    found = jaxnt.solve(C, np.stack([np.outer(v, v), np.eye(3)]), [0.0, 1], sense=["<=", "=="])
    others = np.linalg.svd(v[None])[2][1:]
    least = np.linalg.eigvalsh(others @ (C + C.T) @ others.T / 2)[0]
    assert found.status == Status.OPTIMAL
    np.testing.assert_allclose(found.primal_objective, least, atol=1e-12)


def test_a_face_is_found_in_a_model_with_many_inequalities(rng):
    """They send it to the solver as an LMI, in which no matrix is the constraint's own."""
    X, V, C = cp.Variable((4, 4), PSD=True), rng.normal(size=(4, 2)), rng.normal(size=(4, 4))
    constraints = [cp.trace(X) == 1, cp.trace(V @ V.T @ X) == 0, X <= 2, X >= -2]
    problem = cp.Problem(cp.Minimize(cp.trace((C + C.T) @ X)), constraints)
    others = np.linalg.svd(V.T)[2][2:]
    least = np.linalg.eigvalsh(others @ (C + C.T) @ others.T)[0]
    np.testing.assert_allclose(problem.solve(solver=Solver()), least, atol=1e-11)


def test_forward_and_reverse_mode_agree_as_the_face_turns(rng):
    problem = hard.fidelity_standard(rng, 2)

    def answer(F, G):
        return problem.solved(F, G)[2]

    forward, right = (jax.jacfwd(f, 1)(*problem.data) for f in (answer, problem.exact))
    np.testing.assert_allclose(forward, right, atol=1e-8)


@pytest.mark.parametrize("noise", [[[-1, 0], [0, 0]], [[1, 0], [0, -1]], [[1, 2], [2, 1]]])
def test_a_basis_state_with_rounding_for_its_zeros_is_feasible(noise):
    F = np.eye(36, dtype=np.float32).reshape(6, 6, 6, 6)[:3, 3:].reshape(9, 6, 6)
    F0 = np.diag(np.float32([0.5, 0.3, 0.2, 1, 0, 0]))
    F0[4:, 4:] = 1e-8 * np.array(noise)
    found = jaxnt.solve_lmi(-np.eye(3, dtype=np.float32).ravel(), F0, F + F.mT)
    assert found.status == Status.OPTIMAL
    np.testing.assert_allclose(-found.objective, 0.5**0.5, atol=3e-4)


def test_a_face_that_is_shown_in_two_ways_turns_once(rng):
    """Only a pure submatrix ψψᵀ is fixed, so the least X₂₂ − 2aᵀX₀₂ is −(aᵀψ)²."""
    a, A = rng.normal(size=2), UNITS[[0, 0, 1], [0, 1, 1]]
    C = UNITS[2, 2] - 2 * np.tensordot(a, UNITS[:2, 2], 1)

    def solved(psi):
        found = jaxnt.solve(C, A, jnp.outer(psi, psi)[[0, 0, 1], [0, 1, 1]])
        return jnp.stack([found.primal_objective, -found.X[2, 2]])

    psi = rng.uniform(0.5, 1, 2)
    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jacobian(solved)(psi), [-2 * (a @ psi) * a] * 2, atol=1e-8)


def test_second_derivatives_on_a_face_are_right_or_missing():
    """With X₀₁ = 1, t = X₀₂ minimises 2ct − μ log(1 − t²)."""
    A, mu, c = UNITS[[0, 1, 2, 0], [0, 1, 2, 1]], 0.1, jnp.array(0.05)

    def solved(c):
        return jaxnt.solve(2 * c * UNITS[0, 2], A, np.ones(4), smoothing=mu).X[0, 2]

    assert np.isnan(jax.jacfwd(jax.jacfwd(solved))(c))
    with pytest.raises(jaxnt.SolveError):
        jax.grad(jax.grad(solved))(c)


def test_a_small_eigenvalue_that_is_meant_is_kept():
    """The largest X₀₂ beside [[1, z], [z, 1]] and X₁₂ = 0 is √(1 − z²)."""
    z = 1 - np.array([1e-4, 1e-8, 0])
    A = np.stack([*(UNITS[i, i] for i in range(3)), UNITS[0, 1], UNITS[1, 2]])
    found = jaxnt.solve(-UNITS[0, 2], A, np.c_[np.ones((3, 3)), z, np.zeros(3)])
    assert (found.status == Status.OPTIMAL).all()
    np.testing.assert_allclose(found.X[:, 0, 2], np.sqrt(1 - z * z), atol=1e-7)


def test_the_variable_of_an_lmi_keeps_its_constraint():
    """Its multiplier has a face, and the infimum of x₀ with x₀x₁ ≥ 1 is not attained."""
    found = jaxnt.solve_lmi([1.0, 0], 1 - np.eye(2), np.eye(2)[:, None] * np.eye(2))
    slack = np.diag(found.x) + 1 - np.eye(2)
    assert found.status != Status.OPTIMAL or np.linalg.eigvalsh(slack)[0] > -1e-7


def test_pins_that_contradict_each_other_are_infeasible():
    X, z = cp.Variable((3, 3), PSD=True), cp.Parameter(3)
    pins = [cp.diag(X) == 1, X[0, 1] == z[0], X[0, 2] == z[1], X[1, 2] == z[2]]
    layer = Layer(cp.Problem(cp.Minimize(cp.sum(X)), pins), [z], [X])
    found = layer.solve(np.array([[1.0, 1, 1], [1, 1, -1]]), solver_args={"smoothing": 0.1})
    assert found.status.tolist() == [Status.OPTIMAL, Status.PRIMAL_INFEASIBLE]


def test_the_rounding_of_a_long_row_does_not_spoil_its_face(rng):
    """In float32, the rounding of 1e6·vvᵀ is far above `tol` beside a right side of zero."""
    v, C = np.sqrt([2, 3, 5, 7]), rng.normal(size=(8, 4, 4))
    A = np.stack([np.eye(4), 1e6 * np.outer(v, v)])
    found = jaxnt.solve(*(np.asarray(x, np.float32) for x in (C, A, [1, 0])))
    others = np.linalg.svd(v[None])[2][1:]
    least = np.linalg.eigvalsh(others @ (C + C.mT) @ others.T / 2)[:, 0]
    assert (found.status == Status.OPTIMAL).all()
    # The rounded problem has an optimum of its own, which is as far as the rounding's root.
    np.testing.assert_allclose(found.primal_objective, least, atol=3e-3)


def test_noise_in_a_small_row_does_not_hide_the_face(rng):
    """A pure state, but for noise that is far larger than the rounding of its own entries."""
    psi, rho = np.array([0.8, 0.01, 0.6]), np.diag(rng.uniform(1, 2, 3))
    sigma = np.outer(psi, psi) - 5e-15 * np.eye(3)
    F = np.eye(36).reshape(6, 6, 6, 6)[:3, 3:].reshape(9, 6, 6)
    F0 = np.block([[rho, 0 * rho], [0 * rho, sigma]])
    found = jaxnt.solve_lmi(-np.eye(3).ravel(), F0, F + F.mT, smoothing=1e-10)
    assert found.status == Status.OPTIMAL
    np.testing.assert_allclose(-found.objective, np.sqrt(psi @ rho @ psi), atol=1e-8)
