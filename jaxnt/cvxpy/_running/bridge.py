"""From a cone program to the arguments of `solve`, and from its solution back."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._core import AnyArray, Layout, Pattern, Squares, Status, Storage, backend
from .._algebra.blocks import folding, merge, split
from .._algebra.maps import Values
from .._algebra.pencil import Pencil
from .._algebra.sparse import occupied, selection
from .._answer.objective import Objective
from .._answer.resting import Resting
from .._answer.verdict import Verdict
from .._cone_program import Instance, Model, Point
from .._reductions.chain import Chain
from .._reductions.choice import choose_form
from .._reductions.compression import Compression
from .._reductions.epigraph import Epigraph
from .._reductions.equalities import Equalities
from .._reductions.native_cones import NativeCones
from .._reductions.residuals import Residuals

# A is stored without its zeros if no constraint fills more than this share of its entries.
_SPARSE_SHARE = 0.5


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
        budget, cones = model.budget, NativeCones(model.program)
        residuals = Residuals(cones.reduced, budget)
        self.tidying = Chain([cones, residuals])
        self.program = program = residuals.reduced

        equalities = Equalities(program, budget)
        steps: list[Any] = [equalities, Compression(equalities.reduced, budget)]
        if conic and steps[-1].reduced.squares:
            steps.append(Epigraph(steps[-1].reduced))
        self.reducing, constraints = Chain(steps), steps[-1].reduced

        self._objective, self._verdict = Objective(program), Verdict(program)
        self._resting = Resting(program, occupied(equalities.solver.matrix))
        self.P = equalities.P if equalities.P.terms.nnz else None
        self.form = choose_form(constraints, program, self.P is not None, budget)
        self.m, self.cones = self.form.A.rows, self.form.cones
        self.shares_A = not self.form.A.varying.any()
        budget.solve(self.m, self.cones)

    def __str__(self) -> str:
        cones = ", ".join(f"{type(cone).__name__}({cone.size})" for cone in self.form.own_cones)
        A, P = "constant" if self.shares_A else "parametrised", ", parametrised P" if self.P else ""
        return f"{self.form.name} form, m = {self.m}, {cones}, {A} A{P}"

    def A(self, values: Values) -> list[AnyArray]:
        return split(self.cones, self.form.A.dense(values))

    @functools.cached_property
    def _ordered_A(self) -> Pencil:
        size = self.form.A.columns
        order = Layout(self.cones).flatten(split(self.cones, np.arange(size, dtype=float)))
        # The solver reads only a matrix's symmetric part, so one triangle can hold it.
        return self.form.A.times((selection(order.astype(int), size) @ folding(self.cones)).T)

    @functools.cached_property
    def storage(self) -> Storage:
        pattern = Pattern.build(self._ordered_A.pattern.toarray() > 0)
        return pattern if pattern.width <= _SPARSE_SHARE * self.form.A.columns else Storage()

    @functools.cached_property
    def _stored_A(self) -> Pencil:
        storage, A = self.storage, self._ordered_A
        return A.moved(storage.columns, storage.width) if isinstance(storage, Pattern) else A

    def stored_A(self, values: Values) -> AnyArray:
        """A as the solver stores it, which spares a batch of them several copies."""
        return self._stored_A.dense(values)

    def constant_A(self, dtype: np.dtype) -> list[np.ndarray]:
        """A when all parameters are zero."""
        return split(self.cones, self.form.A.constant.toarray().astype(dtype))

    def instance(self, values: Values, idle: AnyArray) -> Instance:
        """Its h is finite, though a constant can overflow in float32."""
        c, h = self.program.c.at(values), self.program.h.at(values)
        constraints = self.program.constraints
        if constraints.bounds:
            beyond = (h == np.inf) & constraints.is_bound
            idle = idle | beyond[..., constraints.zeros :][..., : constraints.bounds]
            h = backend(h).where(beyond, 0, h)
        return Instance(values, c, h, idle)

    def data(self, instance: Instance) -> tuple[AnyArray, AnyArray]:
        """The flat C, and b."""
        return self.form.forward(self.reducing.forward(instance))

    def flat(self, found: Sequence[Any]) -> tuple[AnyArray, AnyArray, AnyArray]:
        """From a solution's X, y and S, of which X and S are blocks."""
        X, y, S = found
        return merge(self.cones, X), y, merge(self.cones, S)

    def _point(self, stages: Sequence[Instance], flat: Sequence[AnyArray], ray: AnyArray) -> Point:
        point = self.reducing.unwind(stages, self.form.back(stages[-1], flat, ray))
        return self._resting.mend(stages[0].h, point)

    def restore(self, instance: Instance, *flat: AnyArray) -> Point:
        """CVXPY's x and z, for a solution's flat X, y and S."""
        point = self._point(self.reducing.stages(instance), flat, np.zeros(1, bool))
        return self.tidying.back(instance, point)

    def answer(
        self, instance: Instance, found: Sequence[Any], claim: AnyArray, tol: float, smoothed: bool
    ) -> Answer:
        """`found` holds X, y and S of the standard form, and `claim` is its status."""
        claim, values, (X, y, S) = self.form.status(claim), instance.values, self.flat(found)
        stages = self.reducing.stages(instance)
        point = self._point(stages, (X, y, S), (claim == Status.PRIMAL_INFEASIBLE)[..., None])
        if smoothed:
            # On the central path x has a derivative, and the objective feels it.
            value = self._objective.at(values, point.x)
            squares = sum(cone.size for cone in self.cones if isinstance(cone, Squares))
            barrier = (X * S)[..., : X.shape[-1] - squares].sum(-1)
        else:
            value = self._objective.optimal(values, point.x, point.z)
            barrier = np.zeros((), point.x.dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            status = self._verdict.status(claim, instance, point, value, barrier, tol)
        point = self.tidying.back(instance, point)
        return Answer(point.x, point.z, value, status)
