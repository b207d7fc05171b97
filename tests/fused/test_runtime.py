"""Calls as users make them, with JAXNT_GPU_KERNELS=fused and the CPU in place of a card."""

import logging
import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.interpreters import mlir

import jaxnt
from experiments.generators import cvxpy_models, families
from jaxnt import Status
from jaxnt._cli import check_problems, check_rows
from jaxnt._runtime import accelerator, fusion, primitive
from jaxnt.cvxpy import Layer

from ..conftest import ROOT
from ..problems import assert_close, eigenvector, exported_text, least_projector
from .passes import jobs_of

thorough = pytest.mark.thorough


def value_and_gradient(projector, C):
    return jax.value_and_grad(lambda C: projector(C)[..., 0, 1].sum())(C)


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.INFO, "jaxnt")
    return caplog


@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-8), (np.float32, 1e-3)])
def test_a_solve_and_its_gradient_under_jit(dtype, tolerance, card, log):
    C, A, b = (x.astype(dtype) for x in eigenvector(6, n=3))
    with jax.enable_x64(dtype is np.float64):
        found = jax.jit(lambda C: value_and_gradient(lambda C: jaxnt.solve(C, A, b).X, C))(C)
    assert_close(found, value_and_gradient(least_projector, C.astype(float)), tolerance)
    assert found[1].dtype == dtype and [x.blocks for x in card if x.blocks > 1] == [6, 6]
    assert log.text.count("is one kernel") == 2


@thorough
def test_batch_axes_broadcast_under_vmap(card):
    C, A, _ = eigenvector(2, n=3)
    b = np.array([[1.0], [2.0], [3.0]])
    X = jax.jit(jax.vmap(lambda b: jaxnt.solve(C, A, b).X))(b)
    assert_close(X, b[..., None, None] * least_projector(C), 1e-8)


@thorough
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_known_A_is_presolved_once(dtype, card):
    C, A, b = (x.astype(dtype) for x in families.dense(np.random.default_rng(0), 4, 4))

    def setups(function, *arguments):
        card.clear()
        with jax.enable_x64(dtype is np.float64):
            gradient = jax.jit(jax.grad(lambda *x: function(*x).X.sum()))(*arguments)
        return np.asarray(gradient), [x.ptx for x in card if x.blocks == 1]

    fusion._presolved.cache_clear()
    known, of_known = setups(lambda C: jaxnt.solve(C, A, b), C)
    traced, of_traced = setups(lambda C, A: jaxnt.solve(C, A, b), C, A)
    assert_close(known, traced, 1e-5)
    # Presolve's loops are missing from the work that is common to all problems, in both passes.
    assert all(a.count("bra") < b.count("bra") for a, b in zip(of_known, of_traced, strict=True))
    assert of_traced and fusion._presolved.cache_info().misses == 1


@thorough
def test_hard_problems_go_to_the_host(card, log, rng):
    batch = check_problems.draw(rng, "hard", 10)
    solve = jax.jit(batch.answer)
    *point, status = jax.device_get(solve(batch.C, batch.b))
    assert (status == batch.status).all() and batch.errors(*point).max() <= 1e-8
    assert re.search(r"[1-8] of 10 problems take the solve's fallback", log.text)
    assert "lapack" not in solve.lower(batch.C, batch.b).as_text()


@thorough
@pytest.mark.parametrize("model", ["nearest_correlation", "entropy_lp", "lyapunov"])
def test_a_layer(model, card, log, rng):
    model = cvxpy_models.MODELS[model](3)
    layer, values = Layer(*model[:3]), model.draw(rng, 4)
    function = jax.value_and_grad(lambda values: (layer(*values)[0] ** 2).sum())
    expected = function(values)
    assert not card
    assert_close(jax.jit(function)(values), expected, 1e-6)
    assert card and "is not one kernel" not in log.text and "compiling" not in log.text


@thorough
def test_one_kernel_serves_all_calls_outside_jit(card, monkeypatch):
    def on_card(job, _, operands):
        return accelerator.run_on_card(job, fusion.fusion_for(job, operands), operands, None)

    monkeypatch.setattr(primitive, "stays_in_numpy", lambda *_: False)
    monkeypatch.setattr(primitive, "run_on_host", on_card)
    for count, scale, tol in [(3, 1, 1e-8), (5, 2, 1e-9)]:
        C, A, b = eigenvector(count, n=3)
        assert_close(jaxnt.solve(C, scale * A, b, tol=tol).X, least_projector(C) / scale, 1e-8)
    assert len({x.ptx for x in card if x.blocks > 1}) == 1


@thorough
def test_what_is_not_one_kernel_is_fused_in_pieces(card, log):
    C, A, b = eigenvector(3, n=4)
    solve = jax.jit(lambda C: jaxnt.solve(C, A, b, history=True))
    found = solve(C)
    assert_close(found.X, least_projector(C), 1e-8)
    assert (found.status == Status.OPTIMAL).all() and len(card) > 10
    assert "is not one kernel, because it needs the operation scatter" in log.text
    assert "lapack" not in solve.lower(C).as_text()


def test_a_large_problem_is_refused_before_it_is_traced(monkeypatch, rng):
    monkeypatch.setattr(fusion, "fuse", None)
    ((job, operands),) = jobs_of(lambda: jaxnt.solve(*families.dense(rng, 1, 70), max_steps=1))
    assert "too large" in fusion.FirstPass.find(job, fusion.Fusion(wanted=True), operands)


@thorough
@pytest.mark.parametrize("problems", ["dense-4", "cones"])
def test_a_row_of_the_check(problems, card, monkeypatch):
    monkeypatch.setattr(check_rows, "_BATCH_ON_CPU", 6)
    assert check_rows.measure(check_rows.Row(problems, "float64", "jit", "fused")).faults == []
    assert card


def lowered_for_cuda(monkeypatch):
    # JAX looks for a card before it writes a call back, but does not use it.
    monkeypatch.setattr(mlir.ModuleContext, "get_backend", lambda *_, **__: jax.devices()[0].client)
    C, A, b = eigenvector(3, n=3)
    traced = jax.jit(lambda C: jaxnt.solve(C, A, b).X).trace(C)
    return traced.lower(lowering_platforms=("cuda",)).as_text()


def test_the_program_for_a_card_has_no_loop_and_no_fallback(monkeypatch):
    monkeypatch.setenv("JAXNT_GPU_KERNELS", "fused")
    text = lowered_for_cuda(monkeypatch)
    launcher = "thunky" if jax.__version_info__ >= (0, 12) else "xla.gpu.ptx"
    assert launcher in text and "python_gpu_callback" in text
    assert "stablehlo.while" not in text and "cusolver" not in text


@thorough
def test_the_default_and_an_export_have_no_kernel_of_ours(monkeypatch):
    monkeypatch.delenv("JAXNT_GPU_KERNELS", raising=False)
    default = lowered_for_cuda(monkeypatch)
    monkeypatch.setenv("JAXNT_GPU_KERNELS", "fused")
    export = exported_text(lambda *x: jaxnt.solve(*x).X, *eigenvector(3, n=3), platform="cuda")
    for text in (default, export):
        assert "geqrf" in text and not re.search(r"@\S*(thunky|ptx|callback)", text)


def test_a_bad_choice_of_kernels_is_named(monkeypatch):
    monkeypatch.setenv("JAXNT_GPU_KERNELS", "fast")
    with pytest.raises(ValueError, match="JAXNT_GPU_KERNELS must be 'fused' or 'xla', got 'fast'"):
        jax.jit(jaxnt.solve)(*eigenvector(2, n=3))


@thorough
@pytest.mark.usefixtures("emulated")
def test_on_a_mesh_each_device_launches_for_its_own_share():
    program = """
import jax, numpy as np, pytest, jaxnt
from tests.fused import conftest
from tests.problems import assert_close, eigenvector, least_projector

launches = conftest.emulate_launches(pytest.MonkeyPatch())
conftest.primitive.takes_kernels = lambda platform: True
C, A, b = eigenvector(6, n=2)
split = jax.NamedSharding(jax.make_mesh((2,), ("batch",)), jax.P("batch"))
solve = jax.jit(lambda C: jaxnt.solve(C, A, b, method=jaxnt.AdaptiveNT()).X)
assert_close(np.asarray(solve(jax.device_put(C, split))), least_projector(C), 1e-7)
assert [x.blocks for x in launches if x.blocks > 1] == [3, 3]
"""
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1", "JAXNT_GPU_KERNELS": "fused"}
    subprocess.check_call([sys.executable, "-c", program], cwd=ROOT, env=os.environ | settings)
