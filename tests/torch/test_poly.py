"""Polynomials with tensors for coefficients."""

import numpy as np
import pytest
import torch

import jaxnt
from jaxnt.poly import minimize, variables

pytestmark = pytest.mark.torch

x, y = variables(2)


@pytest.fixture(autouse=True)
def _on_numpy():
    with jaxnt.execution("numpy"):
        yield


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_point_of_a_circle_and_its_gradients(dtype):
    a = torch.tensor([3.0, -3.0], dtype=dtype, requires_grad=True)
    r = torch.tensor(2.0, dtype=dtype, requires_grad=True)
    found = minimize(a * x + np.full(2, 2.0) * (y * (r / r)) * 2, [r**2 - x**2 - y**2])
    assert found.x.dtype == dtype and found.certified.all() and "2 certified" in repr(found)
    length = (a**2 + 16).sqrt()
    for got, expected in [(found.x[:, 0], -r * a / length), (found.bound, -r * length)]:
        torch.testing.assert_close(got, expected)
        gradients = [torch.autograd.grad(v[0], (a, r), retain_graph=True) for v in (got, expected)]
        torch.testing.assert_close(*gradients)


def test_gradcheck():
    def outputs(t):
        found = minimize(x**4 + y**4 - t[0] * x**2 + t[1] * x * y + x, inequalities=[t[2] - y])
        return found.x, found.value, found.bound

    t = torch.tensor([1.0, 0.7, 0.2], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(outputs, t)


def test_throw():
    with pytest.raises(RuntimeError, match="DUAL_INFEASIBLE"):
        minimize(torch.tensor([1.0, -1.0]) * x**2, throw=True)
