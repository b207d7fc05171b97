"""The solve and the derivative as kernels, against their first passes on NumPy.

Set SEED to draw other batches.
"""

import itertools
import shutil
import subprocess
from importlib import metadata

import jax
import numpy as np
import pytest

import jaxnt
from experiments.generators import families, planted, structured
from experiments.stress_properties.entries import by_solve
from jaxnt import Status

from ..problems import EVERY_CONE, FAMILIES, MATRIX, MIXED, error, random_shape, strictly_feasible
from .passes import assert_passes_agree, both_passes, jobs_of, kernel_of

pytestmark = pytest.mark.usefixtures("emulated")
thorough = pytest.mark.thorough


def with_gradient(solve, b):
    """A call of a solve and its derivative, with the unsolved problems masked out."""

    def loss(b):
        found = solve(b)
        solved = found.status == Status.OPTIMAL
        flat = (x.reshape(len(b), -1) for x in jax.tree.leaves(found.X))
        parts = ((x * np.exp(1j * np.arange(x.shape[1]))).real for x in flat)
        return sum(jax.numpy.where(solved[:, None], x, 0).sum() for x in parts)

    return lambda: jax.grad(loss)(b)


def of_data(C, A, b, cones=None, **options):
    return with_gradient(lambda b: jaxnt.solve(C, A, b, cones, **options), b)


def structures():
    shapes = [(7, True), (7, False), (33, True), (21, False), (65, False)]
    for structure, (m, shared) in itertools.product(structured.STRUCTURES, shapes):
        is_quick = (structure, m, shared) == ("Hermitian", 7, False)
        marks = [pytest.mark.slow] if m > 33 else [thorough] * (not is_quick)
        if (structure, m) not in [("max-cut", 65), ("every cone", 65)]:
            yield pytest.param(structure, m, shared, marks=marks)


@pytest.mark.parametrize("structure, m, shared", list(structures()))
def test_drawn_structures_with_hard_and_infeasible_members(structure, m, shared, rng):
    batch = structured.draw(rng, structure, m, 10, shared)
    solve = by_solve(batch)
    jobs = assert_passes_agree(with_gradient(lambda b: solve(batch.c, b), batch.b), batch.hard)
    assert {job.noun for job in jobs} == {"solve", "derivative"}


@thorough
@pytest.mark.parametrize("draw", range(4))
def test_drawn_cones(draw, rng):
    cones, m = random_shape(rng)
    assert_passes_agree(of_data(*strictly_feasible(rng, cones, m, 4), cones))


@thorough
@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_needs_no_fallback(family, known, rng):
    data = families.family(family)(rng, 3)
    for job, operands in jobs_of(of_data(*data)):
        found, expected = both_passes(job, operands, known)
        assert not found.flags[expected.flags == 0].any()
        np.testing.assert_allclose(found[0], expected[0], atol=1e-7 * abs(expected[0]).max())
        if job.noun == "solve":
            X, S = (x.reshape(data[0].shape) for x in (found.X, found.S))
            assert error(data, found._replace(X=X, S=S)).max() <= 1e-8


@thorough
@pytest.mark.parametrize("method", [jaxnt.FullNT(), jaxnt.AdaptiveNT()], ids=repr)
def test_the_full_step_methods(method, rng):
    assert_passes_agree(of_data(*strictly_feasible(rng, MATRIX, 6, 3), MATRIX, method=method))


@thorough
@pytest.mark.parametrize("cones", [MIXED, EVERY_CONE], ids=["symmetric", "every cone"])
def test_smoothing_and_warm_starts(cones, rng):
    C, A, b = strictly_feasible(rng, cones, 10, 3)
    earlier = jaxnt.solve(C, A, b, cones)
    assert_passes_agree(of_data(C, A, 1.01 * b, cones, smoothing=1e-2, warm_start=earlier))


@thorough
def test_a_quadratic_objective(rng):
    G, F = rng.normal(size=(4, 5, 5)), families.symmetric(rng.normal(size=(5, 4, 4)))

    def loss(c):
        return (jaxnt.solve_lmi(c, np.eye(4), F, P=G @ G.mT).x ** 2).sum()

    assert_passes_agree(lambda: jax.grad(loss)(rng.normal(size=(4, 5))))


@thorough
@pytest.mark.parametrize("kind", planted.KINDS)
def test_no_false_claim_on_a_hard_kind(kind, rng):
    make, _ = planted.KINDS[kind]
    problem = make(rng, MIXED, 12, 10)
    ((job, operands),) = jobs_of(lambda: jaxnt.solve(*problem.data(MIXED), MIXED))
    found, _ = both_passes(job, operands)
    final, optimal = found.flags == 0, found.status == Status.OPTIMAL
    assert (found.status == problem.status)[final].all()
    assert (abs(found.primal_objective - problem.optimum) <= 1e-3 * problem.unit)[
        final & optimal
    ].all()


def test_invalid_problems_spoil_no_other(rng):
    C, A, b = strictly_feasible(rng, MATRIX, 6, 5)
    C[0][1, 0, 0], A[0][2, 0, 1, 1], b[3, 0] = np.nan, np.inf, -np.inf
    call = of_data(C, A, b, MATRIX)
    assert_passes_agree(call)
    found, _ = both_passes(*jobs_of(call)[0])
    assert found.status.tolist() == [Status.OPTIMAL, *[Status.INVALID_INPUT] * 3, Status.OPTIMAL]


@pytest.fixture(scope="module")
def ptxas():
    try:
        return next(x for x in metadata.files("nvidia-cuda-nvcc") if x.name == "ptxas").locate()
    except metadata.PackageNotFoundError:
        return shutil.which("ptxas") or pytest.skip("needs the extra `assembler`")


@thorough
@pytest.mark.parametrize("card", ["sm_80", "sm_90"])
@pytest.mark.parametrize(
    "structure, m, shared",
    [("max-cut", 20, True), ("every cone", 7, False), ("block-diagonal", 33, True)],
)
def test_nvidias_assembler_takes_the_kernels(structure, m, shared, card, ptxas, rng, tmp_path):
    batch = structured.draw(rng, structure, m, 2, shared)
    solve, path = by_solve(batch), tmp_path / "kernel.ptx"
    for job, operands in jobs_of(with_gradient(lambda b: solve(batch.c, b), batch.b)):
        fused = kernel_of(job, operands, known=False).fused
        for kernel in filter(None, [fused.setup, fused.main]):
            path.write_text(kernel.ptx)
            command = [ptxas, f"-arch={card}", "--warning-as-error", path, "-o", tmp_path / "cubin"]
            done = subprocess.run(command, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr


@thorough
@pytest.mark.parametrize(
    "cones, m",
    [([jaxnt.PSD(1)], 1), ([jaxnt.Nonnegative(2)], 1), ([jaxnt.Hermitian(2), jaxnt.Free(1)], 2)],
    ids=str,
)
def test_the_smallest_problems(cones, m, rng):
    assert_passes_agree(of_data(*strictly_feasible(rng, cones, m, 3), cones))
