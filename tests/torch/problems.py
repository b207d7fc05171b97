"""One small problem for most tests here, so that they share its compiled programs."""

import jax
import numpy as np
import torch

from experiments.generators import families
from jaxnt.torch import solve

from ..problems import assert_close

N, BATCH = 4, 3
# The constraints of max-cut, which are sparse.
A, B = np.eye(N)[:, None] * np.eye(N), np.ones(N)
WEIGHTS = torch.tensor(np.random.default_rng(1).normal(size=(BATCH, N, N)))
# Far tighter than gradcheck's own, which would let an error of one part in a thousand pass.
TIGHT = {"eps": 1e-5, "atol": 1e-6, "rtol": 1e-5}


def costs(dtype=torch.float64):
    """Weights that are nearly equal give an X of higher rank than one, which moves with C."""
    noise = families.symmetric(np.random.default_rng(0).normal(size=(BATCH, N, N)))
    lengths = np.array([1, 1.2, 1.5, 2])
    return torch.tensor(np.outer(lengths, lengths) + 0.1 * noise, dtype=dtype, requires_grad=True)


def loss(X):
    return (X * WEIGHTS.to(X.dtype)).sum()


def gradient(C, A=A, b=B):
    C = C.detach().requires_grad_()
    found = torch.autograd.grad(loss(solve(C, A, b).X), C)[0]
    assert found.abs().max() > 0.1
    return found


def arrays(tree):
    return jax.tree.map(lambda x: x.numpy(force=True) if torch.is_tensor(x) else x, tree)


def assert_same(found, expected, tolerance=1e-12):
    assert_close(arrays(found), arrays(expected), tolerance)
