"""One attempt at a tile of problems: iterate, polish, and return to the caller's terms."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._kkt import Data, Point
from .._linalg import Mask, Multipliers, Scalar, Vector, select, xp
from .._methods import Method, Outcome, begin
from .._presolve import Presolved
from .._status import Status
from .check import ray_tolerance
from .convergence import converge

NO_STATUS = -1


class Task(NamedTuple):
    """What the caller asked for, besides the data."""

    method: Method
    tol: Scalar | float
    max_steps: Array | int
    smoothing: Scalar | None
    eps: Any  # the rounding unit of the data, for the tile or for each problem
    # For a model, the certificate that shows it unbounded and stands only if it is feasible.
    unbounded: Array | int
    # Whether errors may exceed `tol` by the rounding of their terms, as the caller judges again.
    allow_rounding: Array | bool


class Progress(NamedTuple):
    steps: Int[Array, " tile"]
    history: Float[Array, "steps fields tile"] | None


class Attempt(NamedTuple):
    data: Data
    presolved: Presolved
    outcome: Outcome  # its status includes what presolve has proved
    final: Mask  # whether its point can gain nothing from a careful pass
    contradiction: tuple[Mask, Multipliers]
    free_ray: tuple[Mask, Vector]

    @classmethod
    def make(
        cls,
        task: Task,
        data: Data,
        presolved: Presolved,
        start: Point,
        active: Mask,
        progress: Progress,
    ) -> "Attempt":
        problem, reduction = presolved.problem, presolved.reduction
        tolerance = ray_tolerance(task.eps)
        _, reduced_b, _ = reduction.reduce(data.C, data.b)
        contradiction = contradictory, _ = reduction.contradiction(reduced_b, tolerance, task.eps)
        free_ray = unbounded, _ = reduction.free_ray(data.C, tolerance, task.eps)
        active = active & (~contradictory & ~unbounded)

        mu = None if task.smoothing is None else presolved.mu(task.smoothing)
        run = begin(task.method, problem, start, active, task.tol, *progress)
        outcome, final = converge(task.method, problem, run, task.tol, task.max_steps, mu)
        claim = xp.where(unbounded, Status.DUAL_INFEASIBLE, outcome.status)
        claim = xp.where(contradictory, Status.PRIMAL_INFEASIBLE, claim).astype(np.int32)
        return cls(data, presolved, outcome._replace(status=claim), final, contradiction, free_ray)

    @property
    def progress(self) -> Progress:
        return Progress(self.outcome.steps, self.outcome.history)

    def point(self, ray: Mask) -> tuple[Vector, Multipliers, Vector]:
        """The best point, or the best ray, in the terms of `data`."""
        (contradictory, y_ray), (unbounded, X_ray) = self.contradiction, self.free_ray
        X, y, S = select(ray, self.outcome.ray.vectors, self.outcome.best.vectors)
        proof = y_ray / self.presolved.multiplier, xp.zeros_like(S)
        y, S = select(contradictory, proof, (y, S))
        sides = (xp.where(ray, 0, v) for v in (self.data.C, self.data.b))
        X, y, S = self.presolved.restore(X, y, S, *sides)
        return select(unbounded, X_ray, X), y, S
