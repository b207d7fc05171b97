"""Each support is a new shape for the solver, so these tests run it on NumPy, under `jit` too."""

import pytest

import jaxnt


@pytest.fixture(autouse=True)
def _on_numpy():
    with jaxnt.execution("numpy"):
        yield
