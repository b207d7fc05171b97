"""No tracer of PyTorch's records an answer as a constant."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import jaxnt.torch
from jaxnt import poly

pytestmark = [pytest.mark.torch, pytest.mark.filterwarnings("ignore")]


def _layer():
    x, target = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0])
    return jaxnt.torch.Layer(problem, [target], [x])


class Model(torch.nn.Module):
    def __init__(self, way):
        super().__init__()
        self.way, self.layer = way, _layer()

    def forward(self, C):
        if self.way == "layer":
            return self.layer(C[0])[0]
        if self.way == "poly":
            (x,) = poly.variables(1)
            return poly.minimize(x**2 + x * C[0, 1]).x
        return jaxnt.torch.solve(2 * C, np.eye(2)[None], np.ones(1)).X


TRACERS = {
    "make_fx": lambda model, C: make_fx(model)(C),
    "make_fx on fake tensors": lambda model, C: make_fx(model, tracing_mode="fake")(C),
    "make_fx before dispatch": lambda model, C: make_fx(model, pre_dispatch=True)(C),
    "jit.trace": lambda model, C: torch.jit.trace(model, C, check_trace=False),
    "export": lambda model, C: torch.export.export(model, (C,), strict=False),
    "symbolic_trace": lambda model, C: torch.fx.symbolic_trace(model),
}
C = torch.tensor([[1.0, 2], [2, 3]], dtype=torch.float64)


@pytest.mark.parametrize("way", ["solve", "layer", "poly"])
@pytest.mark.parametrize("tracer", TRACERS)
def test_a_tracer_is_refused(tracer, way):
    if (tracer, way) == ("symbolic_trace", "poly"):
        pytest.skip("a polynomial takes no proxy as a coefficient")
    with pytest.raises(RuntimeError, match="cannot be traced.*torch.compile"):
        TRACERS[tracer](Model(way), C)


def test_a_backward_pass_cannot_be_traced_either():
    given = C.clone().requires_grad_()
    X = Model("solve")(given)
    with pytest.raises(RuntimeError, match="cannot be traced"):
        make_fx(lambda cotangent: torch.autograd.grad(X, given, cotangent))(C)
