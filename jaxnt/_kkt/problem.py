"""A tile of problems as the methods see them: presolved, packed, batch axis last."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._cones import Frame, Space, Sparsity
from .._linalg import (
    AnyMatrix,
    Factorisation,
    Multipliers,
    Scalar,
    Summand,
    Vector,
    dot,
    entrywise,
    materialise,
    matvec,
    norm,
    stacked_like,
    sums,
    widen,
    xp,
)
from .._settings import Settings
from .schur import Assembly, Weights

# DIMACS errors divide by 1 + size, so on tiny data any point passes them. The error on the
# normalised data therefore counts too, with this weight.
_NORMALISED_WEIGHT = 0.1


class Point(NamedTuple):
    """An iterate of the homogeneous model. It stands for (X, y, S)/τ."""

    X: Vector
    y: Multipliers
    S: Vector
    tau: Scalar
    kappa: Scalar

    @classmethod
    def plain(cls, X: Vector, y: Multipliers, S: Vector) -> "Point":
        return cls(X, y, S, xp.ones_like(X[0]), xp.zeros_like(X[0]))

    @property
    def vectors(self) -> tuple[Vector, Multipliers, Vector]:
        return self.X, self.y, self.S


class Residuals(NamedTuple):
    """What a point leaves of the primal and the dual equation."""

    primal: Multipliers  # r_b = τb − A(X)
    dual: Vector  # R_C = τC − Σ y_i A_i − S

    @property
    def size(self) -> Scalar:
        return xp.sqrt(dot(self.primal, self.primal) + dot(self.dual, self.dual))


class Data(NamedTuple):
    """The caller's problems, packed."""

    space: Space
    C: Vector
    A: AnyMatrix  # [dim, m, #tile]
    b: Multipliers

    @property
    def slacks(self) -> Bool[Array, "dim tile"]:
        """The half-lines that cost nothing and are in one constraint, making it an inequality."""
        counts = sums(abs(entrywise(xp.sign, self.A)), axis=1)
        return widen(self.space.half_lines, self.C) & (counts == 1) & (self.C == 0)


class Units(NamedTuple):
    """What turns the presolved problem's residuals and objective into the caller's."""

    primal: Multipliers
    dual: Vector
    objective: Scalar
    offset: Scalar


class ScaledConstraints(NamedTuple):
    """`columns` · `entries` · `rows`. The scales stay apart, so that a shared A stays shared."""

    space: Space
    entries: AnyMatrix  # [dim, m, #tile]
    support: tuple[Sparsity, ...]
    assembly: Assembly | None  # if there is none, `entries` are dense
    columns: Vector
    rows: Multipliers

    def apply(self, X: Vector) -> Multipliers:
        """A(X)."""
        columns, rows = (stacked_like(v, X) for v in (self.columns, self.rows))
        return rows * matvec(self.entries, materialise(columns * X), transpose=True)

    def combine(self, y: Multipliers) -> Vector:
        """Σ y_i A_i."""
        columns, rows = (stacked_like(v, y) for v in (self.columns, self.rows))
        return columns * matvec(self.entries, materialise(rows * y))

    def lengths(self) -> Multipliers:
        squares = materialise((self.entries * self.entries, self.columns**2))
        return self.rows * xp.sqrt(matvec(*squares, transpose=True))

    def _arguments(self, frame: Frame) -> tuple[Frame, Array, tuple[Sparsity, ...], Multipliers]:
        return self.space.scale_frame(frame, self.columns), self.entries, self.support, self.rows

    def in_frame(self, frame: Frame) -> Float[Array, "dim m tile"]:
        """Gᵀ A_i G for every i."""
        return self.space.to_frame(*self._arguments(frame))

    def schur(self, frame: Frame) -> tuple[Float[Array, "dim m tile"], list[Summand]]:
        """`in_frame`, and its constraints' inner products."""
        return self.space.schur(*self._arguments(frame))

    def factor(
        self, frame: Frame, diagonal: Multipliers, weights: Weights | None = None
    ) -> Factorisation:
        """The Schur matrix plus `diagonal`, from the `assembly`."""
        assert self.assembly is not None
        scaled = self.space.scale_frame(frame, self.columns)
        return self.assembly.factor(self.space, scaled, self.rows, diagonal, weights)


class Framed(NamedTuple):
    """The constraints in a frame. Without a `matrix`, vectors leave the frame to meet them."""

    A: ScaledConstraints
    frame: Frame
    matrix: Float[Array, "dim m tile"] | None = None

    def apply(self, DX: Array) -> Array:
        if self.matrix is None:
            return self.A.apply(self.A.space.from_frame(self.frame, DX))
        return matvec(self.matrix, DX, transpose=True)

    def combine(self, dy: Array) -> Array:
        if self.matrix is None:
            return self.A.space.to_frame(self.frame, materialise(self.A.combine(dy)))
        return matvec(self.matrix, dy)


class Problem(NamedTuple):
    """The presolved problem: minimise Tr(CX) subject to A(X) = b, with all data near 1."""

    space: Space
    C: Vector
    A: ScaledConstraints
    b: Multipliers
    dropped: Bool[Array, "m tile"]  # constraints that presolve set to zero
    units: Units
    guess: Multipliers  # a y that leaves C − Σ y_i A_i about as large as I
    identity: Vector  # the caller's I, as X; as S it is `dual_identity`
    dual_identity: Vector
    absolute: bool  # whether errors are the paper's absolute ones
    eps: float  # the rounding unit of the caller's data
    settings: Settings

    def residuals(self, point: Point) -> Residuals:
        primal = point.tau * self.b - self.A.apply(point.X)
        dual = point.tau * self.C - self.A.combine(point.y) - point.S
        return materialise(Residuals(primal, dual))

    def error(self, point: Point, residuals: Residuals, mu: Scalar | float = 0.0) -> Scalar:
        """The distance from optimality, or from the central-path point at `mu`."""
        tau, units = point.tau, self.units
        infeasibility = xp.maximum(norm(residuals.primal), norm(residuals.dual)) / tau
        complementarity = self.space.complementarity(point.X, point.S) / tau**2
        if self.absolute:
            error = xp.maximum(infeasibility, complementarity)
            return xp.where(xp.isnan(error), np.inf, error)
        primal = dot(self.C, point.X) / tau
        dual = dot(self.b, point.y) / tau
        if self.space.has_squares:
            squares = self.space.quadratic(point.X) / tau**2
            primal, dual = primal + squares, dual - squares
        expected = self.space.rank * mu
        gap = xp.maximum(abs(primal - dual - expected), abs(complementarity - expected))
        normalised = xp.maximum(
            infeasibility / self.space.rank**0.5, gap / (1 + abs(primal) + abs(dual))
        )
        primal, dual = (units.objective * value + units.offset for value in (primal, dual))
        callers = xp.maximum(
            xp.maximum(norm(units.primal * residuals.primal), norm(units.dual * residuals.dual))
            / tau,
            units.objective * gap / (1 + abs(primal) + abs(dual)),
        )
        error = xp.maximum(callers, _NORMALISED_WEIGHT * normalised)
        return materialise(xp.where(xp.isnan(error), np.inf, error))

    def own_error(self, point: Point) -> Scalar:
        """The part of `error` that the caller's units have no part in."""
        unitless = self._replace(units=Units(*(xp.zeros_like(unit) for unit in self.units)))
        return unitless.error(point, self.residuals(point))

    def ray_errors(self, point: Point, residuals: Residuals) -> tuple[Scalar, Scalar]:
        """How far the point is from proving that the primal, and the dual, is infeasible."""

        def relative(defect: Array, gain: Scalar) -> Scalar:
            size = norm(defect)
            if self.space.has_squares:
                # Along a ray, nothing that is squared may grow.
                size = size + xp.sqrt(2 * self.space.quadratic(point.X))
            return xp.where(gain > 0, size / gain, np.inf)

        return (
            relative(point.tau * self.C - residuals.dual, dot(self.b, point.y)),
            relative(point.tau * self.b - residuals.primal, -dot(self.C, point.X)),
        )
