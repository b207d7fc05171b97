"""Known zeros change how the Newton systems are solved, and nothing else."""

import jax
import numpy as np
import pytest

import jaxnt
from experiments.fallbacks import counting
from experiments.generators import families
from jaxnt import PSD, Exponential, Free, Hermitian, Nonnegative, SecondOrder, Status
from jaxnt._api.arguments import Arguments
from jaxnt._api.problem import FlatProblem
from jaxnt._cones.squares import Squares
from jaxnt._linalg.dispatch import on_numpy
from jaxnt._linalg.sparse import Places, matvec, maxima, stored, sums

from ..problems import assert_close

# Enough for the compiled solver to put them on lanes.
BATCH = 8


def inside(cone, rng):
    """A batch of points that lie inside both the cone and its dual."""
    if isinstance(cone, PSD | Hermitian):
        G = rng.normal(size=(BATCH, *cone.shape))
        G = G + 1j * rng.normal(size=G.shape) if isinstance(cone, Hermitian) else G
        return G @ G.mT.conj() / cone.size + 0.1 * np.eye(cone.size)
    if isinstance(cone, Exponential):
        return np.array([-0.83, 0.81, 1.29]) + rng.uniform(-0.1, 0.1, (BATCH, *cone.shape))
    x = rng.uniform(0.1, 1, (BATCH, cone.size))
    x[:, 0] += cone.size**0.5 * isinstance(cone, SecondOrder)
    return x


def feasible(cones, A, rng):
    """Costs and right sides with strictly feasible points, but with no planted solution."""
    X, y = [inside(cone, rng) for cone in cones], rng.normal(size=(BATCH, len(A[0])))
    S = [inside(cone, rng) * (not isinstance(cone, Free)) for cone in cones]
    b = sum(
        x.reshape(BATCH, -1).conj() @ a.reshape(len(a), -1).T for x, a in zip(X, A, strict=True)
    )
    return [s + np.tensordot(y, a, 1) for s, a in zip(S, A, strict=True)], A, b.real, cones


def scattered(cone, m, entries, rng):
    A = np.zeros((m, np.prod(cone.shape)), complex if isinstance(cone, Hermitian) else float)
    for row in A:
        places = rng.choice(len(row), rng.integers(1, entries + 1), replace=False)
        row[places] = rng.normal(size=len(places))
        row[places] += 1j * rng.normal(size=len(places)) if np.iscomplexobj(A) else 0
    return A.reshape(m, *cone.shape)


def sparse(*cones, m=60, entries=3):
    return lambda rng: feasible(cones, [scattered(cone, m, entries, rng) for cone in cones], rng)


def with_a_trace_and_free_variables(rng):
    A, free = scattered(PSD(16), 70, 3, rng), np.zeros((70, 2))
    A[0], free[:3, 0], free[5, 1] = np.eye(16), rng.normal(size=3), 1
    return feasible([PSD(16), Free(2)], [A, free], rng)


def diagonal(rng):
    return feasible([PSD(36)], [np.eye(36)[:, None] * np.eye(36)[..., None]], rng)


def chain(cone, links, width, dependent=False):
    def build(rng):
        """`width` rows meet each pair of neighbours."""
        cones = [cone] * links
        A = [
            np.zeros(((links - 1) * width, *cone.shape), np.result_type(inside(cone, rng)))
            for _ in cones
        ]
        for k in range(links - 1):
            for a in A[k : k + 2]:
                a[k * width : (k + 1) * width] = scattered(cone, width, np.prod(cone.shape), rng)
        if dependent:
            A = [np.r_[a, a[:-width:width] - 2 * a[width::width]] for a in A]
        return feasible(cones, A, rng)

    return build


def trend(rng, n=40):
    """Free variables, each near a datum, whose second differences have slacks."""
    free = np.r_[np.eye(n), np.diff(np.eye(n), 2, axis=0)]
    slacks = np.c_[np.eye(len(free)), -np.eye(len(free))]
    return feasible([Nonnegative(2 * len(free)), Free(n)], [slacks, free], rng)


def boxes(long_rows):
    def build(rng):
        """Each x has an upper bound and a square of its own."""
        one, zero, long = np.eye(30), np.zeros((30, 30)), rng.normal(size=(long_rows, 30))
        lines = np.block([[one, one], [one, zero], [long, 0 * long]])
        squares = np.r_[zero, np.diag(rng.uniform(0.5, 2, 30)), 0 * long]
        return feasible([Nonnegative(60), Squares(30)], [lines, squares], rng)

    return build


def projection(cone, extra, weights=(2, 2)):
    def build(rng):
        n, entries = cone.size, np.eye(cone.size**2).reshape(-1, *cone.shape)
        if isinstance(cone, Hermitian):
            basis = ((1 + 1j) * entries + (1 - 1j) * entries.mT) / 2
        else:
            basis = (entries + entries.mT).reshape(n, n, n, n)[np.triu_indices(n)]
            basis /= np.linalg.norm(basis, axis=(1, 2), keepdims=True)
        A = np.r_[basis, scattered(cone, extra, 3, rng)]
        squares = np.eye(len(A), len(basis)) * rng.uniform(*weights, len(basis))
        rows = rng.uniform(0.1, 10, len(A))
        blocks = [A * rows[:, None, None], squares * rows[:, None]]
        return feasible([cone, Squares(len(basis))], blocks, rng)

    return build


# Each with the part of its `Structure` that it is there to reach.
CASES = {
    "real": (sparse(PSD(15)), "by_terms"),
    "complex": (sparse(Hermitian(11)), "by_terms"),
    "two blocks": (sparse(PSD(12), PSD(12), entries=2), "by_terms"),
    "many constraints": (sparse(PSD(20), m=110), "by_terms"),
    "every cone": (sparse(PSD(16), SecondOrder(5), Exponential(2), Nonnegative(90)), "by_gram"),
    "lines": (sparse(Nonnegative(200)), "by_entries"),
    "free": (with_a_trace_and_free_variables, "by_terms"),
    "diagonal": (diagonal, "by_terms"),
    "chain": (chain(PSD(4), 20, 5), "levels"),
    "complex chain": (chain(Hermitian(3), 20, 4), "levels"),
    "chain with dependent rows": (chain(PSD(4), 20, 5, dependent=True), "levels"),
    "chain of second-order cones": (chain(SecondOrder(6), 30, 3), "levels"),
    "chain of exponential cones": (chain(Exponential(2), 30, 3), "levels"),
    "chain of free variables": (trend, "levels"),
    "boxes": (boxes(2), "levels"),
    "boxes alone": (boxes(0), "levels"),
    "projection": (projection(PSD(9), 5), "ties"),
    "complex projection": (projection(Hermitian(6), 4), "ties"),
    "projection alone": (projection(PSD(9), 0), "ties"),
    "weighted projection": (projection(PSD(12), 5, (1, 2)), "by_terms"),
}
COMPILED = ["every cone", "many constraints", "complex", "boxes", "complex projection", "chain"]


def answers(C, A, b, cones, smoothing):
    def solve(C, b):
        found = jaxnt.solve(C, A, b, cones, smoothing=smoothing)
        return found.X, found.status

    rng = np.random.default_rng(0)
    dC = [rng.normal(size=x.shape).astype(x.dtype) for x in C]
    dC = [
        x + x.mT.conj() if isinstance(cone, PSD | Hermitian) else x
        for cone, x in zip(cones, dC, strict=True)
    ]
    # Some rows may depend on others, and then only a change within A's range has a derivative.
    db = sum(
        (a.conj() * x[:, None]).real.reshape(*b.shape, -1).sum(-1)
        for a, x in zip(A, dC, strict=True)
    )
    return jax.jvp(solve, (C, b), (dC, db), has_aux=True)


def check(name, rng, smoothing, way):
    build, part = CASES[name]
    C, A, b, cones = build(rng)
    problem = FlatProblem.build(Arguments.check(C, A, b, cones, "=="))
    assert len(getattr(problem.storage.structure(problem.groups), part))
    own = [np.broadcast_to(a, (BATCH, *a.shape)) for a in A]
    with jaxnt.execution("numpy"):
        *expected, _ = answers(C, own, b, cones, smoothing)
    with jaxnt.execution(way), counting() as counts:
        *found, status = answers(C, A, b, cones, smoothing)
    assert (status == Status.OPTIMAL).all()
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6 * (1 + abs(theirs).max()))
    # The fallback would hide a fault.
    assert counts.forward < BATCH and counts.backward < BATCH


@pytest.mark.parametrize("smoothing", [None, 1e-3])
@pytest.mark.parametrize("name", CASES)
def test_solutions_and_derivatives_are_the_dense_ones(name, rng, smoothing):
    check(name, rng, smoothing, "numpy")


@pytest.mark.slow
@pytest.mark.parametrize("name", COMPILED)
def test_compiled(name, rng):
    check(name, rng, None, "compiled")


def test_unequal_weights_are_no_ties(rng):
    problem = FlatProblem.build(Arguments.check(*CASES["weighted projection"][0](rng), "=="))
    assert not problem.storage.structure(problem.groups).ties


@pytest.mark.parametrize("name", ["real", "boxes", "projection", "chain"])
def test_a_contradiction_is_proved(name, rng):
    C, A, b, cones = CASES[name][0](rng)
    # No point of the first block's cone has a negative trace.
    trace = np.eye(cones[0].size) if isinstance(cones[0], PSD) else np.ones(cones[0].size)
    A = [np.r_[a, [0 * a[0] + (trace if a is A[0] else 0)]] for a in A]
    found = jaxnt.solve(C, A, np.c_[b, -np.ones(BATCH)], cones)
    assert (found.status == Status.PRIMAL_INFEASIBLE).all()


@pytest.mark.parametrize("density", [0, 0.02, 0.3])
def test_sparse_matrices_act_as_dense_ones(density, rng):
    M = rng.normal(size=(90, 70, 3)) * (rng.uniform(size=(90, 70, 1)) < density)
    M[7], M[:, 11] = density * rng.normal(size=(70, 3)), density * rng.normal(size=(90, 3))
    u, v = rng.normal(size=(90, 2, 3)), rng.normal(size=(70, 3))
    with on_numpy():
        S = stored(M, Places.of(M.any(-1)))
        pairs = [
            (matvec(S, v), np.einsum("ijt,jt->it", M, v)),
            (matvec(S, u, transpose=True), np.einsum("ijt,ist->jst", M, u)),
            (sums(S * v, S * u[:, :1], axis=1), (M * v * M * u[:, :1]).sum(1)),
            (maxima(abs(S)), abs(M).max(0)),
        ]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_row_of_zeros_beside_sparse_matrix_constraints(rng):
    C, A, b = families.maxcut(rng, 2, 33)
    padded = np.insert(A, 5, 0, 0), np.insert(b, 5, 0, 1)
    assert_close(jaxnt.solve(C, *padded, throw=True).X, jaxnt.solve(C, A, b).X, 1e-7)


def test_dependent_rows_that_disagree_are_a_contradiction(rng):
    C, A, b, cones = CASES["chain with dependent rows"][0](rng)
    b[:, -3] += 1e-3
    found = jaxnt.solve(C, A, b, cones)
    assert (found.status == Status.PRIMAL_INFEASIBLE).all() and not found.iterations.any()


def test_a_row_that_only_nearly_depends_on_others_is_kept(rng):
    C, A, b, cones = CASES["chain"][0](rng)
    expected = jaxnt.solve(C, A, b, cones, throw=True)
    for x in (*A, b.T):
        x[7] = x[6] + 1e-5 * x[7]
    found = jaxnt.solve(C, A, b, cones, throw=True)
    assert_close(found.primal_objective, expected.primal_objective, 1e-6)


def test_the_fallback_of_a_chain_stays_sparse(rng):
    C, A, b, cones = chain(PSD(4), 60, 5)(rng)
    # An inequality in tiny units always takes the fallback.
    A = [np.r_[a, [1e-9 * np.eye(4) * (a is A[0])]] for a in A]
    sense, b = ["=="] * b.shape[1] + ["<="], np.c_[b, np.full(BATCH, 1e-6)]
    with counting() as counts:
        gradient = jax.grad(lambda b: jaxnt.solve(C, A, b, cones, sense=sense).X[0].sum())(b)
    assert counts.forward == counts.backward == BATCH and "factor densely" not in counts.remedies
    plain = jax.grad(lambda b: jaxnt.solve(C, [a[:-1] for a in A], b, cones).X[0].sum())(b[:, :-1])
    assert_close(gradient[:, :-1], plain, 1e-5)


def test_free_variables_that_no_constraint_tells_apart(rng):
    (cost, pull), (slacks, free), b, cones = trend(rng)
    A = [slacks[40:, np.r_[40:78, 118:156]], free[40:]]
    cones, cost = [Nonnegative(76), cones[1]], np.ones(76)
    # A constant may be added to them all, which lowers the second cost for ever.
    pull = rng.uniform(-0.9, 0.9, 38) @ A[1] + np.array([[0], [0.1]])
    found = jaxnt.solve([cost, pull], A, b[0, 40:], cones)
    assert found.status.tolist() == [Status.OPTIMAL, Status.DUAL_INFEASIBLE]
    assert_close(found.primal_objective[0], pull[0] @ np.linalg.pinv(A[1]) @ b[0, 40:], 1e-7)


def test_work_grows_linearly_along_a_chain(rng):
    def structure(links):
        problem = FlatProblem.build(Arguments.check(*chain(PSD(3), links, 3)(rng), "=="))
        return problem.storage.structure(problem.groups)

    short, long = structure(40), structure(320)
    assert long.numbers < 10 * short.numbers and len(long.levels) <= len(short.levels) + 4
