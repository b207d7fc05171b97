"""The stress experiment through the bridge: its planted answers, its checks, and its result."""

import dataclasses

import cvxpy as cp
import numpy as np
import pytest

from experiments import harness
from experiments.stress_cvxpy import checks, kinds, suite
from experiments.stress_cvxpy.checks import Answers
from experiments.stress_cvxpy.computed import COMPUTED
from experiments.stress_cvxpy.models import FAMILIES, Parametrised
from jaxnt import Status
from jaxnt.cvxpy import Layer

SMALL = harness.load(suite.Config, harness.CONFIGS / "small" / "stress_cvxpy.toml")
CASES = [(f, kind) for f in FAMILIES for kind in kinds.KINDS if kinds.applies(kind, FAMILIES[f])]


def examine(family, planted, found):
    return checks.examine(family, Parametrised.build(family, planted.data), planted, found)


def clarabel(family, planted):
    """Its answers, with the idle bounds drawn in to where it can cope with them."""
    data = planted.data
    lower, upper = (np.where(np.isinf(v), v, v.clip(-1e3, 1e3)) for v in (data.lower, data.upper))
    return checks.by_solver(
        cp.CLARABEL, family, data._replace(lower=lower, upper=upper), len(lower)
    )


@pytest.mark.parametrize("name, kind", CASES)
def test_clarabel_finds_the_planted_answers_at_mild_sizes(name, kind, rng, monkeypatch):
    monkeypatch.setattr(kinds, "_OFFSET", (0, 0.5))
    monkeypatch.setattr(kinds, "_WIDE", ((1.5, 2),))
    family = FAMILIES[name]
    planted = kinds.KINDS[kind](rng, family, 3)
    if kind == "contradiction and ray":  # Clarabel would give either certificate.
        planted.data.c[:] = 0
    found = clarabel(family, planted)
    assert (found.status == planted.status).all()
    if planted.status == Status.OPTIMAL:
        np.testing.assert_allclose(found.objective, planted.optimum, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_an_answer_stays_right_in_other_units(name, rng):
    family = FAMILIES[name]
    planted = kinds.optimal(rng, family, 8)
    status, x, objective = clarabel(family, planted)
    scaled = kinds.in_units(rng, family, planted, mixed=True)
    found = Answers(status, x * scaled.x_unit, objective * scaled.objective_unit)
    assert examine(family, scaled, found).solved.all()


def test_wrong_answers_are_caught_beside_huge_bounds(rng):
    family = FAMILIES["LP"]
    planted = kinds.KINDS["wide bounds"](rng, family, 8)
    found = clarabel(family, planted)
    assert examine(family, planted, found).solved.all()

    def false_optimal(found=found, **changes):
        return examine(family, planted._replace(**changes), found).false_optimal.all()

    # The equality misses by 1e-4, and the objective is as it was.
    assert false_optimal(data=planted.data._replace(h=planted.data.h + 1e-4 * np.eye(9)[0]))
    assert false_optimal(data=planted.data._replace(upper=found.x - 1e-4))
    assert false_optimal(found._replace(objective=found.objective + 1e-3))
    assert false_optimal(found._replace(objective=found.objective - 1), optimum=planted.optimum - 1)
    assert false_optimal(found._replace(x=found.x * np.nan))
    assert false_optimal(status=Status.PRIMAL_INFEASIBLE)


@pytest.mark.parametrize("name, entry", [("SOCP", 4), ("SDP, an LMI", 4)])
def test_a_point_outside_a_cone_is_caught(name, entry, rng):
    family = FAMILIES[name]
    planted = kinds.optimal(rng, family, 4)
    found, h = clarabel(family, planted), planted.data.h
    h[:, entry] = -np.vecdot(found.x, planted.data.G[..., entry]) - 1e-3
    assert examine(family, planted, found).false_optimal.all()


def test_only_the_planted_certificate_counts(rng):
    family = FAMILIES["LP"]
    planted = kinds.contradiction_and_ray(rng, family, 3)
    status = np.array([Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE, Status.INACCURATE])
    verdicts = examine(family, planted, Answers(status, np.zeros((3, 5)), np.zeros(3)))
    assert verdicts.solved.tolist() == [True, False, False]
    assert verdicts.false_certificate.tolist() == [False, True, False]


def test_the_full_run_has_ten_thousand_models_of_every_kind():
    full = harness.load(suite.Config, harness.CONFIGS / "stress_cvxpy.toml")
    assert (full.families, full.kinds) == (list(FAMILIES), list(kinds.KINDS))
    assert full.computed == list(COMPUTED)
    assert full.batch * len(CASES) >= 10_000


@pytest.mark.parametrize("kind", COMPUTED)
def test_computed_models_are_solved_and_a_wrong_value_is_noticed(rng, kind):
    model = COMPUTED[kind](rng)
    wrong = model._replace(optimum=model.optimum + 0.01 * (1 + abs(model.optimum)))
    for way in "Layer", "Solver":
        status, verdicts = checks.examine_computed(model, way)
        if status == Status.NUMERICAL_ERROR and way in model.may_fail:
            continue
        assert verdicts.solved.all()
        assert checks.examine_computed(wrong, way)[1].false_optimal.all()


@pytest.mark.parametrize(
    "key, value", [("kinds", ["wide"]), ("families", []), ("singly", 99), ("computed", ["sines"])]
)
def test_a_value_out_of_range_is_an_error_that_names_its_key(key, value, tmp_path):
    with pytest.raises(harness.ConfigError, match=key):
        suite.run(dataclasses.replace(SMALL, **{key: value}), tmp_path)


@pytest.mark.slow
def test_the_small_run_makes_no_false_claim(tmp_path):
    found = suite.run(SMALL, tmp_path)["all"]
    assert found.false_optimal == found.false_certificates == found.disagreements == 0
    assert found.solved + found.withheld >= 0.999 * found.problems


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, kind, seed",
    [
        # The small entries beside the far one have their own digits.
        ("SDP, an LMI", "a far bound binds", 0),
        # The far bound must not set the scale of the squares.
        ("lasso", "a far bound binds", 2),
        # A thin contradiction's ray stalls, and out at the box rounding would hide it.
        ("LP", "contradiction", 2),
        # In tiny units, a point within `tol` does not show that there is a feasible one.
        ("QP", "contradiction and ray", 2),
        # The ray's zeros are in far larger units than the rest of it.
        ("SOCP", "contradiction", 0),
    ],
)
def test_hard_models_are_all_solved(name, kind, seed):
    config, family = dataclasses.replace(SMALL, seed=seed, batch=256), FAMILIES[name]
    planted = suite.make(config, name, kind)
    model = Parametrised.build(family, planted.data)
    layer = Layer(model.problem, model.parameters, [model.variable])
    assert examine(family, planted, checks.by_layer(layer, model, planted.data)).solved.all()
