"""The whole solver as users run it: compiled, inside `jit`, with its derivative.

This has no mark, so that `make test`, which otherwise runs the solver on NumPy, compiles it once.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxnt
from experiments.generators.families import symmetric
from jaxnt import Status

from ..problems import assert_close


def test_least_eigenvectors_and_their_gradient(own_programs, caplog, rng):
    C, weights = symmetric(rng.normal(size=(2, 9, 3, 3)))
    # No X ⪰ 0 has the last trace.
    traces = np.r_[np.ones(8), -1][:, None]

    def loss(C):
        found = jaxnt.solve(C, np.eye(3)[None], traces)
        return (weights * found.X)[:-1].sum(), found

    def by_eigh(C):
        v = jnp.linalg.eigh(C)[1][:-1, :, 0]
        X = v[:, :, None] * v[:, None]
        return (weights[:-1] * X).sum(), X

    with jaxnt.execution("compiled"), caplog.at_level("INFO", "jaxnt"):
        gradient, found = jax.block_until_ready(jax.jit(jax.grad(loss, has_aux=True))(C))
    expected, X = jax.grad(by_eigh, has_aux=True)(C)
    assert found.status.tolist() == [Status.OPTIMAL] * 8 + [Status.PRIMAL_INFEASIBLE]
    assert_close((found.X[:-1], gradient), (X, expected), 1e-6)
    assert all(f"compiling the {job}" in caplog.text for job in ("solve", "derivative"))
