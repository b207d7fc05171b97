import jax
import numpy as np
import pytest

import jaxnt
from experiments.generators.families import family
from jaxnt import Status

from ..problems import FAMILIES, assert_close, dense, error


@pytest.mark.parametrize("name", FAMILIES)
def test_data_that_moved_by_a_hundredth_takes_few_iterations(name, rng):
    C, A, b = family(name)(rng, 64)
    # The rotation constraints are dependent, so their b cannot move freely.
    move = rng.normal(size=(64, 1) if name == "rotation-10" else b.shape)
    data = C * (1 + 0.01 * rng.normal(size=C.shape)), A, b * (1 + 0.01 * move)
    cold, warm = jaxnt.solve(*data), jaxnt.solve(*data, warm_start=jaxnt.solve(C, A, b))
    solved = cold.status == Status.OPTIMAL
    assert (warm.status == cold.status).all() and solved.mean() > 0.9
    # In dense-32, C is far larger than S, so this is a long move, and saves only a tenth.
    share = 0.95 if name == "dense-32" else 0.6
    assert warm.iterations.mean() <= share * cold.iterations.mean()
    assert_close(warm.X[solved], cold.X[solved], 1e-7)


@pytest.mark.parametrize("factor", [1, 0, -1, 1e12, np.nan])
def test_poor_start_ends_at_the_right_answer(factor):
    data = dense(64)
    start = jax.tree.map(lambda x: factor * x, jaxnt.solve(*dense(64, seed=1)))
    solution = jaxnt.solve(*data, warm_start=start)
    assert (solution.status == Status.OPTIMAL).all() and error(data, solution).max() <= 1e-8
