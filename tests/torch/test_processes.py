"""PyTorch in a training loop: repeated calls, forked workers and CUDA's current device."""

import contextlib
import gc
import weakref

import numpy as np
import pytest
import torch

import jaxnt
from jaxnt import SolveError, Status
from jaxnt._runtime import modes
from jaxnt.torch import _autograd, _memory, _solve, solve, solve_lmi

from ..runtime.forking import in_child, needs_fork

pytestmark = pytest.mark.torch

A, B = np.eye(3)[None], np.ones(1)


@pytest.fixture
def auto(monkeypatch):
    """As users have it. These few calls leave the solver on NumPy."""
    monkeypatch.setenv("JAXNT_EXECUTION", "auto")
    modes.threshold_for.cache_clear()


def costs(seed, dtype=torch.float64):
    G = torch.randn(2, 3, 3, dtype=dtype, generator=torch.Generator().manual_seed(seed))
    return (torch.diag(torch.arange(3.0)) + 0.1 * (G + G.mH)).requires_grad_()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_repeated_calls_keep_their_gradients(auto, monkeypatch, dtype):
    def gradients(X, *inputs):
        return torch.autograd.grad((X * weights).real.sum(), inputs)

    weights = costs(9, dtype).detach()
    for step in range(3):
        C, b = costs(step, dtype), torch.full((1,), 1.0 + step, dtype=torch.float64)
        b.requires_grad_()
        vector = torch.linalg.eigh((C + C.mH) / 2)[1][..., :1]
        expected = gradients(b * vector @ vector.mH, C, b)
        torch.testing.assert_close(gradients(solve(C, A, b).X, C, b), expected, atol=1e-6, rtol=0)
        monkeypatch.setattr(_autograd, "traced", None)


def test_repeated_calls_keep_their_errors_and_second_derivatives(auto):
    def objective(c, P):
        cone = jaxnt.Nonnegative(2)
        return solve_lmi(c, np.full(2, 9.0), np.eye(2), cone, P=P, throw=True).objective

    c, P = torch.tensor([1.0, -2], dtype=torch.float64, requires_grad=True), 2 * np.eye(2)
    for _ in range(2):
        hessian = torch.autograd.functional.hessian(lambda c: objective(c, P), c)
        np.testing.assert_allclose(hessian, -np.eye(2) / 2, atol=1e-7)
    with pytest.raises(ValueError, match="P must be positive semidefinite"):
        objective(c, -P)
    with pytest.raises(SolveError) as failure:
        objective(c * np.nan, P)
    assert failure.value.status == Status.INVALID_INPUT


def test_new_constants_and_smoothing_trace_nothing(monkeypatch):
    class Buffer:
        def __array__(self, dtype=None, copy=None):
            return np.array([self.value])

    b, C, traces, check = Buffer(), costs(0), [], _solve._on_arrays
    monkeypatch.setattr(_solve, "_on_arrays", lambda *x, **y: traces.append(1) or check(*x, **y))
    for b.value, mu in [(1.0, 0.1), (2.0, 0.2), (3.0, torch.tensor(0.25))]:
        found = solve(C, (b.value**2 * A).tolist(), b, smoothing=mu)
        trace, product = found.X.detach().diagonal(0, 1, 2).sum(1), (found.X @ found.S).detach()
        np.testing.assert_allclose(trace, 1 / b.value, atol=1e-7)
        np.testing.assert_allclose(product, [float(mu) * np.eye(3)] * 2, atol=1e-7)
    assert len(traces) == 1


def test_the_jitted_pass_keeps_the_checks_on_values():
    C = costs(0)
    for zero in (0, torch.tensor(0.0)):
        torch.testing.assert_close(solve(C, A, B, smoothing=zero).X, solve(C, A, B).X)
    with pytest.raises(ValueError, match="smoothing must be a positive number"):
        solve(C, A, B, smoothing=-1.0)
    with pytest.raises(TypeError, match="history must be True or False"):
        solve(C, A, B, history=False), solve(C, A, B, history=0)
    with pytest.raises(TypeError, match="warm_start must be a Solution"):
        solve(C, A, B, warm_start="earlier")
    for _ in range(2):
        with pytest.warns(UserWarning, match="Constraint 1 of A") as caught:
            solve(C, np.stack([np.eye(3), 1e-16 * np.diag([1, -1, 0])]), [1.0, 0])
        assert [warning.filename for warning in caught] == [__file__]


def test_a_layer_that_has_been_trained_dies():
    cp = pytest.importorskip("cvxpy")
    x, target = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.square(x - target)), [x >= 0])
    layer = jaxnt.torch.Layer(problem, [target], [x])
    layer(torch.ones((), requires_grad=True))[0].backward()
    alive = weakref.ref(layer._layer)
    del layer
    gc.collect()
    assert alive() is None


@needs_fork
def test_a_forked_worker_solves_and_refuses_only_gradients():
    C = costs(0)
    with jaxnt.execution("numpy"):
        expected = solve(C, A, B).X.detach().numpy()
    for given in (C, C.detach()):
        found = in_child(lambda C=given: solve(C, A, B, throw=True).X.detach().numpy())
        np.testing.assert_allclose(found, expected, atol=1e-12)
    with pytest.raises(RuntimeError, match="cannot take a gradient in a process that was forked"):
        in_child(lambda: solve(C, A, B).X.sum().backward())


def test_accept_inaccurate_and_the_error_without_it(auto):
    def gradient(**options):
        C = costs(0)
        found = solve(C, A, B, tol=1e-30, **options)
        assert (found.status == Status.INACCURATE).all()
        return torch.autograd.grad(found.primal_objective.sum(), C)[0], found.X

    for _ in range(3):
        torch.testing.assert_close(*gradient(accept_inaccurate=True, throw=True))
        with pytest.raises(jaxnt.SolveError, match="loss depends.*accept_inaccurate"):
            gradient()


def test_a_tensor_is_exported_while_its_device_is_current(monkeypatch):
    """Without a GPU, the host stands in for the device."""
    current = []

    @contextlib.contextmanager
    def device(chosen):
        current.append(chosen)
        yield
        current.pop()

    monkeypatch.setattr(_memory, "HOST", torch.device("meta"))
    monkeypatch.setattr(torch.cuda, "device", device)
    monkeypatch.setattr(_memory.jax.dlpack, "from_dlpack", lambda tensor: list(current))
    assert _memory.to_array(torch.ones(2)) == [torch.device("cpu")] and not current


def test_a_slice_reaches_the_device_aligned(monkeypatch):
    monkeypatch.setattr(_memory, "HOST", torch.device("meta"))
    monkeypatch.setattr(_memory, "_exported", lambda tensor: tensor)
    whole = torch.arange(12.0).reshape(4, 3)
    assert _memory.to_array(whole).data_ptr() == whole.data_ptr()
    for part in (whole[1:], whole[2], whole[1, 2], whole.T):
        found = _memory.to_array(part)
        assert found.data_ptr() % 16 == 0 and found.is_contiguous() and found.equal(part)


@pytest.mark.parametrize("verb", ["forward", "solve"])
def test_a_repeated_layer_keeps_its_gradients(auto, monkeypatch, verb):
    cp = pytest.importorskip("cvxpy")
    x, target = cp.Variable(3), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0])
    layer = jaxnt.torch.Layer(problem, [target], [x])
    for sign in (1.0, -1.0, 2.0):
        given = (sign * torch.tensor([1.0, -2, 3], dtype=torch.float64)).requires_grad_()
        found = getattr(layer, verb)(given)
        (found.variables if verb == "solve" else found)[0].square().sum().backward()
        torch.testing.assert_close(given.grad, 2 * given.detach().relu(), atol=1e-6, rtol=0)
        monkeypatch.setattr(_autograd, "traced", None)


@pytest.mark.parametrize(
    ("way", "runs"),
    [("auto", 4), ("numpy", 4), pytest.param("compiled", 2, marks=pytest.mark.compiled)],
)
def test_calls_without_a_gradient_are_jitted_only_with_their_solver(auto, monkeypatch, way, runs):
    seen, run = [], _solve._on_arrays
    monkeypatch.setattr(_solve, "_on_arrays", lambda *x, **y: seen.append(1) or run(*x, **y))
    # No other test has this shape, whose solver would then be compiled already.
    A, b = np.stack([np.eye(3)] * 5), np.ones(5)
    with jaxnt.execution(way), torch.no_grad():
        for step in range(4):
            least = torch.linalg.eigvalsh(C := costs(step))[:, 0]
            torch.testing.assert_close(solve(C, A, b, throw=True).primal_objective, least)
    assert len(seen) == runs
