"""Gradients against finite differences, and against JAX's."""

import jax
import numpy as np
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import jaxnt
from experiments.generators import blocks
from jaxnt import PSD, Exponential, Free, Hermitian, Nonnegative, Power, SecondOrder, Status
from jaxnt.torch import derivative_residual, solve, solve_lmi

from .problems import BATCH, TIGHT, WEIGHTS, A, B, arrays, assert_same, costs, loss

pytestmark = pytest.mark.torch

CONES = [
    PSD(3),
    Hermitian(2),
    SecondOrder(3),
    Nonnegative(2),
    Free(1),
    Exponential(1),
    Power([0.3]),
]
ROWS = 9


def interior(cone):
    """A point inside the cone and inside its dual."""
    if isinstance(cone, PSD | Hermitian):
        return np.eye(cone.size)
    if isinstance(cone, SecondOrder):
        return np.eye(cone.size)[0]
    if isinstance(cone, Exponential | Power):
        return np.array([[-1.0, 1, 1] if isinstance(cone, Exponential) else [1.0, 1, 0]])
    return np.ones(cone.shape) * isinstance(cone, Nonnegative)


def mixed(rng):
    """Two strictly feasible problems on every cone: the blocks of C, those of a shared A, and b."""
    A, y = blocks.gaussian(rng, CONES, ROWS), rng.normal(size=(2, ROWS))
    inside = [interior(cone) for cone in CONES]
    C = [s + np.tensordot(y, a, 1) for s, a in zip(inside, A, strict=True)]
    C = [
        c + 0.1 * e * (not isinstance(cone, Free))
        for c, e, cone in zip(C, blocks.gaussian(rng, CONES, 2), CONES, strict=True)
    ]
    b = blocks.flatten(CONES, A) @ blocks.flatten(CONES, inside)
    return [torch.tensor(x, requires_grad=True) for x in (*C, *A, b)]


def split(data):
    return data[: len(CONES)], data[len(CONES) : -1], data[-1]


def standard(*data, solve=solve):
    found = solve(*split(data), CONES)
    return *found.X, found.y, *found.S, found.primal_objective, found.dual_objective


def test_gradcheck_on_every_cone(rng):
    assert gradcheck(standard, mixed(rng), fast_mode=True, **TIGHT)


def test_gradcheck_of_an_lmi_with_a_quadratic_objective():
    def lmi(c, F0, F, P):
        found = solve_lmi(c, F0, F, P=P, throw=True)
        return found.x, found.slack, found.Z, found.objective

    c, F, P = (torch.tensor(x, requires_grad=True) for x in (B, A, np.eye(len(B)) + 0.1))
    assert gradcheck(lmi, (c, costs(), F, P), fast_mode=True, **TIGHT)


@pytest.mark.slow
@pytest.mark.slow
def test_gradcheck_of_every_entry(rng):
    assert gradcheck(standard, mixed(rng), **TIGHT)


def test_values_and_gradients_are_those_of_jax(rng):
    data = mixed(rng)
    values = standard(*data)
    cotangents = [torch.randn_like(value) for value in values]
    gradients = torch.autograd.grad(values, data, cotangents)
    with jax.enable_x64(True):
        expected, pullback = jax.vjp(lambda *x: standard(*x, solve=jaxnt.solve), *arrays(data))
        assert_same(values, expected)
        conjugates = pullback(tuple(x.conj() for x in arrays(cotangents)))
        assert_same(gradients, [x.conj() for x in conjugates])
    assert values[1].dtype == gradients[1].dtype == torch.complex128


def test_conjugated_and_negated_views(rng):
    data = mixed(rng)
    expected = standard(*data)
    views = [x.conj().resolve_conj().conj() for x in data]
    views[0] = (-1j * data[0]).conj().imag
    assert views[1].is_conj() and views[0].is_neg()
    with torch.no_grad():
        assert_same(standard(*views), expected)

    # Gradients arrive as such views too.
    weights = torch.randn_like(expected[1])
    lazy = torch.autograd.grad(standard(*views)[1], data, weights.conj())
    assert_same(lazy, torch.autograd.grad(expected[1], data, weights.conj().resolve_conj()))


@pytest.mark.slow
def test_double_backward():
    def X(C, b):
        return solve(C, A, b).X

    b = torch.tensor(B, requires_grad=True)
    assert gradgradcheck(X, (costs(), b), fast_mode=True, **TIGHT)


@pytest.mark.slow
def test_smoothing_is_a_differentiable_tensor():
    mu = torch.linspace(0.1, 0.3, BATCH, dtype=torch.float64, requires_grad=True)
    C = costs()
    found = solve(C, A, B, smoothing=mu)
    assert_same(found.X @ found.S, mu[:, None, None] * torch.eye(4), 1e-7)
    assert gradcheck(lambda mu: solve(C, A, B, smoothing=mu).X, mu, fast_mode=True, **TIGHT)
    # The data alone sets the precision.
    assert solve(C, A, B, smoothing=torch.tensor(0.1)).X.dtype == torch.float64


def test_a_masked_problem_spoils_no_shared_gradient():
    C, b = costs()[0].detach().requires_grad_(), np.stack([B, -B, B])
    found = solve(C, A, b)
    assert found.status.tolist() == [Status.OPTIMAL, Status.PRIMAL_INFEASIBLE, Status.OPTIMAL]
    alone = (solve(C, A, B).X * (WEIGHTS[0] + WEIGHTS[2])).sum()
    masked = found.X * (found.status == Status.OPTIMAL)[:, None, None]
    assert_same(torch.autograd.grad(loss(masked), C), torch.autograd.grad(alone, C))
    with pytest.raises(RuntimeError, match=r"loss depends.*PRIMAL_INFEASIBLE.*problem \[1\]"):
        loss(solve(C, A, b).X).backward()
    with pytest.raises(RuntimeError, match=r"PRIMAL_INFEASIBLE.*problem \[1\]"):
        solve(C, A, b, throw=True)


def test_derivative_residual():
    C = costs()
    residual = derivative_residual(solve(C, A, B), C, A, B)
    assert residual.shape == (BATCH,) and not residual.requires_grad and residual.max() < 1e-8
