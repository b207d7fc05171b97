"""Whatever a tensor's layout and dtype, and whatever autograd is asked to do with it."""

import gc
import importlib
import sys

import jax
import numpy as np
import pytest
import torch
from torch.utils.checkpoint import checkpoint

import jaxnt
from jaxnt import PSD
from jaxnt._api.arguments import Arguments
from jaxnt._api.problem import FlatProblem
from jaxnt.torch import _memory, _solve, solve

from .problems import BATCH, A, B, N, arrays, assert_same, costs, gradient, loss

pytestmark = pytest.mark.torch


def test_every_field_is_a_tensor_and_only_the_answer_has_a_gradient():
    found = solve(costs(), A, B)
    assert_same(found, jaxnt.solve(arrays(costs()), A, B))
    assert all(map(torch.is_tensor, jax.tree.leaves(found)))
    tracked = {name for name, x in vars(found).items() if x is not None and x.requires_grad}
    assert tracked == {"X", "y", "S", "primal_objective", "dual_objective"}


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_nothing_is_recorded_without_gradients(mode):
    C = costs()
    with mode():
        found = solve(C, A, B)
    assert not found.X.requires_grad
    assert_same(found.X, solve(C, A, B).X)


def test_memory_is_shared_both_ways():
    tensor = torch.arange(12.0).reshape(3, 4).T[1:]
    assert _memory.to_array(tensor).ctypes.data == tensor.data_ptr()
    array = jax.numpy.arange(2.0 * _memory._COPIED_NUMBERS)
    first, second = _memory.as_tensors([array, array], [], _memory.HOST, copy=False)
    assert first.data_ptr() == array.unsafe_buffer_pointer() != second.data_ptr()


@pytest.mark.parametrize(
    "dtype, tolerance", [(torch.float32, 1e-4), (torch.float16, 1e-2), (torch.bfloat16, 1e-1)]
)
def test_the_tensors_set_the_precision(dtype, tolerance):
    C = costs(dtype)
    found = solve(C, A, B.tolist(), throw=True)
    loss(found.X).backward()
    assert found.X.dtype == found.error.dtype == C.grad.dtype == dtype
    assert_same(found.X.double(), solve(C.double(), A, B).X, tolerance)
    assert_same(C.grad.double(), gradient(C.double()), 10 * tolerance)


def test_precisions_promote():
    C = costs(torch.float32)
    X = solve(C, torch.tensor(A), torch.ones(N, dtype=torch.int64)).X
    loss(X).backward()
    assert (X.dtype, C.grad.dtype) == (torch.float64, torch.float32)
    assert_same(C.grad, gradient(C.double()), 1e-6)


def test_strided_and_sparse_tensors():
    expected = gradient(costs())
    wide = torch.zeros(N, 2 * N + 1, BATCH, dtype=torch.float64)
    wide[:, 1::2] = costs().detach().permute(1, 2, 0)
    assert_same(gradient(wide[:, 1::2].permute(2, 0, 1)), expected)
    assert_same(gradient(costs(), torch.tensor(A).to_sparse(), torch.ones(1).expand(N)), expected)


def test_an_expanded_tensor_gets_each_gradient_and_its_base_their_sum():
    base = costs()[0].detach().requires_grad_()
    expanded = base.expand(BATCH, N, N)
    each, total = torch.autograd.grad(loss(solve(expanded, A, B).X), (expanded, base))
    assert_same(each, gradient(expanded.contiguous()))
    assert_same(total, each.sum(0))


def test_a_shared_constant_A_is_seen_to_be_sparse(monkeypatch):
    # A call that an earlier test has had jitted would not be seen.
    _solve._cache.cache_clear()
    seen, run = [], FlatProblem.run
    monkeypatch.setattr(FlatProblem, "run", lambda *x: seen.append(x[0].groups) or run(*x))
    C, tensor = costs()[0], torch.tensor(A)
    jaxnt.solve(arrays(C), A, B)
    for given, batch in ((tensor, ()), (tensor.expand(2, BATCH, N, N, N), (2, BATCH))):
        for arguments in ((C, given, B), ([C], [given], torch.tensor(B), [PSD(N)])):
            assert solve(*arguments).status.shape == batch
    assert seen == [seen[0]] * 5
    assert (
        seen[0]
        != FlatProblem.build(Arguments.check(arrays(C), np.stack([A, A]), B, None, "==")).groups
    )


@pytest.mark.parametrize(
    "arguments, message",
    [
        ((torch.ones(N, N), torch.ones(N, N), B), "A must have shape"),
        ((np.eye(N), torch.ones(N, N, N).expand(2, N, N, N), torch.ones(3, N)), "batch axes"),
        (([torch.ones(N, N)], torch.ones(N, N, N), B, [PSD(N)]), "A must be a list"),
    ],
)
def test_errors_name_the_argument(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve(*arguments)


def test_changes_in_place_do_not_reach_the_gradient():
    C, own_A, b = costs(), A.copy(), torch.tensor(B)
    moved = C + 0
    found = solve(moved, own_A, b)
    total = loss(found.X.clone()) + found.dual_objective.sum()
    expected = gradient(C) + found.X.detach()
    own_A *= 3
    for tensor in (moved, b, found.X, found.y, found.S, found.status):
        tensor.add_(1)
    total.backward()
    assert_same(C.grad, expected, 1e-9)


def test_a_result_changed_in_place_passes_the_change_on():
    C = costs()
    loss(solve(C, A, B).X.mul_(2)).backward()
    assert_same(C.grad, 2 * gradient(C))


def test_double_backward_refuses_an_input_changed_in_place():
    C = costs()
    moved = C + 0
    total = loss(solve(moved, A, B).X)
    moved.add_(1)
    with pytest.raises(RuntimeError, match="inplace"):
        torch.autograd.grad(total, C, create_graph=True)


def test_the_graph_is_kept_only_if_asked():
    C = costs()
    X = solve(C, A, B).X
    total, residuals = X.sum(0)[0, 1], X.grad_fn.pullback
    total.backward(retain_graph=True)
    assert residuals() is not None
    once = C.grad.clone()
    total.backward()
    assert_same(C.grad, 2 * once)
    gc.collect()
    assert residuals() is None
    with pytest.raises(RuntimeError, match="second time"):
        total.backward()


def test_a_gradient_that_is_a_lazy_zero():
    C = costs()
    solve(C, A, B).X.sgn().sum().backward()
    assert not C.grad.any()


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing(reentrant):
    C = costs()
    checkpoint(lambda C: loss(solve(C, A, B).X), C, use_reentrant=reentrant).backward()
    assert_same(C.grad, gradient(C))


def test_forward_mode_is_refused():
    with torch.autograd.forward_ad.dual_level(), pytest.raises(NotImplementedError, match="jvp"):
        solve(torch.autograd.forward_ad.make_dual(costs().detach(), costs().detach()), A, B)


def test_a_warm_start_outlives_its_graph():
    C = costs()
    cold = solve(C, A, B)
    loss(cold.X).backward()
    warm = solve(C, A, B, warm_start=cold)
    assert warm.iterations.sum() < cold.iterations.sum()
    assert_same(torch.autograd.grad(loss(warm.X), C)[0], C.grad, 1e-7)


def test_in_a_compiled_step():
    @torch.compile(backend="aot_eager")
    def step(C):
        found = solve(2 * C, A, B)
        loss(found.X).backward()
        return found.primal_objective / 2

    C = costs()
    assert_same(step(C), solve(C, A, B).primal_objective, 1e-9)
    assert_same(C.grad, gradient(C), 1e-8)


@pytest.mark.parametrize("missing", ["torch", "cvxpy"])
def test_a_missing_library_is_named(missing, monkeypatch):
    monkeypatch.setitem(sys.modules, missing, None)
    monkeypatch.delitem(sys.modules, f"jaxnt.{missing}", raising=False)
    monkeypatch.delattr(jaxnt, missing, raising=False)
    with pytest.raises(ModuleNotFoundError, match=rf"Install jaxnt\[{missing}\]"):
        importlib.import_module("jaxnt.torch").Layer(None, [], [])
