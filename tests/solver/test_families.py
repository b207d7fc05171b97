import numpy as np
import pytest

import jaxnt
from experiments.generators.families import family
from jaxnt import AdaptiveNT, FullNT, Status

from ..problems import FAMILIES, error

COMPILED = [pytest.mark.compiled, pytest.mark.optimised]


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("batch", [40, pytest.param(1000, marks=COMPILED, id="compiled")])
def test_default_method_solves_every_problem(name, batch, rng):
    data = family(name)(rng, batch)
    solution = jaxnt.solve(*data)
    assert (solution.status == Status.OPTIMAL).all()
    assert error(data, solution).max() <= 1e-8
    assert solution.iterations.mean() <= 15
    np.testing.assert_allclose(solution.error, error(data, solution), atol=1e-12)


@pytest.mark.parametrize(
    "name, method",
    [
        *((name, AdaptiveNT()) for name in FAMILIES),
        (FAMILIES[0], FullNT()),
        # Thousands of iterations on these take longer on NumPy than compiling does.
        *(
            pytest.param(x, FullNT(), marks=[pytest.mark.compiled, pytest.mark.slow])
            for x in FAMILIES[1:]
        ),
    ],
)
def test_full_step_methods_solve_every_problem_within_the_bound(name, method, rng):
    data = family(name)(rng, 32 if name in FAMILIES[:3] else 2)
    solution = jaxnt.solve(*data, method=method, history=True)
    assert (solution.status == Status.OPTIMAL).all()
    assert error(data, solution).max() <= 1e-8
    assert (solution.iterations <= jaxnt.iteration_bound(*data)).all()

    n, history = data[0].shape[-1], solution.history
    assert np.nanmin(history.step) >= 1 / (8 * n)
    assert np.nanmax(history.delta) <= 0.5**0.5
    assert np.nanmax(history.centered_delta) <= 1 / 16
    if isinstance(method, AdaptiveNT) and n <= 10:
        assert solution.iterations.mean() <= 60


@pytest.mark.parametrize("n", [1, 2, 3, 7, 13, 17, 31, 33])
def test_sizes_between_the_families(n, rng):
    data = family(f"dense-{n}")(rng, 40)
    solution = jaxnt.solve(*data)
    assert (solution.status == Status.OPTIMAL).all()
    assert error(data, solution).max() <= 1e-8
