"""What can be checked for a GPU without one: its programs' text, and its plan on the CPU."""

import re

import jax
import numpy as np
import pytest

import jaxnt
from experiments.generators import families, planted
from experiments.stress_runs import stress
from experiments.stress_runs.stress_gradients import suite
from jaxnt import _verb
from jaxnt._batch import padded, plan, primitive, tiles
from jaxnt._input import Input

from ..problems import (
    MATRIX,
    MATRIX_ROWS,
    MIXED,
    MIXED_ROWS,
    assert_close,
    eigenvector,
    exported_text,
    least_projector,
)
from .toy import Data, Toy, check, toy, toy_data

SHAPES = [
    pytest.param(MATRIX, MATRIX_ROWS, marks=pytest.mark.thorough, id="matrix"),
    pytest.param(MIXED, MIXED_ROWS, marks=pytest.mark.slow, id="mixed"),
]


@pytest.fixture
def accelerator(monkeypatch):
    """Have calls outside `jit` go as they do on a GPU. The list is of the tiles that they use."""
    used, choose = [], plan.padded
    monkeypatch.setattr(primitive, "stays_in_numpy", lambda _: False)
    monkeypatch.setattr(_verb, "may_repeat", lambda: False)
    monkeypatch.setattr(primitive, "run_on_host", lambda job, _, x: padded.run_padded(job, x, None))
    monkeypatch.setattr(plan, "padded", lambda *job: used.append(choose(*job)) or used[-1])
    return used


@pytest.fixture
def one_size(accelerator, monkeypatch):
    """One program for a job, however many problems need it."""
    monkeypatch.setattr(plan, "_PADDING_BASE", 64)
    yield
    assert {used.forms.lockstep for used in accelerator} == {True, False}


@pytest.mark.parametrize("cones, m", SHAPES)
def test_hard_problems(one_size, cones, m, rng):
    solved = []
    for kind, (make, well_posed) in planted.KINDS.items():
        problem = make(rng, cones, 64, m)
        found = jaxnt.solve(*problem.data(cones), cones)
        verdicts = stress.examine(cones, problem, found, well_posed)
        assert not verdicts.false_optimal.any() and not verdicts.false_certificate.any(), kind
        solved += [verdicts.solved] * well_posed
    assert np.mean(solved) >= 0.998


@pytest.mark.parametrize("cones, m", SHAPES)
def test_hard_gradients(one_size, cones, m, rng):
    kinds = [kind for kind in suite.PLANTED if kind != "smoothing"]
    verdicts = [suite.examine(suite.PLANTED[kind](rng, 64, cones, m)) for kind in kinds]
    found = suite.Verdicts(*np.concatenate(verdicts, 1)).counts()
    assert found["wrong and unflagged"] == 0
    assert found["wrong and flagged"] <= 0.01 * found["problems"]


@pytest.mark.slow
def test_the_whole_program_beyond_the_lanes(monkeypatch):
    C, A, b = eigenvector(20, n=17)
    monkeypatch.setattr(
        primitive, "call_threads", lambda job, _, x: tiles.run_in_line(job, "gpu", x)
    )

    def loss(projector):
        return jax.jit(jax.value_and_grad(lambda C: projector(C)[:, 0, 1].sum()))(C)

    assert_close(loss(lambda C: jaxnt.solve(C, A, b).X), loss(least_projector), 1e-8)


def test_a_few_programs_serve_all_batches_and_settings(accelerator):
    before = padded._program._cache_size()
    for batch, scale in [((9,), 1.0), ((5, 7), 2.0), ((64,), 0.5), ((65,), 1.0), ((300,), 3.0)]:
        data = toy_data(*batch, order=3, hard=0)
        check(toy(*data, scale=scale), *data, scale)
    assert {used.tile for used in accelerator} == {64, 512}
    assert padded._program._cache_size() - before <= 2


def test_the_eager_path_passes_a_transfer_guard(accelerator):
    A, v = toy_data(9, order=3, hard=0.5)
    placed = jax.device_put((A[None], v))
    with jax.transfer_guard("disallow"):
        found = toy(*placed)
    check(found, A, v)
    assert len(accelerator) == 2


def test_a_solve_and_its_gradient_pass_a_transfer_guard():
    C, A, b = jax.device_put(eigenvector(2, n=3), jax.devices()[0])
    ones = jax.device_put(np.ones(2))
    with jaxnt.execution("numpy"), jax.transfer_guard("disallow"):
        X = jaxnt.solve(C, A, b, history=True, throw=True).X
        (gradient,) = jax.vjp(lambda C: jaxnt.solve(C, A, b).primal_objective, C)[1](ones)
        lmi = jaxnt.solve_lmi(b, C, A, throw=True)
    assert_close([gradient, lmi.Z], [X, X], 1e-7)


def test_more_problems_than_a_tile_holds(accelerator, monkeypatch):
    monkeypatch.setattr(plan, "_GPU_TILE_NUMBERS", 16 * 9)
    data = toy_data(5, 9, order=3, hard=0.5)
    check(toy(*data), *data)
    assert [used.tile for used in accelerator] == [16, 16]


@pytest.mark.parametrize("hard", [0, 0.01, 1])
def test_a_rescue_in_line_takes_small_tiles(hard):
    A, v = toy_data(400, order=3, hard=hard)
    assert plan.choose("gpu", Toy().rescue, 3, len(v)).tile == 25
    found = jax.jit(lambda *data: tiles.run_in_line(Toy(), "gpu", data))(*Data(A[None], v))
    check(Toy().name_results(found), A, v)


@pytest.mark.thorough
@pytest.mark.parametrize("n", [4, pytest.param(33, marks=pytest.mark.slow)])
def test_cuda_export_has_no_callback_and_no_cpu_call(n):
    gradient = jax.value_and_grad(lambda *data: jaxnt.solve(*data).X[:, 0, 1].sum(), (0, 1, 2))
    text = exported_text(gradient, *eigenvector(64, n=n), platform="cuda")
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert calls and all(call.startswith(("cu", "mhlo")) for call in calls), calls
    assert not any("callback" in call for call in calls)


def test_one_export_serves_cpu_and_cuda():
    data = toy_data(20, order=3)
    exported = jax.export.export(jax.jit(toy), platforms=["cuda", "cpu"])(*data)
    check(exported.call(*data), *data)


def test_a_platform_without_float64_is_refused():
    with pytest.raises(NotImplementedError, match="float64.*'tpu'.*JAX_PLATFORMS=cpu"):
        exported_text(jaxnt.solve, *eigenvector(), platform="tpu")


def test_a_shared_A_on_a_device_keeps_the_sparse_path(rng):
    C, A, b = families.maxcut(rng, 4, 8)
    committed, widths = jax.device_put(A, jax.devices()[0]), []

    def build(C, A=committed):
        (group,) = Input.build(C, A, b, None, "==").groups
        widths.append(group.sparse_width)
        return C.sum()

    for way in (build, jax.jit(build), jax.grad(build), jax.vmap(build)):
        way(C)
    jax.jit(build)(C, committed)
    assert widths == [1, 1, 1, 1, None]
