"""The CVXPY layer as a module, against the JAX layer and against cvxpylayers."""

import copy
import io
import pickle

import cvxpy as cp
import jax
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

import jaxnt.cvxpy
from jaxnt import Status
from jaxnt.torch import Layer

from .problems import BATCH, TIGHT, WEIGHTS, B, N, arrays, assert_same, costs, loss

pytestmark = pytest.mark.torch


def model():
    X, W = cp.Variable((N, N), symmetric=True), cp.Parameter((N, N))
    diagonal = cp.Parameter(N)
    problem = cp.Problem(cp.Minimize(cp.trace(W @ X)), [X >> 0, cp.diag(X) == diagonal])
    return problem, [W, diagonal], [X]


def values():
    """The second is shared by the batch."""
    return costs(), torch.tensor(B, requires_grad=True)


def results(layer, **options):
    given = values()
    (X,) = layer(*given, **options)
    return X, *torch.autograd.grad(loss(X), given)


class Network(torch.nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.linear, self.layer = torch.nn.Linear(N, N, dtype=torch.float64), layer

    def forward(self, C):
        return self.layer(C + 0.01 * self.linear(C), B)[0].square()


@pytest.fixture(scope="module")
def layer():
    return Layer(*model())


def test_gradcheck(layer):
    assert gradcheck(layer, values(), fast_mode=True, **TIGHT)


def test_values_and_gradients_are_those_of_the_jax_layer(layer):
    with jax.enable_x64(True):
        found, pullback = jax.vjp(jaxnt.cvxpy.Layer(*model()), *arrays(values()))
        expected = *found, *pullback((arrays(WEIGHTS),))
    assert_same(results(layer), expected)


def test_it_stands_in_for_cvxpylayers(layer):
    peer = pytest.importorskip("cvxpylayers.torch").CvxpyLayer(*model(), solver="DIFFCP")
    expected = results(peer, solver_args={"eps": 1e-10, "mode": "dense"})
    assert_same(results(layer, solver_args={"eps": 1e-8, "mode": "dense"}), expected, 1e-5)


def test_a_failure_raises_in_a_call_and_is_a_status_in_solve(layer):
    C, diagonals = costs(), np.stack([B, -B, B])
    with pytest.raises(RuntimeError, match=r"PRIMAL_INFEASIBLE.*problem \[1\]"):
        layer(C, diagonals)
    found = layer.solve(C, diagonals)
    assert (found.status == Status.OPTIMAL).tolist() == [True, False, True]
    with pytest.raises(RuntimeError, match=r"loss depends.*problem \[1\]"):
        loss(found.variables[0]).backward(retain_graph=True)
    masked = torch.where(found.status == Status.OPTIMAL, found.objective**2, 0).sum()
    (gradient,) = torch.autograd.grad(masked, C, create_graph=True)
    (gradient**2).sum().backward()
    for own in (gradient, C.grad):
        assert own.isfinite().all() and own[0].any() and not own[1].any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_weight_of_zero_and_the_residual_of_its_gradient(dtype):
    target, x, w = np.array([1.0, -2, 0.5]), cp.Variable(3), cp.Parameter(3, nonneg=True)
    cost = cp.sum_squares(x - target) / 2 + w @ cp.abs(x)
    shrink = Layer(cp.Problem(cp.Minimize(cost)), [w], [x])
    weights = torch.tensor([0.1, 1e-15, 0], dtype=dtype, requires_grad=True)
    (found,) = shrink(weights)
    found.sum().backward()
    np.testing.assert_allclose(weights.grad, -np.sign(target), rtol=1e-5)
    assert shrink.derivative_residual(weights, cotangents=[torch.ones_like(found)]) < 1e-6


def test_in_a_compiled_model(layer):
    network = Network(layer)
    found, expected = (
        (X, torch.autograd.grad(loss(X), network.linear.weight))
        for X in (torch.compile(network, backend="aot_eager")(costs()), network(costs()))
    )
    assert_same(found, expected, 1e-9)
    assert list(network.state_dict()) == ["linear.weight", "linear.bias"]


def saved_and_loaded(network):
    file = io.BytesIO()
    torch.save(network, file)
    file.seek(0)
    return torch.load(file, weights_only=False)


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)), saved_and_loaded]
)
def test_copies_of_a_model_work_alike(layer, duplicate):
    network = Network(layer)
    expected = network(costs()), results(layer)
    twin = duplicate(network)
    assert twin.layer is not layer
    assert_same((twin(costs()), results(twin.layer)), expected)


def test_warm_start(layer):
    C = costs()
    cold = layer.solve(C, B)
    loss(cold.variables[0]).backward()
    warm = layer.solve(C, B, warm_start=cold)
    assert warm.iterations.sum() < cold.iterations.sum()
    assert_same(torch.autograd.grad(loss(warm.variables[0]), C)[0], C.grad, 1e-7)


def test_derivative_residual(layer):
    residual = layer.derivative_residual(*values())
    assert residual.shape == (BATCH,) and not residual.requires_grad and residual.max() < 1e-8
