"""Problems that are not solved: their missing gradients, masks, and `accept_inaccurate`."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnt
import jaxnt.poly
from jaxnt import SolveError, Status
from jaxnt.cvxpy import Layer

from ..problems import assert_close, eigenvector, least_projector

C, A, B = eigenvector(2, n=3)
# No answer meets this tolerance, so all are INACCURATE, although they are right.
BEYOND = {"tol": 1e-30}


def layer():
    X, cost, trace = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3)), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.trace(cost @ X)), [cp.trace(X) == trace])
    return Layer(problem, [cost, trace], [X])


def projector(entry, **options):
    """From C to X and the status."""

    def find(C):
        if entry == "Layer":
            found = layer().solve(C, 1.0, solver_args=options)
            return found.variables[0], found.status
        if entry == "solve_lmi":
            found = jaxnt.solve_lmi(B, C, A, **options)
            return found.Z, found.status
        found = (
            jaxnt.solve(C, A, B, **options)
            if entry == "solve"
            else jaxnt.nn.SDPLayer(A=A, b=B, **options)(C)
        )
        return found.X, found.status

    return find


def gradient(find):
    return jax.grad(
        lambda C: (lambda X, status: (X[:, 0, 1].sum(), status))(*find(C)), has_aux=True
    )


@pytest.mark.parametrize("entry", ["solve", "solve_lmi", "SDPLayer", "Layer"])
def test_an_inaccurate_problem_has_a_derivative_only_if_accepted(entry):
    found, status = gradient(projector(entry, accept_inaccurate=True, **BEYOND))(C)
    assert (status == Status.INACCURATE).all()
    assert_close(found, jax.grad(lambda C: least_projector(C)[:, 0, 1].sum())(C), 1e-6)
    with pytest.raises(SolveError, match="loss depends.*INACCURATE.*accept_inaccurate=True"):
        gradient(projector(entry, **BEYOND))(C)


@pytest.mark.parametrize("way", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_an_accepted_problem_raises_nothing_and_gives_its_values(way):
    options = {"accept_inaccurate": True, **BEYOND}
    assert_close(
        way(lambda C: jaxnt.solve(C, A, B, throw=True, **options).X)(C), least_projector(C), 1e-7
    )
    assert_close(
        way(lambda C: layer()(C, 1.0, solver_args=options)[0])(C), least_projector(C), 1e-7
    )


def test_other_failures_are_not_accepted():
    with pytest.raises(SolveError, match="PRIMAL_INFEASIBLE"):
        jaxnt.solve(C, A, -B, throw=True, accept_inaccurate=True)
    with pytest.raises(SolveError, match="INACCURATE"):
        layer()(C, 1.0, solver_args=BEYOND)
    with pytest.raises(TypeError, match="accept_inaccurate must be True or False"):
        jaxnt.solve(C, A, B, accept_inaccurate=1)


# The second problem is infeasible.
TRACES = np.array([1.0, -1])
ENTRIES = ["solve", "solve_lmi", "SDPLayer", "Layer"]


def loss_through(entry, reads="X"):
    """From C, the traces and whether to mask, to a sum of squares."""
    through_layer = layer()

    def loss(C, trace, masked):
        rows, b = A.astype(C.dtype), trace[..., None]
        if entry == "Layer":
            found = through_layer.solve(C, trace)
            X, value = found.variables[0], found.objective
        elif entry == "solve_lmi":
            found = jaxnt.solve_lmi(b, C, rows)
            X, value = found.Z, found.objective
        else:
            solve = jaxnt.solve if entry == "solve" else jaxnt.nn.SDPLayer()
            found = solve(C, rows, b)
            X, value = found.X, found.primal_objective
        each = ((X - 0.3) ** 2).sum((-2, -1)) if reads == "X" else value**2
        return jnp.where((found.status == Status.OPTIMAL) | (not masked), each, 0).sum()

    return loss


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("reads", ["X", "objective"])
@pytest.mark.parametrize("entry", ENTRIES)
def test_a_plain_gradient_raises_unless_the_problem_is_masked(entry, reads, dtype):
    gradient, data = jax.grad(loss_through(entry, reads), (0, 1)), (C, TRACES)
    with jax.enable_x64(dtype is np.float64):
        data = [x.astype(dtype) for x in data]
        with pytest.raises(SolveError, match=r"INFEASIBLE.*problem \[1\]; 1 of 2.*Mask") as error:
            gradient(*data, False)
        masked, alone = gradient(*data, True), gradient(*(x[:1] for x in data), False)
    assert (error.value.status == Status.OPTIMAL).tolist() == [True, False]
    assert_close([x[:1] for x in masked], alone, 1e-6)
    assert not any(x[1].any() for x in masked)


WAYS = {
    "jit": lambda f: jax.jit(jax.grad(f, (0, 1))),
    "vmap of grad": lambda f: jax.vmap(jax.grad(f, (0, 1))),
    "grad of vmap": lambda f: jax.grad(lambda *x: jax.vmap(f)(*x).sum(), (0, 1)),
    "forward": lambda f: jax.jacfwd(f, (0, 1)),
    "forward under jit": lambda f: jax.jit(jax.jacfwd(f, (0, 1))),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("entry", "reads", "dtype"),
    [
        ("solve", "X", np.float32),
        ("solve_lmi", "objective", np.float64),
        pytest.param("Layer", "X", np.float64, marks=pytest.mark.thorough),
        pytest.param("Layer", "objective", np.float32, marks=pytest.mark.thorough),
    ],
)
def test_a_traced_gradient_is_nan_for_that_problem_alone(entry, reads, dtype, way):
    loss, data = loss_through(entry, reads), [x.astype(dtype) for x in (C, TRACES)]
    with jax.enable_x64(dtype is np.float64):
        masked, unmasked = (WAYS[way](lambda *x, m=m: loss(*x, m))(*data) for m in (True, False))
    for with_mask, without in zip(masked, unmasked, strict=True):
        assert np.isfinite(with_mask).all() and not with_mask[1].any()
        assert np.isnan(without[1]).all()
        # In forward mode, the square's own slope multiplies an infinite objective by zero.
        if reads == "X" or "forward" not in way:
            assert_close(without[0], with_mask[0], 1e-6)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_follow_the_same_rule(outer, inner):
    def hessian(masked):
        def loss(b):
            found = jaxnt.solve(C, A, b[:, None])
            return jnp.where((found.status == 0) | (not masked), found.X[:, 0, 0], 0).sum()

        return outer(inner(loss))(TRACES)

    # X is linear in its trace.
    assert_close(hessian(masked=True), np.zeros((2, 2)), 1e-9)
    assert np.isnan(hessian(masked=False)[1, 1])


def test_a_tangent_whose_entries_cancel_still_counts():
    direction = np.zeros_like(C)
    direction[:, 0, 0], direction[:, 1, 1] = 1, -1
    _, moved = jax.jvp(lambda C: jaxnt.solve(C, A, TRACES[:, None]).X, (C,), (direction,))
    assert np.isfinite(moved[0]).all() and np.isnan(moved[1]).all()


def test_a_layer_s_plain_call_gives_nan_values_and_no_gradient():
    plain = layer()
    value, gradient = jax.jit(jax.value_and_grad(lambda C: plain(C, TRACES)[0][:, 0, 1].sum()))(C)
    assert np.isnan(value) and np.isfinite(gradient).all() and not gradient[1].any()


def test_a_polynomial_problem_with_no_feasible_point():
    (x,) = jaxnt.poly.variables(1)

    def loss(square, masked):
        found = jaxnt.poly.minimize(x, equalities=[x**2 - square])
        return jnp.where(found.certified | (not masked), found.x[:, 0] + found.bound, 0).sum()

    assert_close(jax.grad(loss)(TRACES, True), np.array([-1.0, 0]), 1e-6)
    with pytest.raises(SolveError, match=r"problem \[1\]"):
        jax.grad(loss)(TRACES, False)
    assert np.isnan(jax.jacfwd(loss)(TRACES, False)).tolist() == [False, True]
