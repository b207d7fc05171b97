"""The experiments' own exponential and power cones, against CVXPY's and Clarabel's."""

import cvxpy as cp
import numpy as np
import pytest

from experiments import harness, stress
from experiments.generators import blocks, planted, triples
from experiments.stress_gradients import conic
from jaxnt import Exponential, Power, Status

from .test_stress_gradients import TIGHT, check_by_differences

CONES = [Exponential(3), Power([0.2, 0.5, 0.9])]

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def member(cone, X):
    columns = X[:, 0], X[:, 1], X[:, 2]
    if isinstance(cone, Power):
        return cp.PowCone3D(*columns, np.array(cone.alphas))
    return cp.ExpCone(*columns)


def clarabel(cone, c, a, b, **options):
    X = cp.Variable(cone.shape)
    x = cp.vec(X, order="C")
    problem = cp.Problem(cp.Minimize(c @ x), [a @ x == b, member(cone, X)])
    problem.solve(**{"solver": cp.CLARABEL, **options})
    return problem, x


@pytest.mark.parametrize("cone", CONES)
@pytest.mark.parametrize("kind", ["every rank", "degenerate", "infeasible", "unbounded"])
def test_clarabel_finds_the_planted_answers(cone, kind, rng):
    c, a, b, status, optimum, _ = planted.KINDS[kind][0](rng, [cone], 8, 5)
    infinite = {Status.PRIMAL_INFEASIBLE: np.inf, Status.DUAL_INFEASIBLE: -np.inf}
    values = [clarabel(cone, *data)[0].value for data in zip(c, a, b, strict=True)]
    np.testing.assert_allclose(values, infinite.get(status, optimum), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("cone", CONES)
@pytest.mark.parametrize("dual", [False, True])
def test_how_far_a_point_is_outside_is_near_its_distance(cone, dual, rng):
    for point in rng.normal(size=(6, *cone.shape)):
        # By Moreau's decomposition, the distance to the dual cone is the projection of −point.
        X = cp.Variable(cone.shape)
        miss = cp.sum_squares(X - (-point if dual else point))
        cp.Problem(cp.Minimize(miss), [member(cone, X)]).solve(cp.CLARABEL)
        distance = np.linalg.norm(X.value if dual else X.value - point, axis=1).max()
        assert distance / 4 - 1e-4 <= triples.outside(cone, point, dual) <= distance + 1e-4


@pytest.mark.parametrize("cone", CONES)
def test_planted_pairs_are_complementary_and_a_nudge_is_seen(cone, rng):
    x, s = planted.optimal_pair(rng, [cone], 64, strict=True)
    X, S = (blocks.unflatten([cone], v) for v in (x, s))
    assert abs(np.vecdot(x, s)).max() < 1e-13
    assert (
        max(blocks.outside([cone], X, False).max(), blocks.outside([cone], S, True).max()) < 1e-14
    )
    nudged = blocks.outside([cone], [X[0] - 1e-7 * S[0]], False)
    assert (nudged[s.any(1)] > 1e-9).all()


@pytest.mark.parametrize("cone", CONES)
def test_the_reference_gradient_matches_finite_differences(cone, rng):
    def loss(weights, c, a, b):
        problem, x = clarabel(cone, c, a, b, **TIGHT)
        return weights[0] @ x.value - weights[1] @ problem.constraints[0].dual_value

    case = conic.planted(rng, 3, [cone], 4, least=1)
    directions = [rng.normal(size=part.shape[1:]) for part in case.data]
    check_by_differences(case, loss, directions, 1e-3, 2e-2, atol=1e-2)


@pytest.mark.parametrize(
    "name", ["Power", "Power 1", "Power x", "Exponential 0.5", "PSD 0", "Exp 1"]
)
def test_a_wrong_cone_is_an_error_that_names_it(name):
    with pytest.raises(harness.ConfigError, match=name):
        stress.parse_cones([name])
