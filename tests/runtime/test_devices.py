"""Several devices, several processes, and JAX's strict modes."""

import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxnt

from ..conftest import ROOT
from ..problems import assert_close, dense, eigenvector, least_projector

pytestmark = pytest.mark.thorough


def run_together(*commands):
    command = [sys.executable, "-m", "tests.runtime.sharded_program"]
    processes = [subprocess.Popen([*command, *arguments], cwd=ROOT) for arguments in commands]
    try:
        assert [process.wait(600) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize(
    "mode", ["auto", "explicit", "manual", "plain", "explicit in float32", "manual in float32"]
)
@pytest.mark.slow
def test_batch_stays_sharded(compiled, mode):
    run_together([mode])


@pytest.mark.slow
def test_a_mesh_of_one_device_is_kept():
    C, A, b = eigenvector(4, n=2)
    mesh = jax.make_mesh((1,), ("batch",), (jax.sharding.AxisType.Explicit,))
    X = jaxnt.solve(jax.device_put(C, jax.NamedSharding(mesh, jax.P("batch"))), A, b).X
    assert X.sharding.spec[0] == "batch"
    assert_close(np.asarray(X), least_projector(C), 1e-8)


@pytest.mark.slow
def test_two_processes(compiled):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    run_together(["explicit", address, "0"], ["explicit", address, "1"])


def test_strict_jax_modes_are_respected():
    C, A, b = dense()
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        gradient = jax.grad(lambda C: jaxnt.solve(C, A, b).primal_objective.sum())(C)
    np.testing.assert_allclose(gradient, jaxnt.solve(C, A, b).X, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_strict_jax_modes_are_respected_by_every_cone(dtype):
    cones = [jaxnt.Hermitian(2), jaxnt.PSD(2), jaxnt.SecondOrder(3), jaxnt.Free(1)]
    real = np.finfo(dtype).dtype
    kinds = [dtype, real, real, real]
    A = [np.ones((2, *cone.shape), kind) for cone, kind in zip(cones, kinds, strict=True)]
    b, mu = np.ones((3, 2), real), np.ones(3, real)

    def loss(b, A, mu):
        data = [block[0] for block in A], A, b, cones
        first = jaxnt.solve(*data, sense="<=", smoothing=mu)
        second = jaxnt.solve(*data, sense="<=", warm_start=first, throw=True)
        return sum(x.real.sum() for x in (*first.X, *second.S, first.primal_objective))

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        gradients = jax.eval_shape(jax.grad(loss, (0, 1, 2)), b, A, mu)
        assert jax.eval_shape(jax.hessian(loss), b, A, mu).shape == (3, 2, 3, 2)
    assert [x.dtype for x in jax.tree.leaves(gradients)] == [real, *kinds, real]
