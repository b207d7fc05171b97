"""Problems, and ways to compare answers, that several test files use."""

import jax
import numpy as np

from experiments.generators import blocks, families, planted
from jaxnt import PSD, Exponential, Free, Hermitian, Nonnegative, Power, SecondOrder

MATRIX, MATRIX_ROWS = [PSD(4)], 6
MIXED = [PSD(3), PSD(3), Hermitian(2), SecondOrder(4), Nonnegative(3), Free(2)]
MIXED_ROWS = 10
EVERY_CONE = [*MIXED[1:], Exponential(2), Power([0.3])]

FAMILIES = ["dense-4", "dense-10", "rotation-10", "maxcut-20", "dense-32"]


def dense(batch=16, seed=0):
    return families.dense(np.random.default_rng(seed), batch, 4)


def random_cones(rng, symmetric=False):
    """One to five blocks of any kinds and sizes, of rank 3 or more in all."""
    kinds = [
        lambda: PSD(int(rng.integers(1, 8))),
        lambda: Hermitian(int(rng.integers(1, 5))),
        lambda: SecondOrder(int(rng.integers(2, 8))),
        lambda: Nonnegative(int(rng.integers(1, 9))),
        lambda: Free(int(rng.integers(1, 3))),
        lambda: Exponential(int(rng.integers(1, 4))),
        lambda: Power(rng.uniform(0.1, 0.9, rng.integers(1, 4)).tolist()),
    ][: 5 if symmetric else None]
    while True:
        cones = [kinds[k]() for k in rng.integers(len(kinds), size=rng.integers(1, 6))]
        if blocks.rank(cones) >= 3:
            return cones


def random_shape(rng, symmetric=False):
    """Cones, and a number of constraints that fixes free variables and leaves the rest a choice."""
    cones = random_cones(rng, symmetric)
    (dimension,) = blocks.face_dimension(cones, np.ones((1, blocks.rank(cones)), bool), False)
    free = sum(cone.size for cone in cones if isinstance(cone, Free))
    return cones, int(rng.integers(free + 1, dimension))


def around(rng, cones, a, batch):
    """C, A and b for the flat constraints `a`, with both sides strictly feasible."""
    x, s = (v.reshape(*batch, -1) for v in planted.interior(rng, cones, int(np.prod(batch))))
    c = s + np.vecmat(rng.normal(size=(*batch, a.shape[-2])), a)
    return blocks.unflatten(cones, c), blocks.unflatten(cones, a), np.matvec(a, x)


def strictly_feasible(rng, cones, m, batch=16):
    ones = np.ones((batch, blocks.rank(cones)))
    x, s = (blocks.flatten(cones, v) for v in blocks.commuting(rng, cones, ones, ones))
    a = blocks.flatten(cones, blocks.gaussian(rng, cones, batch, m))
    c = s + np.vecmat(rng.normal(size=(batch, m)), a)
    return blocks.unflatten(cones, c), blocks.unflatten(cones, a), np.matvec(a, x)


def sparse_rows(rng, cones, m, entries):
    """Flat constraints, each with up to so many nonzeros, and their mirror images."""
    size = blocks.flatten(cones, blocks.gaussian(rng, cones)).size
    a = np.zeros((m, size))
    a[np.arange(m)[:, None], rng.integers(size, size=(m, entries))] = rng.normal(size=(m, entries))
    parts = zip(cones, blocks.unflatten(cones, a), strict=True)
    return blocks.flatten(cones, [x + x.mT.conj() if blocks.is_matrix(c) else x for c, x in parts])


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


def outputs(solution):
    return *point(solution), solution.primal_objective, solution.dual_objective


def random_like(rng, tree):
    def draw(x):
        real, imaginary = rng.normal(size=(2, *np.shape(x)))
        return real + 1j * imaginary if np.iscomplexobj(x) else real

    return jax.tree.map(draw, tree)


def central_difference(function, data, direction, step=1e-6):
    ahead, behind = (
        function(*jax.tree.map(lambda x, d, h=h: x + h * d, data, direction)) for h in (step, -step)
    )
    return jax.tree.map(lambda a, b: (a - b) / (2 * step), ahead, behind)


def exported_text(function, *arguments, platform="cpu"):
    """The whole program as StableHLO. Under plain `jit` the solver is behind a callback."""
    flat = jax.jit(lambda *arguments: jax.tree.leaves(function(*arguments)))
    text = jax.export.export(flat, platforms=[platform])(*arguments).mlir_module()
    return "\n".join(line for line in text.splitlines() if not line.startswith("#loc"))
