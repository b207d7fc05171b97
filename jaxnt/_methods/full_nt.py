"""The full-NT-step infeasible interior-point method of Bouali and Kabbaj (2012).

Equation numbers are the paper's. docs/methods.md lists where we depart from its text.
"""

import abc
import math
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array

from .._common import flag, number
from .._cones import Frame
from .._kkt import NewtonSystem, Point, Problem, Residuals
from .._linalg import Mask, Scalar, dot, norm, select, while_loop, xp
from .._status import Status
from .method import Method, Record, Step, proximity

# Within this δ, centering converges quadratically (Lemma 5).
NEIGHBOURHOOD = 1 / math.sqrt(2)
# ζ for normalised data. Solutions of well-posed problems stay far below it, and each factor of
# ten costs only 4.6/θ iterations.
_ZETA = 1e4
# On normalised data the bound is for ε = this times `tol`, which leaves room for the caller's
# units. The solve stops earlier, as soon as `tol` holds in those.
_EPSILON_MARGIN = 1e-4
# A scan's length cannot depend on traced data. Where the first residuals do, it allows for this
# size, which is beyond what float64 can reduce to any useful ε.
_LARGEST_START = 1e24
# The iterates are the paper's to this relative accuracy. Each step corrects the last one's error.
_FRAME_ACCURACY = 1e-10
# The steps of all loops in a solve: this over θ if θ is fixed, and otherwise about the second.
_STEPS_BY_THETA, _ADAPTIVE_STEPS = 120, 600


class Memory(NamedTuple):
    """What one main iteration hands to the next."""

    frame: Frame
    mu: Scalar
    slack: Scalar  # max(nζ², ‖r_b⁰‖, ‖R_C⁰‖)·ν/ε: the run is due to end when it is below 1
    epsilon: Scalar


class _Inner(NamedTuple):
    steps: Array
    point: Point
    frame: Frame
    record: Record
    running: Mask


def rounds(ratio: Array | float, theta: float) -> Array:
    """K: how often a quantity must shrink by 1 − θ to fall by the factor `ratio`."""
    return xp.maximum(xp.ceil(xp.log(ratio) / -math.log1p(-theta)), 1)


def full_step(
    system: NewtonSystem, point: Point, residuals: Residuals, target: Array
) -> tuple[Point, Frame]:
    """Take all of the step that removes `residuals` and has D_X + D_S = diag(`target`)."""
    space = system.problem.space
    R = space.to_frame(system.frame, residuals.dual)
    DX, dy = system.solve(residuals.primal, R, space.diagonal(target))
    dX, dS = system.unscale(DX, dy, residuals.dual)
    point = Point.plain(point.X + dX, point.y + dy, point.S + dS)
    return point, space.nt_frame(point.X, point.S, _FRAME_ACCURACY, system.frame)


class FullStepMethod(Method):
    """The paper's main iteration. Subclasses choose θ."""

    p: float = eqx.field(static=True)
    tau: float = eqx.field(static=True)
    zeta: float | None = eqx.field(static=True)
    scale: bool = eqx.field(static=True)

    _failure: ClassVar[Status] = Status.ZETA_TOO_SMALL

    def __init__(self, p: float, tau: float, zeta: float | None, scale: bool) -> None:
        self.p = number("p", p, "a number in [0, 1]", lambda p: 0 <= p <= 1)
        self.tau = number("tau", tau, "a number in (0, 1/√2]", lambda t: 0 < t <= NEIGHBOURHOOD)
        self.zeta = None if zeta is None else number("zeta", zeta, "a positive number or None")
        self.scale = flag("scale", scale)

    @property
    def _scales(self) -> bool:
        return self.scale

    def _least_theta(self, rank: int) -> float:
        return 1 / (8 * rank)  # (26)

    @abc.abstractmethod
    def _theta(
        self, problem: Problem, point: Point, memory: Memory, residuals: Residuals, active: Mask
    ) -> Scalar:
        """This iteration's θ."""

    def _epsilon(self, tol: float) -> float:
        return tol * _EPSILON_MARGIN if self.scale else tol

    def _step_limit(self, rank: int, tol: float) -> int:
        # On normalised data the first residuals are below nζ² for any m under nζ².
        size = rank * _ZETA**2
        if self.zeta is not None or not self.scale:
            size = max(_LARGEST_START, rank * (self.zeta or 0) ** 2)
        shrink = -math.log1p(-self._least_theta(rank))
        return max(math.ceil(math.log(size / self._epsilon(tol)) / shrink), 1) + 1

    def _usual_loop_steps(self, rank: int) -> float:
        return _STEPS_BY_THETA / self._least_theta(rank) if self._fixed_length else _ADAPTIVE_STEPS

    def _cold_start(self, problem: Problem) -> Point:
        y = xp.zeros_like(problem.b)
        if self.zeta is not None:
            return Point.plain(self.zeta * problem.identity, y, self.zeta * problem.dual_identity)
        size = xp.ones_like(y[0])
        if not self.scale:
            # What the size of the data says about the sizes of X and of S.
            lengths = xp.where(problem.dropped, 1, problem.A.lengths())
            size = xp.maximum(size, xp.maximum(norm(problem.b / lengths), norm(problem.C)))
        start = _ZETA * size * problem.space.identity(problem.C)
        return Point.plain(start, y, start)

    def _begin(self, problem: Problem, point: Point, tol: Scalar | float) -> tuple[Point, Memory]:
        gap = dot(point.X, point.S)
        size = xp.maximum(gap, xp.maximum(*map(norm, problem.residuals(point))))
        frame = problem.space.nt_frame(point.X, point.S, _FRAME_ACCURACY)
        epsilon = xp.full_like(gap, tol * self._epsilon(1))
        return point, Memory(frame, gap / problem.space.rank, size / epsilon, epsilon)

    def _bound(self, problem: Problem, tol: float) -> Array:
        """The most main iterations that a cold start can take."""
        memory = self._begin(problem, self._cold_start(problem), tol)[1]
        return rounds(memory.slack, self._least_theta(problem.space.rank))

    def _target(self, frame: Frame, mu: Scalar, theta: Scalar) -> Array:
        """√μ times the right side of (13)."""
        root = xp.sqrt((1 - theta) * mu)
        v = frame.values / root
        return root * ((1 / v if self.p == 1 else v**-self.p) - v)

    def _step(
        self, problem: Problem, point: Point, memory: Memory, residuals: Residuals, active: Mask
    ) -> Step:
        """One main iteration of the paper's Figure 1."""
        theta = self._theta(problem, point, memory, residuals, active)
        mu, slack = (1 - theta) * memory.mu, (1 - theta) * memory.slack
        # (14), plus the closing step below.
        most_centerings = max(math.ceil(math.log2(math.log2(1 / self.tau**2))), 0) + 1

        def inner(state: _Inner) -> _Inner:
            """The feasibility step, then centering steps for as long as any problem needs one."""
            count, point, frame, record, running = state
            first = count == 0
            # θ times the present residual is the paper's θν·r⁰, and does not drift.
            removed = Residuals(*(xp.where(first, theta, 0) * r for r in residuals))
            centering = mu / frame.values - frame.values  # √μ times (5)
            target = xp.where(first, self._target(frame, memory.mu, theta), centering)
            stepped = full_step(NewtonSystem.build(problem, frame, running), point, removed, target)
            point, frame = select(running, stepped, (point, frame))

            delta = proximity(frame.values, mu)
            record = record._replace(
                delta=xp.where(first, delta, record.delta),
                centered_delta=delta,
                centering_steps=record.centering_steps + (running & ~first),
            )
            wanted = delta > self.tau
            if not self.scale:
                # For p < 1, Tr(XS) lags behind nμ. One centering step closes the difference
                # (Corollary 3), so that the run ends on the iteration that the bound names.
                wanted = wanted | first & (slack < 1) & (dot(point.X, point.S) >= memory.epsilon)
            running = running & (wanted & (delta <= NEIGHBOURHOOD))
            return _Inner(count + 1, point, frame, record, running)

        blank = xp.zeros_like(mu)
        record = Record(mu, blank, blank, theta, blank)
        start = _Inner(xp.int32(0), point, memory.frame, record, active)
        _, point, frame, record, _ = while_loop(
            lambda state: (state.steps <= most_centerings) & state.running.any(), inner, start
        )
        kept = (record.delta <= NEIGHBOURHOOD) & (record.centered_delta <= self.tau)
        return Step(
            point, Memory(frame, mu, slack, memory.epsilon), record, ~kept, self.scale and slack < 1
        )


class FullNT(FullStepMethod):
    """The paper's method: full steps with a fixed θ, and an iteration count known in advance.

    Args:
        p: The kernel function's exponent, in [0, 1].
        theta: The share by which μ and the residuals shrink each iteration. None is 1/(8n).
        tau: Centering steps are taken while δ is above this.
        zeta: A bound on ‖X* + S*‖₂, in the caller's units. None chooses it from the data.
        scale: False is the paper to the letter: no normalising, no polish, and `tol` is its
            absolute ε.
    """

    theta: float | None = eqx.field(static=True)

    _fixed_length: ClassVar[bool] = True

    def __init__(
        self,
        p: float = 1.0,
        theta: float | None = None,
        tau: float = 1 / 16,
        zeta: float | None = None,
        scale: bool = True,
    ) -> None:
        super().__init__(p, tau, zeta, scale)
        if theta is not None:
            theta = number("theta", theta, "a number in (0, 1) or None", lambda t: 0 < t < 1)
        self.theta = theta

    def _least_theta(self, rank: int) -> float:
        return self.theta or super()._least_theta(rank)

    def _theta(
        self, problem: Problem, point: Point, memory: Memory, residuals: Residuals, active: Mask
    ) -> Scalar:
        return xp.full_like(memory.mu, self._least_theta(problem.space.rank))
