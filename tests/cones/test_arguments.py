"""The cones as values, and what refuses them."""

import pickle

import jax
import numpy as np
import pytest

import jaxnt
from jaxnt._api.problem import Layout
from jaxnt._cones.cone import dual_cone

from .models import ALPHAS, MIXED


def test_cones_are_values():
    cones = [jaxnt.Exponential(2), jaxnt.Power([0.25, 0.5]), jaxnt.Power([0.25, 0.75])]
    cones += [dual_cone(cone) for cone in cones]
    assert len(set(cones)) == 6 and all(cone.shape == (2, 3) for cone in cones)
    assert pickle.loads(pickle.dumps(cones)) == cones and not jax.tree.leaves(cones)
    assert [dual_cone(cone) for cone in cones[3:]] == cones[:3]
    assert jaxnt.Power(np.array([0.25, 0.5], np.float32)) == cones[1]
    assert repr(cones[:2]) == "[Exponential(2), Power([0.25, 0.5])]"


def test_all_power_rows_are_one_group():
    power, *others = Layout(tuple(MIXED)).groups()
    assert (power.kind.alphas, power.blocks, len(others)) == (ALPHAS, len(ALPHAS), 3)


@pytest.mark.parametrize(
    ("alphas", "error", "message"),
    [
        (0.5, TypeError, "list of numbers"),
        (["half"], TypeError, "list of numbers"),
        ([], ValueError, "non-empty"),
        ([[0.5]], ValueError, r"shape \(1, 1\)"),
        ([0.5, [0.5]], ValueError, "list of numbers"),
        ([0.5, 1], ValueError, "between 0 and 1, got 1"),
        ([0.0], ValueError, "between 0 and 1, got 0"),
        ([np.nan], ValueError, "between 0 and 1, got nan"),
    ],
)
def test_bad_alphas(alphas, error, message):
    with pytest.raises(error, match=message):
        jaxnt.Power(alphas)


def test_bad_counts_and_shapes():
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda alphas: jaxnt.Power(alphas).size)(np.full(2, 0.5))
    with pytest.raises(ValueError, match="Exponential: size must be at least 1"):
        jaxnt.Exponential(0)
    with pytest.raises(ValueError, match=r"F0 must have shape \[..., 1, 3\] for Exponential\(1\)"):
        jaxnt.solve_lmi(np.ones(1), np.ones(3), np.ones((1, 3)), jaxnt.Exponential(1))


@pytest.mark.parametrize("cone", [jaxnt.Exponential(1), jaxnt.Power([0.3])])
def test_refusals_give_their_reason(cone, tmp_path):
    C, A, b = np.ones((1, 3)), np.ones((1, 1, 3)), np.ones(1)
    with pytest.raises(ValueError, match="FullNT .* needs symmetric cones"):
        jaxnt.solve(C, A, b, cone, method=jaxnt.FullNT())
    with pytest.raises(ValueError, match="AdaptiveNT .* needs symmetric cones"):
        jaxnt.solve_lmi(b, C, A, cone, method=jaxnt.AdaptiveNT())
    with pytest.raises(ValueError, match="needs symmetric cones"):
        jaxnt.iteration_bound(C, A, b, cone)
    with pytest.raises(ValueError, match="only PSD and Nonnegative"):
        jaxnt.write_sdpa(tmp_path / "problem.dat-s", C, A, b, cone)
