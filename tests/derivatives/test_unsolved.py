"""Problems that are not solved: the warning for their zero gradients, and `accept_inaccurate`."""

import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnt
from jaxnt import SolveError, Status
from jaxnt._api import request
from jaxnt.cvxpy import Layer, _layer

from ..problems import assert_close, eigenvector, least_projector

C, A, B = eigenvector(2, n=3)
# No answer meets this tolerance, so all are INACCURATE, although they are right.
BEYOND = {"tol": 1e-30}
SAID = "gradient is zero.*accept_inaccurate=True"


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


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("entry", ["solve", "solve_lmi", "SDPLayer", "Layer"])
def test_an_inaccurate_problem_has_a_derivative_only_if_accepted(entry):
    found, status = gradient(projector(entry, accept_inaccurate=True, **BEYOND))(C)
    assert (status == Status.INACCURATE).all()
    assert_close(found, jax.grad(lambda C: least_projector(C)[:, 0, 1].sum())(C), 1e-6)
    with pytest.warns(UserWarning, match=SAID) as said:
        assert not gradient(projector(entry, **BEYOND))(C)[0].any()
    assert [warning.filename for warning in said] == [__file__]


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


def loss(
    C, trace, masked, solve=lambda C, trace: jaxnt.solve(C, A.astype(C.dtype), trace[..., None])
):
    found = solve(C, trace)
    value = found.primal_objective if hasattr(found, "X") else found.objective
    return jnp.where((found.status == Status.OPTIMAL) | (not masked), value, 0).sum()


@pytest.mark.parametrize("way", ["plain", "vmap", "float32"])
def test_the_warning_comes_once_and_only_without_a_mask(way):
    data = [x.astype(np.float32 if way == "float32" else float) for x in (C, np.array([1.0, -1]))]

    def differentiate(masked, wrap=jax.vmap if way == "vmap" else lambda f: f):
        with jax.enable_x64(way != "float32"):
            return wrap(jax.grad(lambda C, trace: loss(C, trace, masked)))(*data)

    with warnings.catch_warnings(action="error"):
        differentiate(True), differentiate(False, jax.jit)
    with pytest.warns(UserWarning, match=SAID) as said:
        differentiate(False), differentiate(False)
    assert len(said) == 1


@pytest.mark.parametrize("through_layer", [False, True])
def test_a_repeated_call_warns_too(through_layer, monkeypatch):
    monkeypatch.setattr(request, "_PATIENCE", 0)
    monkeypatch.setattr(_layer, "_PATIENCE", 0)
    trace, solve = np.array([1.0, -1]), {"solve": layer().solve} if through_layer else {}
    with jaxnt.execution("auto"):
        with warnings.catch_warnings(action="error"):
            jax.grad(loss)(C, trace, True, **solve)
        with pytest.warns(UserWarning, match=SAID):
            jax.grad(loss)(C, trace, False, **solve)
