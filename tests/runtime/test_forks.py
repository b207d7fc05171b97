"""A child that is forked after a solve has none of JAX's threads."""

import subprocess
import sys

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnt
from experiments.generators import planted
from jaxnt import SolveError, Status
from jaxnt._runtime import workers

from ..conftest import ROOT
from ..problems import MIXED, MIXED_ROWS, assert_close, dense
from .forking import in_child, needs_fork
from .toy import check, toy, toy_data

pytestmark = needs_fork


def without_jax(function):
    """Any operation of JAX's might wait for a lost thread, so in the child each is an error."""

    def run():
        def refuse(primitive, *_, **__):
            raise AssertionError(f"JAX was asked for {primitive}")

        jax.extend.core.Primitive.bind = jax.device_put = refuse
        return function()

    return in_child(run)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_child_solves(dtype, rng):
    def narrow(x):
        return x.astype(np.result_type(dtype, np.complex64) if x.dtype.kind == "c" else dtype)

    C, A, b = jax.tree.map(narrow, planted.regular(rng, MIXED, 3, MIXED_ROWS).data(MIXED))
    b = jax.block_until_ready(jax.device_put(b, jax.devices()[0]))

    def solve():
        first = jaxnt.solve(C, A, b, MIXED, throw=True)
        return first, jaxnt.derivative_residual(first, C, A, b, MIXED)

    def solve_lmi():
        F = np.eye(2, dtype=dtype)
        return jaxnt.solve_lmi(-F[0], F[0] + 1, F, jaxnt.Nonnegative(2), P=F, history=True)

    for function in (solve, solve_lmi):
        with jaxnt.execution("numpy"):
            expected = function()
        found = without_jax(function)
        assert_close(found, expected, 100 * np.finfo(dtype).eps)
        assert all(isinstance(x, np.ndarray | np.generic) for x in jax.tree.leaves(found))


def test_a_child_leaves_its_parents_programs_alone(compiled):
    data = toy_data(300)
    check(toy(*data), *data)
    with workers.blas.on_one_thread():
        check(without_jax(lambda: toy(*data)), *data)


def test_a_childs_failure_reaches_its_parent():
    C, A, b = dense(2)
    jnp.zeros(1)
    with pytest.raises(SolveError, match="INVALID_INPUT") as failure:
        without_jax(lambda: jaxnt.solve(C * [[[1]], [[np.nan]]], A, b, throw=True))
    assert failure.value.status.tolist() == [Status.OPTIMAL, Status.INVALID_INPUT]


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, jax.vmap])
def test_what_a_child_cannot_do_raises(transform):
    (C, A, b), _ = dense(2), jnp.zeros(1)
    function = transform(lambda C: jaxnt.solve(C, A, b).primal_objective.sum())
    with pytest.raises(RuntimeError, match="forked after JAX had started.*spawn"):
        in_child(lambda: function(C))


def test_a_child_solves_through_cvxpy():
    cp = pytest.importorskip("cvxpy")
    from jaxnt.cvxpy import Layer, Solver

    x, target = cp.Variable(3), cp.Parameter(3, value=[1.0, -2, 3])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0])
    layer = Layer(problem, [target], [x])
    with jaxnt.execution("numpy"):
        layer(target.value)

    def solve():
        problem.solve(solver=Solver())
        warm = layer.solve(target.value, warm_start=layer.solve(target.value))
        return x.value, *layer(target.value), *warm.variables

    assert_close(without_jax(solve), [np.array([1, 0, 3])] * 3, 1e-7)


_FORK_FIRST = """
import os, sys, threading
import jax.numpy as jnp, numpy as np

if sys.argv[1] == "before":
    jnp.ones(3).sum().block_until_ready()
if not os.fork():
    jnp.ones(3) if sys.argv[1] == "after" else None
    threading.Thread(target=threading.Event().wait, daemon=True).start()
    import jaxnt

    found = jaxnt.solve(*map(np.float32, (np.diag([3, 2]), [np.eye(2)], [1])))
    print(isinstance(found.X, np.ndarray), round(float(found.primal_objective), 4), flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux names threads in /proc")
@pytest.mark.parametrize("started, on_numpy", [("before", True), ("after", False)])
def test_a_child_with_threads_of_its_own_is_the_first_to_import(started, on_numpy):
    command = [sys.executable, "-c", _FORK_FIRST, started]
    ended = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=200)
    assert ended.stdout.split() == [str(on_numpy), "2.0"], ended.stderr
