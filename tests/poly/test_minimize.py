"""Minima in closed form, and what `minimize` says where it cannot certify one."""

import itertools

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxnt import SolveError, Status
from jaxnt.poly import minimize, variables

x, y, z = variables(3)
ROOT = np.sqrt(0.5)
CAMEL = 4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4
MOTZKIN = x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2 + 1
ELLIPSES = [1 - (x - 1) ** 2, 1 - (x - y) ** 2, 1 - (y - 3) ** 2]

# The objective, equalities, inequalities, order, and the minimum.
CERTIFIED = {
    "rosenbrock": (100 * (y - x**2) ** 2 + (1 - x) ** 2, [], [], None, 0),
    "himmelblau": ((x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2, [], [], None, 0),
    "camel": (CAMEL, [], [], None, -1.0316284534898774),
    "eight minimisers": (sum((v**2 - 1) ** 2 for v in (x, y, z)), [], [], None, 0),
    "signs that go together": (x**4 + y**4 + z**4 - 4 * x * y * z, [], [], None, -1),
    "three in a line": ((x * (x - 1) * (x + 1)) ** 2, [], [], None, 0),
    "a sphere of them": ((x**2 + y**2 + z**2 - 1) ** 2, [], [], None, 0),
    "a hyperbola of them": ((x * y - 1) ** 2, [], [], None, 0),
    "a line of them": ((x + y - 1) ** 2, [], [], None, 0),
    "flat": ((x - 1) ** 4 + y**6, [], [], None, 0),
    "far": ((x - 1e6) ** 2 + (y + x) ** 2, [], [], None, 0),
    "two far wells": (((x - 100) ** 2 - 1) ** 2, [], [], None, 0),
    "two scales": (1e-12 * x**4 + (x - 1) ** 2, [], [], None, 1e-12),
    "constant": (0 * x + 3, [], [], None, 3),
    "circle": (x + y, [x**2 + y**2 - 1], [], None, -2 * ROOT),
    "circle, higher order": (x * y, [x**2 + y**2 - 1], [], 3, -0.5),
    "far ball": (x + y, [], [1 - (x - 1000) ** 2 - y**2], None, 1000 - 2 * ROOT),
    "huge box": ((x**2 - 1) ** 2 + x * y + y**2, [], [1e12 - x**2, 1e12 - y**2], None, -17 / 64),
    "simplex": (x**2 + y**2 + z**2, [x + y + z - 1], [x, y, z], None, 1 / 3),
    "only feasibility": (0, [x**2 + y**2 - 4, x - y], [x], None, 0),
    "one point": (x * y, [x - 2, y + 1], [], None, -2),
    "repeated equality": (x, [x**2 - 4, 2 * x**2 - 8], [], None, -2),
    "either axis": ((x - 1) ** 2 + (y - 2) ** 2, [x * y], [], None, 1),
    "constant constraints": (x**2, [0 * x], [2, 0], None, 0),
    "three corners": (-((x - 1) ** 2) - (x - y) ** 2 - (y - 3) ** 2, [], ELLIPSES, 2, -2),
    "motzkin in a ball": (MOTZKIN, [], [4 - x**2 - y**2], None, 0),
    "triangle cut": (x * y + y * z + x * z, [v**2 - 1 for v in (x, y, z)], [], 2, -1),
}


@pytest.mark.parametrize("name", CERTIFIED)
def test_certifies(name):
    f, equalities, inequalities, order, least = CERTIFIED[name]
    found = minimize(f, equalities, inequalities, order=order)
    assert found.certified and found.feasible and found.status == Status.OPTIMAL
    assert found.x.shape == (3,) and "certified" in repr(found)
    assert_allclose([found.value, x.lift(f)(found.x)], least, atol=1e-7)
    rounding = 8 * np.finfo(float).eps * jax.tree.map(abs, x.lift(f))(abs(found.x))
    assert least - rounding - 1e-6 <= found.bound <= found.value
    assert all(abs(x.lift(h)(found.x)) < 1e-9 for h in equalities)
    assert all(x.lift(g)(found.x) > -1e-9 for g in inequalities)


@pytest.mark.parametrize("order", [None, 6])
def test_motzkin_has_no_bound(order):
    found = minimize(MOTZKIN, order=order)
    assert not found.certified and found.bound == -np.inf
    assert found.status == Status.DUAL_INFEASIBLE
    assert_allclose(found.value, 0, atol=1e-12)


@pytest.mark.parametrize(
    "f", [x, x**3, x * y, -(x**4), x**2 + 1e-12 * y, x**2 + y**2 + z**2 + 1e-14 * x * y * z]
)
def test_unbounded(f):
    found = minimize(f)
    assert not found.certified and found.bound == -np.inf and np.isfinite(found.x).all()


@pytest.mark.parametrize(
    ("equalities", "inequalities"),
    [([x**2 + 1], []), ([x - 1, x - 2], []), ([], [x - 1, -x]), ([1], []), ([], [-1])],
)
def test_infeasible(equalities, inequalities):
    found = minimize(x**2 + y, equalities, inequalities)
    assert found.status == Status.PRIMAL_INFEASIBLE and found.bound == np.inf
    assert not found.certified and not found.feasible


def test_a_loose_relaxation_keeps_its_bound_and_a_feasible_point():
    found = minimize(x * y + y * z + x * z, [v**2 - 1 for v in (x, y, z)])
    assert found.status == Status.INACCURATE and found.feasible and not found.certified
    assert_allclose([found.bound, found.value], [-1.5, -1], atol=1e-7)


def test_only_a_certified_minimum_is_optimal():
    """Three signs can add up to 3, but not to 0, though their relaxation can."""

    def signs(total, **options):
        return minimize(x + 2 * y, [x * x - 1, y * y - 1, z * z - 1, x + y + z - total], **options)

    found = signs(np.array([1.0, 0.0]))
    assert not found.feasible[1] and found.status[1] == Status.INACCURATE
    assert ((found.status == Status.OPTIMAL) == found.certified).all()
    with pytest.raises(SolveError, match="not certified.*`order`") as caught:
        signs(0.0, throw=True)
    assert caught.value.status == Status.INACCURATE
    assert signs(1.0, order=2, throw=True).value == pytest.approx(-1)


@pytest.mark.thorough
def test_an_uncertified_minimum_raises_under_jit():
    def least(weight):
        f = weight * (x * y + y * z + x * z)
        return minimize(f, [v**2 - 1 for v in (x, y, z)], throw=True).value

    least = eqx.filter_jit(least)
    assert least(np.array(-1.0)) == pytest.approx(-3)
    with pytest.raises(RuntimeError, match="not certified"):
        least(np.array(1.0))


def test_a_steep_polynomial_excuses_no_gap(rng):
    """It is 0.81 at a local minimum, 0 at a root, and changes by over 1e13 within a unit."""
    u = rng.uniform(10, 30, 8) * x
    c = [0.9, 2.5e-2, -1.8e-2, 1.5e-3, -5e-5, 8e-7, -8e-9]
    found = minimize(sum(weight * u ** (2 * k) for k, weight in enumerate(c)) ** 2)
    assert np.all(~found.certified | (found.value - found.bound < 2e-6))
    assert np.all(found.bound <= 1e-9) and np.all(found.value < 1e-6)


@pytest.mark.parametrize("order", [3, 4])
def test_a_later_descent_does_not_replace_a_better_point(order):
    """A problem of Floudas and others, whose minimiser is where two quartics cross."""
    below = [2 * (x * (x - 2)) ** 2 + 2 - y, 4 * ((x - 1) * (x - 3)) ** 2 - y]
    found = minimize(-x - y, [], [*below, x * (3 - x), y * (4 - y)], order=order)
    assert found.certified
    assert_allclose(found.x[:2], [2.3295202, 3.1784931], atol=1e-6)


@pytest.mark.parametrize("degree", [4, 7, 12, 20])
def test_a_range_as_a_product_does_no_worse_than_two_bounds(degree, rng):
    c, low = rng.normal(size=(degree + 1, 32)), rng.normal(size=32)
    high, f = low + rng.uniform(0.3, 3, 32), sum(w * x**k for k, w in enumerate(c))
    product = minimize(f, [], [(x - low) * (high - x)])
    bounds = minimize(f, [], [x - low, high - x])
    assert product.certified.sum() >= bounds.certified.sum() and product.feasible.all()
    slack = 1e-6 * np.maximum(1, abs(product.value))
    assert (~bounds.feasible | (product.value <= bounds.value + slack)).all()


@pytest.mark.slow
def test_large_multipliers_do_not_lose_the_mean():
    """Haverly's pooling problem."""
    v = a, b, c, d, e, f, q, s, t = variables(9)
    box = [u * (top - u) for u, top in zip(v, [100, 200] + [500] * 7, strict=True)]
    flows = [c + d - s - t, a - e - s, b - f - t, q * (s + t) - 3 * c - d]
    quality = [2.5 * a - 2 * e - q * s, 1.5 * b - 2 * f - q * t]
    cost = -9 * a - 15 * b + 6 * c + 16 * d + 10 * e + 10 * f
    found = minimize(cost, flows, quality + box, order=2)
    assert found.feasible
    assert_allclose([found.value, found.bound], -400, rtol=1e-5)


def test_each_problem_has_its_own_verdict():
    a = np.array([1.0, 0, -1, np.nan, np.inf])
    found = minimize(a * x**4 + (x - 1) ** 2)
    assert found.certified.tolist() == [True, True, False, False, False]
    assert found.status.tolist() == [0, 0, Status.DUAL_INFEASIBLE] + 2 * [Status.INVALID_INPUT]
    assert_allclose(found.x[1], [1, 0, 0])
    found = minimize(x + y, [x**2 + y**2 - np.array([2, np.nan, -1])])
    assert found.status.tolist() == [0, Status.INVALID_INPUT, Status.PRIMAL_INFEASIBLE]
    assert_allclose(found.x[0], [-1, -1, 0])
    assert minimize(x**2 + np.array([0, np.nan])).certified.tolist() == [True, False]
    assert minimize(x**2, [x - np.nan]).status == Status.INVALID_INPUT


def test_an_equality_may_lose_its_leading_term():
    a = np.array([1.0, 0])
    found = minimize((x - 3) ** 2 + y**2, [a * x**2 + (1 - a) * x - 1 + 0 * y], order=2)
    assert found.certified.all()
    assert_allclose(found.x, [[1, 0, 0]] * 2, atol=1e-10)


@pytest.mark.parametrize("shape", [(), (1,), (1, 1), (2, 3), (0,), (2, 0)])
def test_batch_axes(rng, shape):
    a, b = rng.normal(size=shape), rng.uniform(1, 2, shape[-1:])
    found = minimize((x - a) ** 2 + (z + a) ** 2 + y, inequalities=b**2 - y**2)
    assert found.certified.shape == shape and found.certified.all()
    assert_allclose(found.x, np.stack(np.broadcast_arrays(a, -b, -a), -1), atol=1e-10)


def test_precision_follows_the_coefficients():
    with jax.enable_x64(False):
        for dtype in (np.float32, np.float64):
            found = minimize((x**2 - np.array([2, 3], dtype)) ** 2, inequalities=[x])
            assert found.x.dtype == found.bound.dtype == dtype and found.certified.all()
            assert_allclose(found.x[:, 0], np.sqrt([2, 3]), rtol=4 * np.finfo(dtype).eps)


def test_known_coefficients_compile_nothing(rng):
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        minimize(CAMEL + rng.normal(size=11) * x, [x**2 + y**2 - rng.uniform(1, 2, 11)])
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not [event for event in events if "backend_compile" in event]


@pytest.mark.parametrize("order", [2, 3, 4])
def test_equalities_invent_no_relation_in_any_order(order, rng):
    """Three quadrics through a root of small integers."""
    v, root = variables(3), rng.integers(-2, 3, 3) * 1.0
    monomials = [*v, *(a * b for i, a in enumerate(v) for b in v[i:])]
    quadrics = [rng.integers(-9, 10, 9) @ np.array(monomials) for _ in range(3)]
    distance = sum((u - at) ** 2 for u, at in zip(v, root + 0.01, strict=True))
    for shuffled in itertools.permutations(quadrics):
        found = minimize(distance, [p - float(p(root)) for p in shuffled], order=order)
        assert found.certified and np.allclose(found.x, root, atol=1e-6)
