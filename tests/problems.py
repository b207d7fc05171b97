"""Problems that several test files use, so that they share compiled programs."""

import jax
import numpy as np

from experiments.generators import families
from jaxnt import PSD, Free, Hermitian, Nonnegative, SecondOrder

# The shapes of configs/small/stress.toml.
MATRIX, MATRIX_ROWS = [PSD(4)], 6
MIXED = [PSD(3), PSD(3), Hermitian(2), SecondOrder(4), Nonnegative(3), Free(2)]
MIXED_ROWS = 10

FAMILIES = ["dense-4", "dense-10", "rotation-10", "maxcut-20", "dense-32"]


def dense(batch=16, seed=0):
    return families.dense(np.random.default_rng(seed), batch, 4)


def eigenvector(batch=16, seed=0, n=5):
    """X is the projector onto the least eigenvector of C."""
    C = families.symmetric(np.random.default_rng(seed).normal(size=(batch, n, n)))
    return C, np.eye(n)[None], np.ones(1)


def least_projector(C):
    vector = jax.numpy.linalg.eigh(C)[1][..., 0]
    return vector[..., :, None] * vector[..., None, :]


def error(data, solution):
    return families.dimacs_error(*data, solution.X, solution.y, solution.S)


def relative_errors(found, expected):
    """One for each problem."""
    found, expected = (np.reshape(x, (len(x), -1)) for x in (found, expected))
    return np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)


def assert_close(found, expected, tolerance):
    pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
    for a, b in pairs:
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def point(solution):
    return solution.X, solution.y, solution.S


def exported_text(function, *arguments, platform="cpu"):
    """The whole program as StableHLO. Under plain `jit` the solver is behind a callback."""
    flat = jax.jit(lambda *arguments: jax.tree.leaves(function(*arguments)))
    text = jax.export.export(flat, platforms=[platform])(*arguments).mlir_module()
    return "\n".join(line for line in text.splitlines() if not line.startswith("#loc"))
