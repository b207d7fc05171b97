"""`jaxnt.cvxpy.Layer`, against cvxpylayers, closed forms and the direct call."""

import math
import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cvxpylayers.jax import CvxpyLayer
from numpy.testing import assert_allclose

import jaxnt
from experiments.generators import cvxpy_models as models
from experiments.generators.cvxpy_models import hermitian_part
from jaxnt import Status
from jaxnt._api.problem import Layout
from jaxnt._sparse.csr import sparse
from jaxnt._sparse.maps import apply
from jaxnt.cvxpy import Layer, Solver
from jaxnt.cvxpy._conic.pencil import Pencil

from ..problems import exported_text

N, BATCH = 4, 3


def value_and_gradients(function, inputs):
    """The first result, and the gradients of a fixed linear function of it."""
    value, pullback = jax.vjp(lambda *x: function(*x)[0], *map(jnp.asarray, inputs))
    weights = np.cos(np.arange(value.size)).reshape(value.shape)
    return value, *pullback(weights + 1j * weights.mT if jnp.iscomplexobj(value) else weights)


def assert_same(ours, theirs, inputs, atol):
    found, expected = (value_and_gradients(f, inputs) for f in (ours, theirs))
    for a, b in zip(found, expected, strict=True):
        assert_allclose(a, b, atol=atol)


def largest_array(layer, *inputs):
    """How many numbers the largest array holds, in a solve and its gradient."""
    program = jax.make_jaxpr(jax.grad(lambda inputs: layer(*inputs)[0].sum()))(inputs)
    shapes = re.findall(r"f64\[([\d,]+)\]", str(program))
    return max(math.prod(map(int, shape.split(","))) for shape in shapes)


@pytest.fixture(scope="module")
def cut():
    """Max-cut with any diagonal d, and an unused parameter. A negative d is infeasible."""
    X, W = cp.Variable((N, N), PSD=True), cp.Parameter((N, N), symmetric=True)
    d, unused = cp.Parameter(N), cp.Parameter()
    diagonal = cp.diag(X) == d
    problem = cp.Problem(cp.Minimize(cp.trace(W @ X)), [diagonal])
    return Layer(problem, [W, d, unused], [X, diagonal.dual_variables[0]])


def direct(W, d, **options):
    return jaxnt.solve(W, np.eye(N)[:, None] * np.eye(N), d, **options)


@pytest.mark.parametrize("name", ["nearest_correlation", "max_cut"])
@pytest.mark.thorough
def test_agrees_with_cvxpylayers(rng, name):
    model = models.MODELS[name](N)
    peer = CvxpyLayer(*model[:3], solver=cp.DIFFCP, solver_args={"eps": 1e-11, "mode": "dense"})
    # cvxpylayers reads one triangle of a symmetric parameter, and jaxnt its symmetric part.
    assert_same(Layer(*model[:3]), lambda C: peer(hermitian_part(C)), model.draw(rng, BATCH), 1e-6)


def lyapunov_solution(A, Q):
    """The P with AᴴP + PA = −Q."""
    identity = jnp.eye(len(A))
    operator = jnp.kron(A.T.conj(), identity) + jnp.kron(identity, A.T)
    return (jnp.linalg.solve(operator, -Q.ravel()).reshape(A.shape),)


@pytest.mark.thorough
def test_lyapunov_agrees_with_the_lyapunov_equation(rng):
    model = models.lyapunov(6)
    exact = jax.jit(jax.vmap(lambda A: lyapunov_solution(A, jnp.eye(6))))
    assert_same(Layer(*model[:3]), exact, model.draw(rng, BATCH), 1e-8)


def test_a_batch_of_parametrised_constraints_is_never_stored_whole(rng):
    model, batch = models.lyapunov(10), 1024
    # Each of the 55 constraints has 19 entries in one block's triangle and 1 in the other's.
    assert largest_array(Layer(*model[:3]), *model.draw(rng, batch)) == batch * 55 * 20


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.thorough
def test_derivatives_of_both_orders_in_a_system_matrix(complex_, shared, rng):
    n, batch = 6, 8
    P = cp.Variable((n, n), **{"hermitian" if complex_ else "symmetric": True})
    A, q = cp.Parameter((n, n), complex=complex_), cp.Parameter(n)
    cost = cp.real(cp.trace(P)) if complex_ else cp.trace(P)
    problem = cp.Problem(cp.Minimize(cost), [P >> 0, A.H @ P + P @ A << -cp.diag(q)])
    layer = Layer(problem, [A, q], [P])
    exact = jax.vmap(lambda A, q: lyapunov_solution(A, jnp.diag(q)), (None if shared else 0, 0))
    real, imaginary = rng.normal(size=(2, 2, *(() if shared else (batch,)), n, n)) / 8
    system, direction = real + 1j * imaginary if complex_ else real
    weights = rng.uniform(1, 2, (batch, n))

    def derivatives(function):
        loss = jax.value_and_grad(lambda A: (abs(function(A, weights)[0]) ** 2).sum())
        return jax.tree.leaves(jax.jvp(loss, (system - np.eye(n),), (direction,)))

    for found, expected in zip(derivatives(layer), derivatives(exact), strict=True):
        assert_allclose(found, expected, atol=1e-7)


@pytest.mark.thorough
def test_discrimination_agrees_with_helstrom(rng):
    @jax.jit
    def exact(first, second):
        values, vectors = jnp.linalg.eigh(hermitian_part(first - second))
        return ((vectors * (values > 0)[..., None, :]) @ vectors.conj().mT,)

    model = models.discrimination(3, complex_=True)
    first, second = model.draw(rng, BATCH)
    duals = [constraint.dual_variables[0] for constraint in model.problem.constraints]
    layer = Layer(model.problem, model.parameters, model.variables + duals)
    assert_same(layer, exact, [first, second[0]], 1e-8)

    found = layer.solve(first, second)
    distance = abs(np.linalg.eigvalsh(first - second)).sum(-1)
    assert_allclose(found.objective, 1 / 2 + distance / 4, atol=1e-10)
    *_, Z_first, Z_second, Y = found.variables
    assert_allclose([Y - Z_first, Y - Z_second], [first / 2, second / 2], atol=1e-10)

    for parameter, value in zip(model.parameters, (first, second), strict=True):
        parameter.value = hermitian_part(value[0])
    model.problem.solve(solver=Solver())
    for variable, value in zip(model.variables + duals, found.variables, strict=True):
        assert_allclose(variable.value, value[0], atol=1e-8)


@pytest.mark.parametrize(
    ("model", "form"),
    [
        (models.max_cut(20), "primal form, m = 20, PSD(20), constant A"),
        (models.nearest_correlation(10), "dual form, m = 45, PSD(10), Squares(45), constant A"),
        (models.lyapunov(10), "dual form, m = 55, 2 × PSD(10), parametrised A"),
        (
            models.discrimination(4, True),
            "dual form, m = 16, 2 × Hermitian(4), constant A",
        ),
    ],
)
def test_the_smaller_form_is_chosen(model, form):
    assert repr(Layer(*model[:3])) == f"Layer({form})"


def test_is_the_direct_call_with_mixed_batches(cut, rng):
    W, d = rng.normal(size=(BATCH, N, N)), rng.uniform(1, 2, N)
    assert_same(cut, lambda W, d, _: [direct(W, d).X], [W, d, 0.0], 1e-8)
    found, expected = cut.solve(W, d, np.zeros((2, 1))), direct(W, d)
    assert found.status.shape == (2, BATCH) and "6 OPTIMAL" in repr(found)
    assert_allclose(found.objective[1], expected.primal_objective, atol=1e-8)
    assert_allclose(found.variables[1][1], -expected.y, atol=1e-8)
    assert cut(W[0], d, 0)[0].shape == (N, N)


def test_failures_raise_or_are_reported(cut, rng):
    W, d = rng.normal(size=(N, N)), np.ones(N) * np.array([[1], [-1], [np.nan]])
    with pytest.raises(RuntimeError, match=r"PRIMAL_INFEASIBLE.*problem \[1\]"):
        cut(W, d, 0)
    with pytest.raises(RuntimeError, match="PRIMAL_INFEASIBLE"):
        jax.grad(lambda W: cut(W, d, 0)[0].sum())(W)
    found = cut.solve(W, d, 0)
    assert found.status.tolist() == [Status.OPTIMAL, Status.PRIMAL_INFEASIBLE, Status.INVALID_INPUT]
    assert found.objective[1] == np.inf and np.isfinite(found.variables[0]).all()


@pytest.mark.thorough
def test_under_jit_and_vmap_failures_are_nan_and_spare_the_gradient(cut, rng):
    W, d = rng.normal(size=(N, N)), np.ones(N) * np.array([[1], [-1], [np.nan]])

    def loss(W):
        X, y = jax.vmap(cut, (None, 0, None))(W, d, 0.0)
        return (X**3).sum() + (y**2).sum(), X

    step = jax.jit(jax.grad(loss, has_aux=True))
    gradient, X = step(W)
    assert "callback" not in exported_text(step, W)
    assert np.isnan(X[1:]).all()
    assert_allclose(X[0], direct(W, d[0]).X, atol=1e-8)
    alone = jax.grad(lambda W: ((s := direct(W, d[0])).X ** 3).sum() + (s.y**2).sum())(W)
    assert_allclose(gradient, alone, atol=1e-7)


@pytest.mark.parametrize("name", models.MODELS)
@pytest.mark.thorough
def test_results_keep_an_explicit_sharding(name):
    model = models.MODELS[name](10)
    layer = Layer(*model[:3])
    mesh = jax.sharding.AbstractMesh((2,), ("batch",), (jax.sharding.AxisType.Explicit,))
    sharding = jax.NamedSharding(mesh, jax.P("batch"))
    inputs = [jax.ShapeDtypeStruct((4, *p.shape), float, sharding=sharding) for p in model[1]]
    with jax.sharding.use_abstract_mesh(mesh):
        gradient = jax.jit(jax.grad(lambda *x: layer(*x)[0].sum())).trace(*inputs).out_info
    assert gradient.sharding.spec[0] == "batch"


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.thorough
def test_strict_jax_modes_are_respected(complex_):
    P = cp.Variable((6, 6), **{"hermitian" if complex_ else "symmetric": True})
    A, q = cp.Parameter((6, 6), complex=complex_), cp.Parameter(6)
    lmi = A.H @ P + P @ A << -cp.diag(q)
    cost = cp.real(cp.trace(P)) if complex_ else cp.trace(P)
    layer = Layer(cp.Problem(cp.Minimize(cost), [P >> 0, lmi]), [A, q], [P, *lmi.dual_variables])

    def loss(q, A):
        return sum(x.real.sum() for x in layer(A, q))

    inputs = np.ones((2, 6)), np.ones((2, 6, 6), complex if complex_ else float)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        gradients = jax.eval_shape(jax.grad(loss, (0, 1)), *inputs)
        assert jax.eval_shape(jax.hessian(loss), *inputs).shape == (2, 6, 2, 6)
    assert [(x.shape, x.dtype) for x in gradients] == [(x.shape, x.dtype) for x in inputs]


def test_a_shared_parameter_is_not_copied_for_each_problem(rng):
    X, U, b = cp.Variable((8, 8), PSD=True), cp.Parameter((10, 64)), cp.Parameter(10)
    constraints = [U @ cp.vec(X - np.eye(8), order="C") == b]
    layer = Layer(cp.Problem(cp.Minimize(cp.trace(X)), constraints), [U, b], [X])
    assert "primal form" in repr(layer)
    assert largest_array(layer, np.ones(U.shape), np.ones((1000, 10))) <= 1000 * X.size


@pytest.mark.parametrize("own", [(), (2, 1), (2, 30)])
@pytest.mark.parametrize("xp", [np, jnp])
def test_a_pencil_times_vectors(own, xp, rng):
    tensor = rng.normal(size=(4, 5, 3)) * (rng.random((4, 5, 3)) < 0.3)
    pencil = Pencil.build(tensor[tensor != 0], tensor.nonzero(), tensor.shape)
    p, x = rng.normal(size=(*own, 2)), rng.normal(size=(2, 30, 5))
    matrix = tensor[..., 0] + np.einsum("ijk,...k->...ij", tensor[..., 1:], p)
    found = pencil.apply([np.ones(1), xp.asarray(p)], xp.asarray(x))
    assert_allclose(found, (matrix @ x[..., None])[..., 0], atol=1e-13)


@pytest.mark.thorough
def test_a_large_parameter_of_which_little_is_used(rng):
    X, p = cp.Variable((N, N), PSD=True), cp.Parameter((2, 20 * N, 20 * N))
    problem = cp.Problem(
        cp.Minimize(cp.trace((p[0, :N, :N] + p[1, :N, :N]) @ X)), [cp.diag(X) == 1]
    )
    layer = Layer(problem, [p], [X], canon_backend=cp.SCIPY_CANON_BACKEND)

    def expected(p):
        return [direct(p[..., :N, :N].sum(-3), np.ones(N)).X]

    assert_same(layer, expected, [rng.normal(size=(BATCH, *p.shape))], 1e-8)


def test_method_and_smoothing(cut, rng):
    W, d = hermitian_part(rng.normal(size=(N, N))), np.ones(N)
    X, y = cut(W, d, 0, solver_args={"smoothing": 0.1, "method": jaxnt.AdaptiveNT()})
    assert_allclose(X @ (W + np.diag(y)), 0.1 * np.eye(N), atol=1e-8)


def test_precision_follows_the_inputs(cut, rng):
    W, d = rng.normal(size=(N, N)), np.ones(N)
    with jax.enable_x64(False):
        wide, narrow = cut(W, d, 0)[0], cut(jnp.asarray(W), jnp.ones(N), 0)[0]
    assert (wide.dtype, narrow.dtype) == (np.float64, np.float32)
    assert_allclose(wide, direct(W, d).X, atol=1e-8)
    assert_allclose(narrow, wide, atol=1e-4)


def test_attributes_of_variables_and_parameters(rng):
    D, x = cp.Variable((2, 2), diag=True), cp.Variable((1, 2), nonneg=True)
    z, w = cp.Variable(1, complex=True), cp.Parameter(complex=True)
    E, M = cp.Parameter((2, 2), diag=True), cp.Parameter((2, 2), PSD=True)
    cost = cp.sum_squares(D - E - M) + cp.sum_squares(x - M[:1]) + cp.sum_squares(z - 1j * w)
    layer = Layer(cp.Problem(cp.Minimize(cost)), [E, M, w], [D, x, z])
    found = layer.solve(np.diag([1.0, 2]), np.array([[3.0, -1], [-1, 4]]), 1 + 2j)
    answers = np.diag([4, 6]), [[3, 0]], [-2 + 1j]
    for value, expected in zip(found.variables, answers, strict=True):
        assert_allclose(value, expected, atol=1e-8)
    assert found.objective == pytest.approx(3)


@pytest.mark.thorough
def test_parameters_that_multiply_variables(rng):
    x, A, b, a = cp.Variable(3), cp.Parameter((5, 3)), cp.Parameter(5), cp.Parameter(3)
    constraints = [cp.sum(x) == b[0], a @ x == 1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), constraints)
    layer = Layer(problem, [A, b, a], [x, *(c.dual_variables[0] for c in constraints)])

    @jax.jit
    def exact(A, b, a):
        E = jnp.stack([jnp.ones(3), a])
        system = jnp.block([[2 * A.T @ A, E.T], [E, jnp.zeros((2, 2))]])
        return [jnp.linalg.solve(system, jnp.hstack([2 * A.T @ b, b[0], 1]))]

    inputs = [rng.normal(size=parameter.shape) for parameter in (A, b, a)]
    assert_same(lambda *values: [jnp.hstack(layer(*values))], exact, inputs, 1e-7)


def test_parametrised_blocks_reach_the_solver_in_its_own_order(rng):
    x, M = cp.Variable(3), cp.Parameter((3, 3))
    H = cp.Variable((2, 2), hermitian=True)
    lmis = [cp.diag(M @ x) + 1 >> 0, H >> x[0] * np.eye(2), cp.diag(x) + M[0, 0] * x[1] >> 0]
    problem = cp.Problem(cp.Minimize(cp.sum(x) + cp.real(cp.trace(H))), [*lmis, M[0] @ x == 1])
    bridge = Layer(problem, [M], [x])._native.bridge
    assert [type(cone).__name__ for cone in bridge.cones] == ["Free", "PSD", "Hermitian", "PSD"]
    instance = bridge.instance([np.ones(1), rng.normal(size=(BATCH, 9))], np.zeros(0, bool))
    stored = bridge.A.storage.whole(np.moveaxis(bridge.A.stored(instance), 0, -1))
    blocks = Layout(bridge.cones).unflatten(np.moveaxis(stored, -1, 0))
    for cone, found, expected in zip(bridge.cones, blocks, bridge.A.blocks(instance), strict=True):
        part = hermitian_part if len(cone.shape) == 2 else np.asarray
        assert_allclose(part(found), part(expected), atol=1e-15)


def test_a_map_with_mostly_empty_rows(rng):
    dense = np.zeros((40, 5))
    dense[3:30:4] = rng.normal(size=(7, 5))
    x = jnp.asarray(rng.normal(size=(BATCH, 5)))
    for transform in (lambda f: f, jax.jacfwd, jax.jacrev, jax.hessian):
        found = jax.jit(transform(lambda x: apply(sparse(dense), x**2)))(x)
        assert_allclose(found, transform(lambda x: x**2 @ dense.T)(x), atol=1e-13)


def test_models_are_refused_with_the_cause():
    x, p = cp.Variable(3), cp.Parameter()
    for cost, constraints, cause in [
        (p * p * x[0], [], "not DPP"),
        (-cp.norm(x), [], "not DCP"),
        (x[0] + cp.Variable(integer=True), [], "integer"),
        (x[0] + cp.Parameter(name="q"), [], "lacks the problem's q"),
        (cp.Variable(), [], "neither a variable"),
    ]:
        with pytest.raises(ValueError, match=cause):
            Layer(cp.Problem(cp.Minimize(cost), constraints), [p], [x])


def test_calls_are_refused_with_the_cause(cut):
    W, d = np.eye(N), np.ones(N)
    with pytest.raises(TypeError, match="a value for each"):
        cut(W)
    with pytest.raises(ValueError, match=r"parameter 1 .* must have shape \[\.\.\., 4\]"):
        cut(W, d[1:], 0)
    with pytest.raises(TypeError, match="must be real"):
        cut(1j * W, d, 0)
    with pytest.raises(ValueError, match="must broadcast"):
        cut(W, np.ones((2, N)), np.ones(3))
    with pytest.raises(ValueError, match="unknown solver option 'alfa'"):
        cut(W, d, 0, solver_args={"alfa": 1})


def test_the_primal_form_with_free_variables_agrees_with_clarabel(rng):
    X, t = cp.Variable((N, N), PSD=True), cp.Variable()
    M, a = cp.Parameter((N, N), symmetric=True), cp.Parameter()
    constraints = [cp.trace(X) == 1, cp.trace(M @ X) == a * t, X[0, 0] >= a / 4]
    problem = cp.Problem(cp.Minimize(t + X[0, 1] + a), constraints)
    wanted = [X, t, *(constraint.dual_variables[0] for constraint in constraints)]
    layer = Layer(problem, [M, a], wanted)
    assert "primal form, m = 3, Free(1)" in repr(layer)
    M.value, a.value = hermitian_part(rng.normal(size=(N, N))), 3.0
    found = layer.solve(M.value, a.value)
    assert found.objective == pytest.approx(problem.solve(solver=cp.CLARABEL), abs=1e-7)
    for value, variable in zip(found.variables, wanted, strict=True):
        assert_allclose(value, variable.value, atol=1e-4)
