import io
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.test_util import check_grads

import jaxnt
from experiments.generators import families
from jaxnt import PSD, Nonnegative, Status
from jaxnt.nn import SDPLayer, maxcut, rank_one, shor

from ..problems import assert_close, eigenvector, least_projector, point

C, A, B = eigenvector()


def outer(z):
    return z[..., :, None] * z[..., None, :].conj()


def gaussian(rng, shape, kind):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if kind is complex else 0)


def test_data_may_be_fixed_learned_or_given_at_the_call():
    expected = point(jaxnt.solve(C, A, B))
    assert_close(point(SDPLayer(C, A, B)()), expected, 0)
    assert_close(point(SDPLayer(A=A, b=[1])(C)), expected, 0)
    assert_close(point(SDPLayer(C, learn="C")(A=A, b=B)), expected, 0)
    assert_close(point(eqx.nn.Sequential([SDPLayer(A=A, b=B)])(C)), expected, 0)


def test_blocks_and_options_reach_solve():
    layer = SDPLayer([C], [A], B, [PSD(5)], learn="C", sense=["=="], throw=True)
    assert_close(layer().X, (least_projector(C),), 1e-9)
    impossible = eqx.tree_at(lambda layer: layer.C[0], layer, C * np.nan)
    with pytest.raises(RuntimeError, match="INVALID_INPUT"):
        impossible()
    assert (impossible(throw=False).status == Status.INVALID_INPUT).all()


def test_gradients_reach_each_learned_part():
    layer = SDPLayer(C, A, [1], learn=["C", "b"])
    gradient, solution = eqx.filter_grad(lambda f: f().primal_objective.sum())(layer), layer()
    assert_close((gradient.C, gradient.b), (solution.X, solution.y.sum(0)), 1e-9)
    assert gradient.A is None


@pytest.mark.parametrize("is_parameter", [eqx.is_array, eqx.is_inexact_array])
def test_weight_decay_leaves_fixed_data_alone(is_parameter):
    layer, optimiser = SDPLayer(C, A / 3, jnp.array([0.7]), learn="C"), optax.adamw(0.1)
    state = optimiser.init(eqx.filter(layer, is_parameter))
    gradient = eqx.filter_grad(lambda layer: layer().X[:, 0, 1].sum())(layer)
    updates, _ = optimiser.update(gradient, state, eqx.filter(layer, is_parameter))
    layer = eqx.apply_updates(layer, updates)
    assert layer.A.tobytes() == (A / 3).tobytes() and layer.b.tolist() == [0.7]
    assert (layer.C != C).all()


def test_fixed_data_is_a_numpy_constant_under_jit():
    source, seen = A.copy(), []
    layer = SDPLayer(A=source, b=B)
    source[:] = 0
    look = eqx.filter_jit(lambda layer: seen.append(layer.A))
    for other in (layer, SDPLayer(A=A, b=B), SDPLayer(A=2 * A, b=B)):
        look(other)
    assert all(type(x) is np.ndarray for x in seen)
    np.testing.assert_array_equal(seen, [A, 2 * A])


def test_serialisation_restores_fixed_and_learned_data(rng):
    def build():
        costs = [rng.normal(size=(2, 2)), rng.normal(size=3)]
        rows = [gaussian(rng, (4, 2, 2), complex), rng.normal(size=(4, 3)).astype(np.float32)]
        b = np.append(rng.normal(size=3), 0)
        return SDPLayer(costs, rows, b, [jaxnt.Hermitian(2), Nonnegative(3)], learn="C")

    saved, skeleton, file = build(), build(), io.BytesIO()
    eqx.tree_serialise_leaves(file, saved)
    file.seek(0)
    loaded = eqx.tree_deserialise_leaves(file, skeleton)
    assert "fixed complex128[4, 2, 2]" in repr(loaded)
    assert eqx.tree_equal(loaded, saved) and not eqx.tree_equal(skeleton, saved)
    assert eqx.tree_equal((loaded.C, loaded.A, loaded.b), (saved.C, saved.A, saved.b))


@pytest.mark.thorough
def test_training_recovers_a_planted_parameter(rng):
    """The model sees the least eigenvectors of C + P, which fix P up to a multiple of I."""
    planted = 0.3 * families.symmetric(rng.normal(size=(5, 5)))
    planted -= np.trace(planted) / 5 * np.eye(5)
    targets = least_projector(C + planted)

    def loss(model):
        shift, layer = model
        # The distance, not its square, so that no nearly degenerate problem rules the fit.
        return jnp.linalg.norm(layer(C + shift).X - targets, axis=(1, 2)).mean()

    steps = 400
    optimiser = optax.adam(optax.exponential_decay(0.05, steps, 1e-3))

    @eqx.filter_jit
    def step(model, state):
        updates, state = optimiser.update(eqx.filter_grad(loss)(model), state)
        return eqx.apply_updates(model, updates), state

    model = jnp.zeros((5, 5), float), SDPLayer(A=A, b=B)
    state = optimiser.init(eqx.filter(model, eqx.is_array))
    for _ in range(steps):
        model, state = step(model, state)
    assert_close(model[0] - np.trace(model[0]) / 5 * np.eye(5), planted, 1e-3)


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.thorough
def test_rank_one_and_its_derivative_at_repeated_zeros(rng, kind):
    z, dz = gaussian(rng, (2, 6, 4), kind)
    z[0] = [0, 2, 0, 0]  # exactly repeated zeros, and no last entry to set the sign

    def normalised(z):
        pivot = z[np.arange(6), np.array([1, 3, 3, 3, 3, 3])][:, None]
        return z * pivot.conj() / abs(pivot), jnp.ones(6)

    def factored(z):
        return rank_one(outer(z))

    assert_close(jax.jvp(factored, (z,), (dz,)), jax.jvp(normalised, (z,), (dz,)), 1e-12)
    check_grads(rank_one, (outer(z),), 2, eps=1e-6)


def test_rank_one_of_higher_rank():
    factor, tightness = rank_one([[1, 0, 0], [0, 4, 0], [0, 0, 3]])
    assert_close((factor, tightness), (np.array([0, 2, 0]), 0.5), 1e-15)


def test_rank_one_is_finite_where_it_is_not_unique():
    X = np.stack([np.zeros((3, 3)), np.eye(3)])
    factor, tightness = rank_one(X)
    assert not factor[0].any() and tightness.tolist() == [0, 1 / 3]
    assert all(np.isfinite(part).all() for part in jax.jacrev(rank_one)(X))


@pytest.mark.filterwarnings("error")
def test_a_layer_works_in_float32():
    with jax.enable_x64(False):
        layer = SDPLayer(C, A, [0.1], learn="C")
        assert eqx.filter_eval_shape(lambda layer: layer().X, layer).dtype == np.float32


def test_helpers_keep_the_precision_of_their_input():
    X = np.eye(3, dtype=np.float32)
    results = [*rank_one(X), *maxcut(X).values(), *map(shor((X, None, 1.0)).get, "CAb")]
    assert all(x.dtype == np.float32 for x in results)
    with jax.enable_x64(False):
        assert rank_one(np.eye(3))[0].dtype == np.float64


def test_maxcut_bounds_every_cut_and_finds_the_best_when_tight(rng):
    n = 10
    W = families.symmetric(rng.normal(size=(64, n, n)))
    signs = np.array(list(itertools.product([-1, 1], repeat=n)))
    best = np.tensordot(W, (1 - outer(signs)) / 4, ((1, 2), (1, 2))).max(-1)
    solution = jaxnt.solve(**maxcut(W), throw=True)
    factor, tightness = rank_one(solution.X)
    assert (-solution.primal_objective >= best - 1e-7).all()
    tight, found = tightness > 1 - 1e-6, (W * (1 - outer(np.sign(factor))) / 4).sum((1, 2))
    assert tight.any()
    assert_close(found[tight], best[tight], 1e-12)

    gradient = jax.grad(lambda W: -jaxnt.solve(**maxcut(W)).primal_objective.sum())(W)
    assert_close(gradient, (1 - solution.X) / 4, 1e-8)


@pytest.mark.parametrize("kind", [float, complex])
def test_shor_agrees_with_the_quadratics_at_rank_one_points(rng, kind):
    def triple(*lead):
        return gaussian(rng, (*lead, 3, 3), kind), gaussian(rng, (*lead, 3), kind), rng.random(lead)

    def value(Q, q, r):
        return (Q @ x @ x.conj() + q.conj() @ x).real + r

    x, triples = gaussian(rng, 3, kind), (triple(7), triple(2), triple(7, 1))
    problem, X = shor(*triples), outer(np.append(x, 1))
    assert problem["sense"] == ("==", "==", "<=", "==")
    assert_close(np.einsum("...ij,ji", problem["C"], X), value(*triples[0]), 1e-12)
    rows = np.einsum("...ij,ji", problem["A"], X) - problem["b"]
    assert_close(rows[:, :2], np.tile(value(*triples[1]), (7, 1)), 1e-12)
    assert_close((rows[:, 2:3], rows[:, 3]), (value(*triples[2]), np.zeros(7)), 1e-12)
    traced = jax.jit(lambda *triples: [shor(*triples)[name] for name in "CAb"])(*triples)
    assert_close(traced, [problem[name] for name in "CAb"], 1e-15)


def test_shor_projects_onto_a_disc_with_the_right_derivative(rng):
    def solved(target, radius):
        plane = np.zeros((1, 3, 3)), [[0, 0, 1]], None
        ball = np.eye(3)[None], None, -(radius[:, None] ** 2)
        problem = shor((np.eye(3), -2 * target, None), plane, ball)
        assert type(problem["A"]) is np.ndarray and problem["A"].ndim == 3
        return rank_one(jaxnt.solve(**problem).X)[0][:, :-1]

    def closed_form(target, radius):
        flat = target * np.array([1, 1, 0])
        return flat * jnp.minimum(1, radius / jnp.linalg.norm(flat, axis=1))[:, None]

    at = rng.normal(size=(16, 3)), rng.uniform(0.5, 2, 16)
    along = rng.normal(size=(16, 3)), rng.normal(size=16)
    assert_close(jax.jvp(solved, at, along), jax.jvp(closed_form, at, along), 1e-7)


I3 = np.eye(3)
MISTAKES = {
    "learn must be": lambda: SDPLayer(C, A, B, learn="X"),
    "b is to be learned": lambda: SDPLayer(C, A, learn="b"),
    "unknown option 'tolerance'": lambda: SDPLayer(C, A, B, tolerance=1e-6),
    "unknown option 'mu'": lambda: SDPLayer(C, A, B)(mu=1),
    "smoothing holds arrays": lambda: SDPLayer(C, A, B, smoothing=np.ones(16)),
    "A must be a list or tuple of 2 blocks": lambda: SDPLayer(A=A, cones=[PSD(5), PSD(2)]),
    "A is fixed": lambda: jax.jit(lambda A: SDPLayer(A=A).A)(A),
    "has no C": lambda: SDPLayer(A=A, b=B)(),
    "has its own C": lambda: SDPLayer(C, A, B)(C),
    "X must have shape": lambda: rank_one(np.ones((2, 3))),
    "weights must have shape": lambda: maxcut(np.ones(3)),
    "weights must be real": lambda: maxcut(1j * I3),
    "objective must be a triple": lambda: shor(I3),
    "objective q must have shape": lambda: shor((I3, np.ones(2), None)),
    "equalities Q must have shape": lambda: shor((I3, None, None), (I3, None, None)),
    "inequalities r must have shape": lambda: shor((I3, None, 0), None, (I3[None], None, [1, 2])),
    "batch axes must broadcast": lambda: shor((I3, np.ones((2, 3)), np.ones(4))),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_errors_name_their_cause(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


def test_strict_jax_modes_are_respected():
    def loss(W, Q):
        problems = maxcut(W), shor((Q, W[..., 0], W[..., 0, 0]), (W[:, None], None, None))
        return sum(rank_one(jaxnt.solve(**data).X)[0].real.sum() for data in problems)

    inputs = np.ones((2, 3, 3)), np.ones((2, 3, 3), complex)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        gradients = jax.eval_shape(jax.grad(loss, (0, 1)), *inputs)
    assert [(x.shape, x.dtype) for x in gradients] == [(x.shape, x.dtype) for x in inputs]
