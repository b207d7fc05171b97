"""float32 is a format: the work, the status and the derivative are those of float64."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnt
from experiments.fallbacks import counting
from experiments.generators import families
from jaxnt import Nonnegative, Status
from jaxnt._cones.squares import Squares
from jaxnt.cvxpy import Layer

from ..problems import assert_close


def by_solve(t):
    z = t + 1j * t[::-1]
    C, A = z[:, None] * z.conj() + jnp.diag(t), np.eye(3, dtype=t.dtype)[None]
    found = jaxnt.solve(C, A, np.ones(1, t.dtype), smoothing=t[0] / 8)
    return found.X[0].imag + found.primal_objective


def by_lmi(t):
    ones, P = np.ones(3, t.dtype), t[:, None] * t + jnp.diag(t)
    return jaxnt.solve_lmi(3 * t - 2, ones, np.diag(ones), Nonnegative(3), P=P).x


def by_layer():
    x, t, M = cp.Variable(3), cp.Parameter(3), cp.Parameter((2, 3))
    rules = [x >= 0, M @ x <= t[:2], cp.sum(x) == 1]
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - t)), rules), [t, M], [x])
    return lambda t: layer(t, jnp.stack([t, t**2]))[0]


TRANSFORMS = {
    "grad": jax.grad,
    "grad of jit": lambda f: jax.grad(jax.jit(f)),
    "jit of vmap of grad": lambda f: lambda t: jax.jit(jax.vmap(jax.grad(f)))(jnp.stack([t, t])),
    "grad of scan": lambda f: jax.grad(lambda t: jax.lax.map(f, jnp.stack([t, t])).sum()),
    "checkpoint": lambda f: jax.grad(jax.checkpoint(f)),
    "hessian": lambda f: jax.jit(jax.hessian(f)),
    "reverse twice": lambda f: jax.jit(jax.jacrev(jax.grad(f))),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "entry, name",
    [
        *(("solve", name) for name in ("grad", "grad of jit")),
        *(pytest.param("solve", name, marks=pytest.mark.thorough) for name in [*TRANSFORMS][2:]),
        pytest.param("lmi", "hessian", marks=pytest.mark.thorough),
        pytest.param("layer", "grad of scan", marks=pytest.mark.thorough),
    ],
)
def test_every_transformation_with_x64_off(entry, name):
    solve = by_layer() if entry == "layer" else by_solve if entry == "solve" else by_lmi
    function, t = TRANSFORMS[name](lambda t: (solve(t) ** 2).sum()), np.array([1, 0.5, 0.25])
    with jax.enable_x64(False):
        found = function(jnp.asarray(t))
    assert found.dtype == np.float32
    assert_close(found, function(jnp.asarray(t)), 1e-5)


def poses(rng, weight):
    """A cost whose terms cancel: the residuals are a hundredth of the points."""
    points, (A, b) = rng.normal(size=(8, 30, 3)), families.rotation_constraints()
    targets = points @ families.random_rotations(rng, 8).mT + 0.01 * rng.normal(size=points.shape)
    rows = np.concatenate([np.kron(points[:, :, None], np.eye(3)), -targets[..., None]], -1)
    rows = rows.reshape(8, -1, 10)
    return [x.astype(np.float32) for x in (weight * rows.mT @ rows, A, b)]


@pytest.mark.parametrize("weight", [1, 1e4])
def test_answers_gradients_and_fallbacks_are_those_of_float64(weight, rng):
    def run(C, A, b):
        def loss(C):
            found = jaxnt.solve(C, A, b, tol=1e-5)
            return found.X[:, 0, 9].sum(), found

        with counting() as fallbacks:
            return *jax.grad(loss, has_aux=True)(C), fallbacks

    data = poses(rng, weight)
    expected, wide, needed = run(*(x.astype(float) for x in data))
    with jax.enable_x64(False):
        gradient, found, fallbacks = run(*data)
    assert (found.status == Status.OPTIMAL).all() and found.error.max() < 1e-7
    assert_allclose(found.X, wide.X, atol=1e-7)
    assert_allclose(gradient * weight, expected * weight, atol=1e-8)
    assert fallbacks.forward <= needed.forward and fallbacks.backward <= needed.backward


def test_a_layer_projects_large_targets(rng):
    x, t = cp.Variable(10), cp.Parameter(10)
    rules = [x >= 0, x <= 1, cp.sum(x) == 2.5]
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - t)), rules), [t], [x])
    targets = np.float32(100 * rng.normal(size=(8, 10)))
    with jax.enable_x64(False):
        (found,) = jax.jit(layer)(targets)
    assert found.dtype == np.float32
    assert_allclose(found, layer(targets.astype(float))[0], atol=1e-7)


def test_rows_that_are_redundant_up_to_rounding_are_forgiven(rng):
    C, A, b = families.dense(rng, 8, 4, 3)
    mix = np.r_[np.eye(3), rng.normal(size=(2, 3))]
    rounded = [x.astype(np.float32) for x in (C, np.tensordot(mix, A, 1), b @ mix.T)]
    assert_allclose(jaxnt.solve(*rounded, throw=True).X, jaxnt.solve(C, A, b).X, atol=1e-3)


def test_exactly_redundant_rows_are_forgiven_their_right_sides(rng):
    p, q = (np.float32(v / v.sum(1, keepdims=True)) for v in rng.uniform(1, 2, (2, 8, 4)))
    A = np.float32(np.r_[np.kron(np.eye(4), np.ones(4)), np.kron(np.ones(4), np.eye(4))])
    found = jaxnt.solve(
        1 - np.eye(4, dtype="f").ravel(), A, np.c_[p, q], Nonnegative(16), throw=True
    )
    assert_allclose(found.primal_objective, abs(p - q).sum(1) / 2, atol=1e-5)


def test_rows_that_only_look_redundant_are_solved_as_given_with_their_gradient():
    A, b = np.float32([[1, -1], [1, 2**-20 - 1]]), np.float32([1, 2])

    def second(b):
        found = jaxnt.solve(np.ones(2, "f"), A, b, Nonnegative(2), throw=True)
        return found.X[1]

    assert_allclose(jax.grad(second)(b), [-(2**20), 2**20], rtol=1e-5)
    assert second(b) == pytest.approx(2**20, rel=1e-6)


def test_the_fallback_keeps_a_tiny_entry_that_does_no_harm():
    """x₀ ends on a far bound, which takes the fallback. x₁ ≥ 1, and x₂ ≥ 2⁻²¹ x₁."""
    F = np.float32([[1, -1, 0, 0, 0], [0, 0, 1, -(2**-21), 1], [0, 0, 0, 1, 1]])
    with counting() as fallbacks:
        found = jaxnt.solve_lmi(
            np.float32([-1, 1, 1]), np.float32([1, 1e5, -1, 0, 1]), F, Nonnegative(5), throw=True
        )
    assert fallbacks.forward == 1
    assert_allclose(found.x, [1e5, 1, 2**-21], rtol=1e-4)


def test_an_answer_beyond_the_format_is_no_optimum():
    found = jaxnt.solve(*map(np.float32, ([1], [[1e-20]], [1e20])), Nonnegative(1))
    assert found.status == Status.NUMERICAL_ERROR and np.isfinite(found.X).all()


@pytest.mark.parametrize("way", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_no_eigenvalue_of_P_is_lost(way, rng):
    P, c = np.float32(0.9995 + 0.0005 * np.eye(60)), np.float32(5e-4 * rng.normal(size=60))
    bound = np.float32([1e3]), np.ones((60, 1), "f"), Nonnegative(1)
    with jax.enable_x64(False):
        found = way(lambda c, P: jaxnt.solve_lmi(c, *bound, P=P))(c, P)
    assert found.status == Status.OPTIMAL
    assert_allclose(found.x, -np.linalg.solve(P.astype(float), c), atol=1e-5)


def test_a_negative_eigenvalue_that_matters_is_seen():
    """This one is small enough to pass for rounding, but x is large along it."""
    P = np.float32([[1, 1 + 4e-5], [1 + 4e-5, 1]])
    box = np.full(4, 100, "f"), np.float32(np.c_[np.eye(2), -np.eye(2)]), Nonnegative(4)
    assert jaxnt.solve_lmi(np.float32([1, -1]), *box, P=P).status != Status.OPTIMAL
    assert jaxnt.solve_lmi(np.float32([1, -1]), *box, P=np.ones_like(P)).status == Status.OPTIMAL


@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize("size", [2, 4, 7])
def test_P_is_checked_apart_from_the_callers_own_squares(real, size, rng):
    L, F, F0, c = (rng.normal(size=s).astype(real) for s in ((4, 4), (4, size), size, 4))
    P, cones = L @ L.T + np.eye(4, dtype=real), [Squares(size), jaxnt.Free(1)]
    found = jaxnt.solve_lmi(c, [F0, np.zeros(1, real)], [F, np.eye(4, 1, dtype=real)], cones, P=P)
    assert found.status == Status.OPTIMAL
    x = np.linalg.solve((P + F @ F.T)[1:, 1:], -(c + F @ F0)[1:])
    np.testing.assert_allclose(found.x, [0, *x], atol=1e-4)
