"""What can be checked for a GPU without one: its programs' text, and its plan on the CPU."""

import re
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxnt
from experiments import stress
from experiments.generators import families, planted
from experiments.stress_gradients import suite
from jaxnt._api.arguments import Arguments
from jaxnt._api.problem import FlatProblem
from jaxnt._derivative.sensitivity import SensitivityJob
from jaxnt._linalg.dispatch import materialise
from jaxnt._runtime import Fusion, host, plan, primitive, tiles
from jaxnt._runtime import accelerator as on_accelerator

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
    monkeypatch.setattr(primitive, "stays_in_numpy", lambda *_: False)
    on_card = on_accelerator.run_on_card
    monkeypatch.setattr(
        primitive, "run_on_host", lambda job, _, x: on_card(job, Fusion(False), x, None)
    )
    monkeypatch.setattr(plan, "padded", lambda *job: used.append(choose(*job)) or used[-1])
    return used


@pytest.fixture
def one_size(accelerator, monkeypatch):
    """One program for a job, however many problems need it."""
    choose = plan.padded
    monkeypatch.setattr(plan, "padded", lambda job, m, _: choose(job, m, 64))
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
    assert found["wrong"] == 0
    assert found["NaN"] + found["not solved"] <= 0.01 * found["problems"]


@pytest.mark.slow
def test_the_whole_program_beyond_the_lanes(monkeypatch):
    C, A, b = eigenvector(20, n=17)
    monkeypatch.setattr(primitive, "call_back", lambda job, _, x: tiles.run_in_line(job, "gpu", x))

    def loss(projector):
        return jax.jit(jax.value_and_grad(lambda C: projector(C)[:, 0, 1].sum()))(C)

    assert_close(loss(lambda C: jaxnt.solve(C, A, b).X), loss(least_projector), 1e-8)


def test_a_few_programs_serve_all_batches_and_settings(accelerator):
    before = on_accelerator._program(False)._cache_size()
    for batch, scale in [((33,), 1.0), ((5, 7), 2.0), ((64,), 0.5), ((65,), 1.0), ((99,), 3.0)]:
        data = toy_data(*batch, order=3, hard=0)
        check(toy(*data, scale=scale), *data, scale)
    assert {used.tile for used in accelerator} == {64, 128}
    assert on_accelerator._program(False)._cache_size() - before <= 2


def test_one_fallback_serves_any_number_of_hard_problems(accelerator):
    for hard in (0.02, 0.2, 1):
        data = toy_data(400, order=3, hard=hard)
        check(toy(*data), *data)
    assert {used.tile for used in accelerator} == {512, 32}


def test_an_option_that_xla_has_dropped_is_left_out(accelerator, monkeypatch):
    monkeypatch.setitem(on_accelerator._COMPILER_OPTIONS, "xla_gpu_dropped_option", True)
    monkeypatch.setattr(on_accelerator, "_program", on_accelerator._program.__wrapped__)
    data = toy_data(9, order=3, hard=0)
    check(toy(*data), *data)


def matrix_job(n, blocks=1):
    (C, A, b), cones = eigenvector(1, n=n), [jaxnt.PSD(n)] * blocks
    problem = FlatProblem.build(Arguments.check([C] * blocks, [A] * blocks, b, cones, "=="))
    return SensitivityJob(problem.groups, problem.storage, False, False)


@pytest.mark.parametrize("count", [1, 2, 3, 9, 513, 5000, 40_000, 10**6])
def test_padding_at_most_doubles_a_batch(count):
    tile = plan.padded(matrix_job(4), 4, count).tile
    assert -(-count // tile) * tile <= 2 * count


@pytest.mark.parametrize("blocks", [1, 50])
def test_a_tile_leaves_room_for_cusolvers_workspace(blocks):
    """It takes 1,049 words for a 4 × 4 matrix, and counts them in an int32."""
    job = matrix_job(4, blocks)
    for chosen in (plan.padded(job, 1, 10**7), plan.choose("gpu", job, 1, 10**7)):
        assert chosen.tile * blocks * 1049 * 8 < 2**29


def test_a_small_batch_answers_from_the_host_beside_a_gpu(monkeypatch):
    def run_on_card(job, fusion, operands, device):
        sent.append(job.batch(operands))
        return host.run_on_host(job, "numpy", operands)

    def least(C):
        return jaxnt.solve(C, A, b).primal_objective.sum()

    sent, (C, A, b) = [], eigenvector(600, n=3)
    for module in (host, primitive):
        monkeypatch.setattr(module, "default_device", lambda: SimpleNamespace(platform="gpu"))
    monkeypatch.setattr(primitive, "run_on_card", run_on_card)
    with jaxnt.execution("auto"):
        assert_close(least(C[0]), np.linalg.eigvalsh(C[0])[0], 1e-7)
        assert not sent
        least(C)
    with jaxnt.execution("compiled"):
        least(C[0])
    assert sent == [(600,), ()]


def test_the_cpus_barriers_do_not_depend_on_the_default_backend(monkeypatch):
    def traced():
        return str(jax.make_jaxpr(lambda x: materialise(x))(1.0))

    usual = traced()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert traced() == usual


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
    monkeypatch.setattr(plan, "_GPU_TILE_NUMBERS", 16 * plan._WORKSPACE_NUMBERS)
    data = toy_data(5, 9, order=3, hard=0.5)
    check(toy(*data), *data)
    assert [used.tile for used in accelerator] == [16, 8]


@pytest.mark.parametrize("hard", [0, 0.01, 1])
def test_a_fallback_in_line_takes_small_tiles(hard):
    A, v = toy_data(400, order=3, hard=hard)
    assert plan.choose("gpu", Toy().fallback, 3, len(v)).tile == 25
    found = jax.jit(lambda *data: tiles.run_in_line(Toy(), "gpu", data))(*Data(A[None], v))
    check(Toy().name_results(found), A, v)


@pytest.mark.thorough
@pytest.mark.parametrize("n, m", [(16, 4), pytest.param(33, 40, marks=pytest.mark.slow)])
def test_cuda_export_has_no_callback_no_cpu_call_and_no_loop_over_the_batch(n, m, rng):
    gradient = jax.value_and_grad(lambda *data: jaxnt.solve(*data).X[:, 0, 1].sum(), (0, 1, 2))
    text = exported_text(gradient, *families.dense(rng, 64, n, m), platform="cuda")
    # jaxlib loops for Q with more than 128 rows, and for an SVD with more than 32.
    rows = re.findall(r"custom_call @\w*gesvd.*?: \(tensor<(?:\d+x)*(\d+)x\d+xf64", text)
    assert (
        "orgqr" not in text and "householder" not in text and max(map(int, rows), default=0) <= 32
    )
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
        (group,) = FlatProblem.build(Arguments.check(C, A, b, None, "==")).groups
        widths.append(group.sparse_width)
        return C.sum()

    for way in (build, jax.jit(build), jax.grad(build), jax.vmap(build)):
        way(C)
    jax.jit(build)(C, committed)
    assert widths == [1, 1, 1, 1, None]
