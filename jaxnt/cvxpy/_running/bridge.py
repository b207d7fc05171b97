"""From a cone program to the arguments of `solve`, and from its solution back."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core import AnyArray, Squares, Status, backend
from .._algebra.blocks import merge
from .._algebra.maps import Values
from .._algebra.sparse import occupied
from .._answer.domain import Domain
from .._answer.objective import Objective
from .._answer.resting import Resting
from .._answer.verdict import Verdict
from .._cone_program import Instance, Model, Point
from .._reductions.chain import Chain
from .._reductions.constant_noise import ConstantNoise
from .._reductions.native_cones import NativeCones
from .._reductions.residuals import Residuals
from .._reductions.units import Units
from .route import choose_route


class Answer(NamedTuple):
    """In CVXPY's variables and rows. For an infeasible program, z is the certificate."""

    x: AnyArray
    z: AnyArray
    objective: AnyArray
    status: AnyArray


class Bridge:
    """Building one does all the work that no parameter affects.

    The chain `tidying` gives `program`, which is the model as it was written, and on which answers
    are judged. The chain `reducing` leads from there to what `form` hands to the solver.
    """

    def __init__(self, model: Model, conic: bool) -> None:
        budget, noise = model.budget, ConstantNoise(model.program)
        cones = NativeCones(noise.reduced)
        residuals = Residuals(cones.reduced, budget)
        units = Units(residuals.reduced)
        self.tidying = Chain([noise, cones, residuals, units])
        self.ambiguous = noise.ambiguous | units.ambiguous
        self.program = program = units.reduced

        (equalities, self.reducing, _), self.form, self.A = choose_route(program, budget, conic)

        self._objective, self._verdict = Objective(program), Verdict(program, equalities.offset)
        self._domain = Domain(program)
        self._resting = Resting(program, occupied(equalities.solver.matrix))
        self.P = equalities.P if equalities.P.terms.nnz else None
        self.m, self.cones = self.form.A.rows, self.form.cones

    def __str__(self) -> str:
        cones = ", ".join(f"{type(cone).__name__}({cone.size})" for cone in self.form.own_cones)
        A, P = "constant" if self.A.shared else "parametrised", ", parametrised P" if self.P else ""
        return f"{self.form.name} form, m = {self.m}, {cones}, {A} A{P}"

    def instance(
        self, values: Values, idle: AnyArray, single: np.ndarray | None = None
    ) -> Instance:
        """Its h is finite, though a constant can overflow in float32."""
        c, h = self.program.c.at(values), self.program.h.at(values)
        constraints = self.program.constraints
        if constraints.bounds:
            beyond = (h == np.inf) & constraints.is_bound
            idle = idle | beyond[..., constraints.zeros :][..., : constraints.bounds]
            h = backend(h).where(beyond, 0, h)
        single = np.zeros(constraints.G.parameters, bool) if single is None else single
        return Instance(values, c, h, idle, h, single)

    def flat(self, found: Sequence[Any]) -> tuple[AnyArray, AnyArray, AnyArray]:
        """From a solution's X, y and S, of which X and S are blocks."""
        X, y, S = found
        return merge(self.cones, X), y, merge(self.cones, S)

    def _point(self, stages: Sequence[Instance], flat: Sequence[AnyArray], ray: AnyArray) -> Point:
        point = self.reducing.unwind(stages, self.form.back(stages[-1], flat, ray))
        return self._resting.mend(stages[0].h, point)

    def restore(self, stages: Sequence[Instance], *flat: AnyArray) -> Point:
        """CVXPY's x and z, for a solution's flat X, y and S."""
        point = self._point(stages, flat, np.zeros(1, bool))
        return self.tidying.back(stages[0], point)

    def answer(
        self,
        stages: Sequence[Instance],
        found: Sequence[Any],
        claim: AnyArray,
        tol: float,
        smoothed: bool,
        status: AnyArray | None = None,
    ) -> Answer:
        """`found` holds X, y and S of the standard form, and `claim` is its status.

        `stages` are those of `reducing`. `status` is the verdict, if it has been reached already.
        """
        instance = stages[0]
        claim, values, (X, y, S) = self.form.status(claim), instance.values, self.flat(found)
        point = self._point(stages, (X, y, S), (claim == Status.PRIMAL_INFEASIBLE)[..., None])
        point = point._replace(x=self._domain.entered(instance, point.x, tol))
        if smoothed:
            # On the central path x has a derivative, and the objective feels it.
            value = self._objective.at(values, point.x)
            squares = sum(cone.size for cone in self.cones if isinstance(cone, Squares))
            barrier = (X * S)[..., : X.shape[-1] - squares].sum(-1)
        else:
            value = self._objective.optimal(values, point.x, point.z)
            barrier = np.zeros((), point.x.dtype)
        if status is None:
            with np.errstate(over="ignore", invalid="ignore"):
                judged = instance._replace(noise=stages[-1].noise)
                status = self._verdict.status(claim, judged, point, value, barrier, tol)
        point = self.tidying.back(instance, point)
        return Answer(point.x, point.z, value, status)
