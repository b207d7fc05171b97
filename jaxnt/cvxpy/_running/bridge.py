"""From a cone program to the arguments of `solve`, and from its solution back."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._api import Arguments, FlatProblem
from ..._common import EPS, AnyArray, cached_property
from ..._cones import Squares
from ..._linalg import xp
from ..._sparse import Values, occupied
from ..._status import Status
from .._answer.check import Checked, ModelCheck
from .._answer.domain import ActiveBounds, Domain
from .._answer.least_norm import LeastNorm
from .._answer.objective import Objective
from .._conic.blocks import merge, split
from .._conic.program import Chain, Instance, Model, ModelPoint
from .._reductions.native_cones import NativeCones
from .._reductions.noise import constant_noise, without
from .._reductions.repeats import Repeats
from .._reductions.squares import SumOfSquares
from .._reductions.units import Rescaling
from .route import choose_route


class ModelAnswer(NamedTuple):
    """In CVXPY's variables and rows. For an infeasible program, z is the certificate."""

    x: AnyArray
    z: AnyArray
    objective: AnyArray


class ModelAttempt(NamedTuple):
    """Every array has the batch axes first."""

    results: Any
    status: AnyArray
    ambiguous: AnyArray  # as in `Checked`


class Bridge:
    """Building one does all the work that no parameter affects.

    The chain `tidying` gives `program`, which is the model as it was written, and on which answers
    are judged. The chain `reducing` leads from there to what `form` hands to the solver.
    """

    def __init__(self, model: Model, conic: bool) -> None:
        budget, cones = model.budget, NativeCones(model.program)
        residuals = SumOfSquares(cones.reduced, budget)
        repeats = Repeats(residuals.reduced)
        noise = constant_noise(repeats.reduced)
        units = Rescaling(repeats.reduced, noise.dropped)
        self.tidying = Chain([cones, residuals, repeats, units])
        self.program = program = units.reduced

        noise = noise._replace(doubtful=noise.doubtful | units.doubtful)
        cleaned = without(program, noise.dropped)
        (equalities, self.reducing, _), self.form, self.A = choose_route(cleaned, budget, conic)
        self._objective, self._domain = Objective(program), Domain(cleaned)
        self._least_norm = LeastNorm(cleaned, budget.spare(self.A.cost))
        self._check = ModelCheck(program, equalities.offset, noise)
        self._active_bounds = ActiveBounds(cleaned, occupied(equalities.solver.matrix))
        self.P = equalities.P if equalities.P.terms.nnz else None
        self.m, self.cones = self.form.A.rows, self.form.cones

    def _described(self, counted: bool) -> str:
        names = [f"{type(cone).__name__}({cone.size})" for cone in self.form.own_cones]
        if counted:
            names = [f"{n} × {name}" if n > 1 else name for name, n in Counter(names).items()]
        A = "constant" if self.A.shared else "parametrised"
        P = ", parametrised P" if self.P else ""
        return f"{self.form.name} form, m = {self.m}, {', '.join(names)}, {A} A{P}"

    def __str__(self) -> str:
        return self._described(counted=True)

    @cached_property
    def signature(self) -> str:
        """What tells its standard form from another. Stored restarts hold this text."""
        return self._described(counted=False)

    def standard_form(
        self, reduced: Instance, valid: AnyArray = np.True_
    ) -> tuple[Any, Any, Any, Any]:
        """C, A, b and P, for `problem`. A is None if it is constant.

        C and A are flat, as jobs take them. Beside a P they are blocks, as `solve` takes them.
        """
        C, b = self.form.forward(reduced)
        # A NaN in C has `solve` report INVALID_INPUT. This also gives C the whole batch.
        C = xp.where(valid, C, np.nan)
        if self.P is None:
            return self.A.order(C), None if self.A.shared else self.A.stored(reduced), b, None
        A = None if self.A.shared else self.A.blocks(reduced)
        return split(self.cones, C), A, b, self.P.dense(reduced.values)

    def problem(self, C: Any, A: Any, b: AnyArray, P: Any, dtype: np.dtype) -> FlatProblem:
        """The solver's problem. A constant A stays in NumPy, so that it is known to be shared."""
        if P is None:
            A = self.A.stored_constant if A is None else A
            problem = FlatProblem.of_flat(C, A, b, self.cones, self.A.storage, dtype)
            return dataclasses.replace(problem, is_lmi=self.form.is_lmi)
        arguments = Arguments.check(
            C, self.A.constant if A is None else A, b, self.cones, "==", P=P
        )
        return FlatProblem.build(dataclasses.replace(arguments, dtype=dtype, is_lmi=True))

    def point(self, problem: FlatProblem, found: Any) -> tuple[Any, AnyArray, Any]:
        """X, y and S from the solver's results, in the same layout as C."""
        if self.P is None:
            return found.X, found.y, found.S
        return problem.unflatten(found.X), found.y, problem.unflatten(found.S)

    def instance(
        self, values: Values, inactive: AnyArray, single: np.ndarray | None = None
    ) -> Instance:
        """Its h is finite, though a product can overflow."""
        c, h = self.program.c.at(values), self.program.h.at(values)
        constraints = self.program.constraints
        if constraints.bounds:
            beyond = (h == np.inf) & constraints.is_bound
            inactive = inactive | beyond[..., constraints.zeros :][..., : constraints.bounds]
            h = xp.where(beyond, 0, h)
        single = np.zeros(constraints.G.parameters, bool) if single is None else single
        return Instance(values, c, h, inactive, h, single)

    def flat(self, found: Sequence[Any]) -> tuple[AnyArray, AnyArray, AnyArray]:
        """From `point`, X, y and S as the form takes them."""
        X, y, S = found
        flat = self.A.order.T if self.P is None else functools.partial(merge, self.cones)
        return flat(X), y, flat(S)

    def _point(
        self, stages: Sequence[Instance], flat: Sequence[AnyArray], ray: AnyArray
    ) -> ModelPoint:
        point = self.reducing.unwind(stages, self.form.back(stages[-1], flat, ray))
        point = point._replace(x=self._least_norm(stages[0].values, point.x))
        return self._active_bounds.mend(stages[0].h, point)

    def restore(self, stages: Sequence[Instance], *flat: AnyArray) -> ModelPoint:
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
        eps: float = EPS,
        checked: Checked | None = None,
    ) -> ModelAttempt:
        """The model's answer and status, from the standard form's.

        Args:
            stages: Those of `reducing`.
            found: X, y and S of the standard form, and `claim` its status.
            eps: The rounding unit of the results.
            checked: The result of the check, if that is known already.
        """
        instance = stages[0]
        claim = self.form.status(claim)
        values = instance.values
        X, y, S = self.flat(found)
        point = self._point(stages, (X, y, S), (claim == Status.PRIMAL_INFEASIBLE)[..., None])
        point = point._replace(x=self._domain.entered(instance, point.x, tol, EPS))
        if smoothed:
            # On the central path x has a derivative, and the objective feels it.
            value = self._objective.at(values, point.x)
            squares = sum(cone.size for cone in self.cones if isinstance(cone, Squares))
            barrier = (X * S)[..., : X.shape[-1] - squares].sum(-1)
        else:
            value = self._objective.optimal(values, point.x, point.z)
            barrier = np.zeros((), point.x.dtype)
        if checked is None:
            with np.errstate(over="ignore", invalid="ignore"):
                written = instance._replace(noise=stages[-1].noise)
                checked = self._check.run(claim, written, point, value, barrier, tol)
        if eps > EPS:
            point = point._replace(x=self._domain.entered(instance, point.x, tol, eps))
        point = self.tidying.back(instance, point)
        answer = ModelAnswer(point.x, point.z, value)
        return ModelAttempt(answer, *checked)
