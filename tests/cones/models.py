"""Problems with exponential and power cones, and their closed forms."""

import jax.numpy as jnp
import numpy as np

import jaxnt

BATCH = 8
WAYS = 4
ALPHAS = (0.3, 0.02, 0.5, 0.97)
MIXED = [
    jaxnt.Power(ALPHAS[:1]),
    jaxnt.Exponential(2),
    jaxnt.PSD(2),
    jaxnt.Power(ALPHAS[1:]),
    jaxnt.Free(1),
]
# Halfway between the fewest constraints and the most that leave the solution unique.
MIXED_M = 11


def softmax(logits, total=1.0, **options):
    """Maximise logitsᵀp − Σ p log p over Σ p = `total`. Row i is (−p_i log p_i, p_i, 1)."""
    A = np.zeros((WAYS + 1, WAYS, 3), logits.dtype)
    A[range(WAYS), range(WAYS), 2] = A[WAYS, :, 1] = 1
    C = -jnp.stack([jnp.ones_like(logits), logits, jnp.zeros_like(logits)], -1)
    b = jnp.ones(WAYS + 1, logits.dtype).at[WAYS].set(total)
    return jaxnt.solve(C, A, b, jaxnt.Exponential(WAYS), **options)


def inverse(M):
    """Minimise Tr(MX) − log det X as an LMI, and give X and the value.

    log det X ≥ Σ t_i if [[X, L], [Lᵀ, diag L]] ⪰ 0 and exp(t_i) ≤ L_ii, for a triangular L.
    """
    n = M.shape[-1]
    rows, columns = np.tril_indices(n)
    count, index = len(rows), np.arange(len(rows))
    F, G = np.zeros((2 * count + n, 2 * n, 2 * n)), np.zeros((2 * count + n, n, 3))
    F[index, rows, columns] = F[index, columns, rows] = 1
    F[count + index, rows, n + columns] = F[count + index, n + columns, rows] = 1
    for i, place in enumerate(count + index[rows == columns]):
        F[place, n + i, n + i] = G[place, i, 2] = G[2 * count + i, i, 0] = 1
    c = jnp.einsum("kij,...ij->...k", F[:, :n, :n], M) - G[:, :, 0].sum(1)
    F0 = [np.zeros((2 * n, 2 * n)), np.tile([0.0, 1, 0], (n, 1))]
    found = jaxnt.solve_lmi(c, F0, [F, G], [jaxnt.PSD(2 * n), jaxnt.Exponential(n)])
    return found.slack[0][..., :n, :n], found


def budget(prices, wealth):
    """Each row buys the two goods that maximise x^α·y^(1−α), with its own prices and wealth."""
    count = len(ALPHAS)
    A = np.eye(count)[:, :, None] * jnp.pad(prices, [(0, 0), (0, 0), (0, 1)])[:, None]
    return jaxnt.solve(np.tile([0.0, 0, -1], (count, 1)), A, wealth, jaxnt.Power(ALPHAS))


def boundary_pair(cone, rng, batch):
    """A point of the cone and one of its dual, both on the boundary and orthogonal."""
    if isinstance(cone, jaxnt.Exponential):
        ratio = rng.normal(size=(batch, cone.size))
        one = np.ones_like(ratio)
        point, normal = [ratio, one, np.exp(ratio)], [-one, ratio - 1, np.exp(-ratio)]
    elif isinstance(cone, jaxnt.Power):
        alpha, (x, y) = np.array(cone.alphas), rng.uniform(0.5, 2, (2, batch, cone.size))
        g, sign = x**alpha * y ** (1 - alpha), rng.choice([-1.0, 1], x.shape)
        point, normal = [x, y, sign * g], [alpha * g / x, (1 - alpha) * g / y, -sign]
    elif isinstance(cone, jaxnt.PSD):
        Q = np.linalg.qr(rng.normal(size=(batch, *cone.shape)))[0]
        return Q[..., :1] @ Q[..., :1].mT, Q[..., 1:] @ Q[..., 1:].mT
    else:
        return rng.normal(size=(batch, cone.size)), np.zeros((batch, cone.size))
    return np.stack(point, -1), np.stack(normal, -1)


def flat(blocks):
    return jnp.concatenate([block.reshape(len(block), -1) for block in blocks], -1)


def planted(rng, lmi=False):
    """C, A and b on `MIXED`, and their X, y and S. With `lmi`, it is S that lies in the cones."""
    pairs = [boundary_pair(cone, rng, BATCH) for cone in MIXED]
    if lmi:
        pairs = [pair[::-1] for pair in pairs[:-1]] + pairs[-1:]
    X, S = zip(*pairs, strict=True)
    A = [rng.normal(size=(BATCH, MIXED_M, *cone.shape)) for cone in MIXED]
    A[2] = A[2] + A[2].mT
    y = rng.normal(size=(BATCH, MIXED_M))
    C = [s + np.einsum("bm,bm...->b...", y, a) for s, a in zip(S, A, strict=True)]
    b = sum((a * x[:, None]).reshape(BATCH, MIXED_M, -1).sum(-1) for a, x in zip(A, X, strict=True))
    return (C, A, b), (X, y, S)
