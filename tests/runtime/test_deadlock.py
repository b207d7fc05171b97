"""Before JAX 0.11.1, LAPACK calls on batches can block all of XLA's threads, and never return."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxnt
from jaxnt._linalg.stock import BATCHES_DEADLOCK
from jaxnt._runtime.eigh import _EighJob, _Matrix
from jaxnt._runtime.primitive import run_job
from jaxnt.nn import rank_one

from ..conftest import ROOT
from ..problems import assert_close, eigenvector, exported_text


@pytest.mark.skipif(not BATCHES_DEADLOCK, reason="this JAX can be given batches")
@pytest.mark.parametrize("n, more", [(4, []), (33, ["potrf"])])
def test_lapack_gets_one_matrix_at_a_time(n, more):
    C, A, b = eigenvector(16, n=n)

    def loss(C):
        X = jaxnt.solve([C, C], [A, A], b, [jaxnt.PSD(n)] * 2).X
        return rank_one(jnp.stack(X))[0].sum()

    second = jax.vmap(lambda C: jax.jvp(jax.grad(loss), (C,), (C,)))
    text = exported_text(second, C)
    calls = re.findall(r"@lapack_d(\w+)_ffi.* : \(tensor<((?:\d+x)*)\d+x\d+xf64>", text)
    assert {name for name, _ in calls} >= {"geqrf", "syevd", "trsm", *more}
    assert [call for call in calls if call[1].replace("1x", "")] == []


@pytest.mark.parametrize("batch", [(), (2, 20)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_eigh_as_a_job(batch, dtype, rng):
    real, imaginary = rng.normal(size=(2, *batch, 3, 3))
    M = real + 1j * imaginary if dtype is complex else real

    def spectrum(eigh, M):
        values, V = eigh(M + M.mT.conj())
        return values, V[..., None, :] * V.conj()[..., None, :, :]

    found = jax.jit(lambda M: spectrum(lambda M: run_job(_EighJob(), _Matrix(M)), M))
    assert_close(found(M), spectrum(np.linalg.eigh, M), 1e-12)
    check_grads(found, (M,), 1, eps=1e-6)


_PROGRAM = """
import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])

import jax, numpy as np, jaxnt
from experiments.generators import planted
from jaxnt.nn import rank_one

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
cones = [jaxnt.PSD(8)]
data = planted.degenerate(np.random.default_rng(0), cones, 2000, 16).data(cones)

def solve(*data):
    solution = jaxnt.solve(*data, cones)
    return solution.status, solution.X[0], rank_one(solution.X[0])[0]

for function in (solve, jax.jit(solve)):
    status, X, z = function(*data)
    assert (status == jaxnt.Status.OPTIMAL).all()
    np.testing.assert_allclose((z**2).sum(-1), np.linalg.eigvalsh(X)[:, -1], atol=1e-12)

last = jax.devices()[-1]
assert rank_one(jax.device_put(X, last))[0].devices() == {last}
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it needs a small thread pool")
def test_a_degenerate_batch_ends_on_threads_and_on_devices(compiled):
    assert subprocess.run([sys.executable, "-c", _PROGRAM], cwd=ROOT, timeout=600).returncode == 0
