"""Models whose data is computed as users compute it, rounding and all.

Each optimum comes from a closed form or from a search in one variable, on the exact data.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag, expm
from scipy.optimize import brentq, linprog, nnls
from scipy.special import logsumexp


class Computed(NamedTuple):
    write: Callable[..., cp.Problem]  # from `data`, or from parameters that stand for it
    data: Sequence[Any]
    optimum: Any
    # The ways that may fail, because an equality is as small as float32's rounding.
    may_fail: tuple[str, ...] = ()


_BOTH = "Layer", "Solver"


def _in_single(real: type, *ways: str) -> tuple[str, ...]:
    return ways if real is np.float32 else ()


def _gaussian(rng: Generator, n: int) -> np.ndarray:
    return rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n))


def _rounded(array: np.ndarray, real: type) -> np.ndarray:
    return array.astype(np.result_type(real, np.complex64) if np.iscomplexobj(array) else real)


def _unit(rng: Generator, real: type) -> Any:
    return real(10 ** rng.uniform(-3, 3))


def expectation(rng: Generator, real: type = np.float64) -> Computed:
    """The least energy of a state in which the observable U D Uᴴ has a given mean."""
    n, unit = int(rng.integers(2, 6)), _unit(rng, real)
    U, levels = np.linalg.qr(_gaussian(rng, n))[0], np.linspace(-1, 1, n)
    H, mean = (lambda M: M + M.conj().T)(_gaussian(rng, n)), rng.uniform(-0.5, 0.5)
    exact, V = U * levels @ U.conj().T, _rounded(U, real)

    def miss(multiplier: float) -> Any:
        ground = np.linalg.eigh(H - multiplier * exact)[1][:, 0]
        return (ground.conj() @ exact @ ground).real - mean

    def write(observable: Any, value: Any) -> cp.Problem:
        X = cp.Variable((n, n), hermitian=True)
        rules: Any = [X >> 0, cp.trace(X) == 1, cp.trace(observable @ X) == value]
        return cp.Problem(cp.Minimize(cp.real(cp.trace(H @ X))), rules)

    best: Any = brentq(miss, -1e3, 1e3, xtol=1e-13)
    data = V * (unit * levels.astype(real)) @ V.conj().T, np.array(unit * real(mean))
    least = np.linalg.eigvalsh(H - best * exact)[0] + best * mean
    # Only a layer knows the precision of the numbers that cancel.
    return Computed(write, data, least, _in_single(real, "Solver"))


def symmetry(rng: Generator, real: type = np.float64) -> Computed:
    """A matrix that a half, third or quarter turn in one plane leaves as it is."""
    n, order = int(rng.integers(3, 6)), int(rng.integers(2, 5))
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0] if rng.random() < 0.5 else np.eye(n)

    def turn(real: type) -> np.ndarray:
        c, s = np.cos(real(2 * np.pi / order)), np.sin(real(2 * np.pi / order))
        plane: Any = block_diag([[c, -s], [s, c]], np.eye(n - 2))
        return axes.astype(real) @ plane.astype(real) @ axes.T.astype(real)

    C = (lambda M: M + M.T)(rng.normal(size=(n, n)))
    powers = [np.linalg.matrix_power(turn(np.float64), k) for k in range(order)]

    def write(action: Any) -> cp.Problem:
        X = cp.Variable((n, n), PSD=True)
        flat = cp.vec(X, order="C")
        rules: Any = [cp.trace(X) == 1, action @ flat == flat]
        return cp.Problem(cp.Minimize(cp.trace(C @ X)), rules)

    least = np.linalg.eigvalsh(np.mean([R @ C @ R.T for R in powers], axis=0))[0]
    return Computed(write, [np.kron(turn(real), turn(real))], least, _in_single(real, "Solver"))


def _squared_distance(target: np.ndarray, A: np.ndarray, b: np.ndarray) -> float:
    """From the target to the set A x ≥ b, by the dual problem in nonnegative least squares."""
    lengths = np.linalg.norm(A.astype(float), axis=1)
    A, b = A / lengths[:, None], b / lengths
    weights = nnls(A.T, np.linalg.lstsq(A, b)[0] - target)[0]
    return float(np.sum((weights @ A) ** 2))


def sines(rng: Generator, real: type = np.float64) -> Computed:
    """A sine series that is held at both ends, where every term vanishes, and in the middle."""
    n, unit, equal = int(rng.integers(3, 8)), _unit(rng, real), rng.random() < 0.5
    angles, target = np.pi * np.outer([0, 0.5, 1], np.arange(1, n + 1)), rng.normal(size=n)
    middle = np.sin(angles[1]).round()

    def write(waves: Any, heights: Any) -> cp.Problem:
        x = cp.Variable(n)
        rule = waves @ x == heights if equal else waves @ x >= heights
        return cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [rule])

    short = 1 - middle @ target
    data = unit * np.sin(angles.astype(real)), unit * np.sin(angles[:, 0].astype(real))
    if real is np.float32 and not equal:
        # An inequality counts as it was given, however small it is.
        return Computed(write, data, _squared_distance(target, data[0][1:], data[1][1:]))
    least = (short if equal else max(short, 0)) ** 2 / (middle @ middle)
    return Computed(write, data, least, _in_single(real, *_BOTH))


def projector(rng: Generator, real: type = np.float64) -> Computed:
    """The nearest point of a subspace that holds two of the axes, so that two rows vanish."""
    n = int(rng.integers(5, 9))
    span: Any = block_diag(np.eye(2), np.linalg.qr(rng.normal(size=(n - 2, 2)))[0])
    basis = (span @ np.linalg.qr(rng.normal(size=(4, 4)))[0]).astype(real)
    target = rng.normal(size=n)

    def write(outside: Any) -> cp.Problem:
        x = cp.Variable(n)
        return cp.Problem(cp.Minimize(cp.norm(x - target)), [outside @ x == 0])

    distance = float(np.linalg.norm(target - span @ (span.T @ target)))
    return Computed(
        write, [np.eye(n, dtype=real) - basis @ basis.T], distance, _in_single(real, *_BOTH)
    )


def _regulator(rng: Generator, flow: np.ndarray, step: float, steps: int) -> Computed:
    """`flow` is [[A, B], [0, 0]] in continuous time. Riccati's recursion gives the optimum."""
    n = len(flow) - 1
    hold: Any = expm(step * flow)
    A, B, P, start = hold[:n, :n], hold[:n, n:], np.eye(n), 0.1 * rng.normal(size=n)
    for _ in range(steps):
        gain = B.T @ P @ A / (1 + B.T @ P @ B)
        P = np.eye(n) + gain.T @ gain + (A - B @ gain).T @ P @ (A - B @ gain)

    def write(start: Any) -> cp.Problem:
        x, u = cp.Variable((n, steps + 1)), cp.Variable((1, steps))
        rules = [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ u, u <= 100, u >= -100]
        return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), rules)

    return Computed(write, [start], start @ P @ start)


def pendulum(rng: Generator) -> Computed:
    flow = np.array([[0, 1, 0], [rng.uniform(5, 25), 0, 1], [0, 0, 0]])
    return _regulator(rng, flow, rng.uniform(0.05, 0.3), int(rng.integers(20, 80)))


def integrators(rng: Generator) -> Computed:
    flow = np.eye(int(rng.integers(4, 8)), k=1)
    return _regulator(rng, flow, rng.uniform(0.5, 1.5), int(rng.integers(20, 80)))


def growth(rng: Generator) -> Computed:
    """Savings earn interest, and spending them has a discounted, logarithmic utility."""
    steps, rate = int(rng.integers(20, 120)), rng.uniform(1.02, 1.12)
    weights, wealth = rng.uniform(0.93, 0.99) ** np.arange(steps), rng.uniform(1, 10)

    def write(wealth: Any) -> cp.Problem:
        saved, spent = cp.Variable(steps + 1), cp.Variable(steps)
        rules = [saved[0] == wealth, saved[1:] == rate * (saved[:-1] - spent), saved >= 0]
        return cp.Problem(cp.Maximize(weights @ cp.log(spent)), rules)

    best = wealth * weights / weights.sum() * rate ** np.arange(steps)
    return Computed(write, [np.array(wealth)], weights @ np.log(best))


def potentials(rng: Generator) -> Computed:
    """Only differences of the potentials count, and they reach the cones through equalities."""
    n = int(rng.integers(4, 9))
    first, second = np.triu_indices(n, 1)
    D = rng.uniform(0.1, 3, (len(first), 1)) * (np.eye(n)[first] - np.eye(n)[second])
    mix, load = rng.normal(size=(len(D), len(D))), rng.normal(size=n)
    load -= load.mean()

    def write(load: Any) -> cp.Problem:
        x, drops = cp.Variable(n), cp.Variable(len(D))
        return cp.Problem(cp.Maximize(load @ x), [mix @ drops == mix @ D @ x, cp.norm(drops) <= 1])

    return Computed(write, [load], float(np.linalg.norm(load @ np.linalg.pinv(D, rtol=1e-10))))


def softmax(rng: Generator) -> Computed:
    """So cold that most probabilities are below the rounding of the largest."""
    n, heat = int(rng.integers(2, 7)), 10 ** rng.uniform(-3, -1)
    mirrored, score = rng.random() < 0.5, rng.normal(size=n)

    def write(score: Any) -> cp.Problem:
        x = cp.Variable(n + 1)
        # As differences of a distribution function, no probability is a variable of its own.
        p = cp.diff(x) if mirrored else x[1:]
        gain = score @ p + heat * cp.sum(cp.entr(p))
        rules: Any = [cp.sum(p) == 1, x[0] == 0.3]
        return cp.Problem(cp.Maximize(gain), rules)

    return Computed(write, [score], heat * float(np.asarray(logsumexp(score / heat))))


def impact(rng: Generator) -> Computed:
    """Orders that cost their size to the power 3/2, of which several are zero."""
    price = rng.normal(size=int(rng.integers(3, 8)))

    def orders(level: Any) -> np.ndarray:
        return (np.maximum(level - price, 0) / 1.5) ** 2

    def write(price: Any) -> cp.Problem:
        x = cp.Variable(price.size)
        rules: Any = [cp.sum(x) == 1]
        return cp.Problem(cp.Minimize(cp.sum(cp.power(x, 1.5)) + price @ x), rules)

    best = orders(brentq(lambda level: orders(level).sum() - 1, -20, 20))
    return Computed(write, [price], (best**1.5).sum() + price @ best)


def perspective(rng: Generator) -> Computed:
    """The least ‖x‖²/s + s on a plane is twice the plane's distance from zero."""
    normal = rng.normal(size=int(rng.integers(2, 6)))

    def write(normal: Any) -> cp.Problem:
        x, s = cp.Variable(normal.size), cp.Variable(nonneg=True)
        return cp.Problem(cp.Minimize(cp.perspective(cp.sum_squares(x), s) + s), [normal @ x == 1])

    return Computed(write, [normal], 2 / float(np.linalg.norm(normal)))


def uneven_rows(rng: Generator, real: type = np.float64) -> Computed:
    """One constraint holds a budget in millions or far more, beside shares that add up to 1."""
    n, unit = int(rng.integers(2, 6)), 10 ** rng.uniform(5, 16)
    worth, prices = rng.uniform(1, 2, (2, n))

    def write(rows: Any, limits: Any) -> cp.Problem:
        x = cp.Variable(n)
        return cp.Problem(cp.Maximize(worth @ x), [rows @ x <= limits, x >= 0, x <= 10])

    data = np.array([unit * prices, np.ones(n)], real), np.array([5 * unit, 1], real)
    return Computed(write, data, worth.max())


def small_row(rng: Generator, real: type = np.float64, equal: bool = False) -> Computed:
    """The nearest point to a target, held back by a row in units from 1e-3 to 1e-9 among others."""
    n, unit = int(rng.integers(4, 9)), 10 ** rng.uniform(-9, -3)
    A, best, weights = rng.normal(size=(3, n)), rng.normal(size=n), rng.uniform(0.5, 1, 3)
    units, target = np.array([1, 1, unit]), best - weights @ A

    def write(rows: Any, levels: Any) -> cp.Problem:
        x = cp.Variable(n)
        rule = rows @ x == levels if equal else rows @ x >= levels
        return cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [rule])

    data = (units[:, None] * A).astype(real), (units * (A @ best)).astype(real)
    may_fail = _in_single(real, *_BOTH) if equal and unit < 1e-4 else ()
    return Computed(write, data, np.sum((best - target) ** 2), may_fail)


def diet(rng: Generator, real: type = np.float64) -> Computed:
    """The cheapest food for needs in calories, in grams and in grams of a vitamin."""
    units = np.array([1e3, 10, 10 ** rng.uniform(-9, -4)])
    content, price = rng.uniform(0, 1, (3, 6)) ** 2, rng.uniform(1, 2, 6)

    def write(content: Any, needs: Any) -> cp.Problem:
        x = cp.Variable(6, nonneg=True)
        return cp.Problem(cp.Minimize(price @ x), [content @ x >= needs])

    data = (units[:, None] * content).astype(real), units.astype(real)
    return Computed(write, data, linprog(price, -content, -np.ones(3)).fun)


def binary_constants(rng: Generator) -> Computed:
    """An ellipse with a stiff axis such as 1250000.5, which is exact in float32 as in float64."""
    stiffness, gain = rng.integers(2**20, 2**22) + 0.5, rng.uniform(1, 2, 2)

    def write(axes: Any) -> cp.Problem:
        x = cp.Variable(2)
        return cp.Problem(cp.Maximize(gain @ x), [cp.SOC(cp.Constant(1.0), axes @ x), x <= 100])

    return Computed(write, [np.diag([stiffness, 1])], np.hypot(gain[0] / stiffness, gain[1]))


def close_fit(rng: Generator) -> Computed:
    """Least squares in float32, with targets of size 100 and residuals near 1, so terms cancel."""
    M = rng.normal(size=(12, 4)).astype(np.float32)
    target = (M @ rng.uniform(50, 100, 4) + rng.normal(size=12)).astype(np.float32)

    def write(M: Any, target: Any) -> cp.Problem:
        x = cp.Variable(4)
        return cp.Problem(cp.Minimize(cp.sum_squares(M @ x - target)), [x >= 0])

    return Computed(write, [M, target], np.linalg.lstsq(M.astype(float), target)[1][0])


_NOISY = {
    "expectation values": expectation,
    "symmetries": symmetry,
    "sines at nodes": sines,
    "projectors": projector,
    "uneven rows": uneven_rows,
    "small inequalities": small_row,
    "small equalities": partial(small_row, equal=True),
    "diets": diet,
}
COMPUTED: dict[str, Callable[[Generator], Computed]] = {
    **_NOISY,
    **{f"{name}, float32": partial(make, real=np.float32) for name, make in _NOISY.items()},
    "binary constants": binary_constants,
    "close fits, float32": close_fit,
    "unstable plants": pendulum,
    "chains of integrators": integrators,
    "compound growth": growth,
    "unheld potentials": potentials,
    "cold softmax": softmax,
    "market impact": impact,
    "perspectives": perspective,
}
