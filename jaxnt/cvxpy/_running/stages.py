"""A layer's work before and after the solver, for one way of writing its model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..._api import FlatProblem, widened
from ..._common import AnyArray, is_traced, staging, usual_promotion
from ..._common.unstable import known_value
from ..._linalg import all_numpy, materialise, xp
from ..._runtime import on_host
from ..._sparse import fixed
from ..._status import Status, is_solved
from .._answer.check import Checked
from .._answer.weights import Weights
from .._conic.blocks import split
from .._conic.program import Description, Instance, Model, Output
from .bridge import Bridge, ModelAttempt
from .parameters import Given, Infinities, finite_values, flatten, logarithm

Result = TypeVar("Result")

_FAILURES = {
    Status.PRIMAL_INFEASIBLE: np.inf,
    Status.DUAL_INFEASIBLE: -np.inf,
    Status.INVALID_INPUT: np.nan,
}

# A failure's variables are finite, in float32 too.
_LARGEST_LOGARITHM = 80


def _compiled_for_jax(function: Callable[..., Any], *static: str) -> Callable[..., Any]:
    """NumPy arguments need no compilation. Others get one program, and not one an operation."""
    compiled = jax.jit(usual_promotion()(function), static_argnames=static)

    def call(*args: Any, **settings: Any) -> Any:
        return (function if all_numpy(args) else compiled)(*args, **settings)

    return call


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class _Constant:
    value: Any


def _made_once(function: Callable[[Given], Result]) -> Callable[[Given], Result]:
    """Two calls on the same values cost one: NumPy's result is kept, and XLA sees they are equal.

    Constant results stay NumPy's.
    """

    def wrapped(given: Given) -> Any:
        return jax.tree.map(lambda x: _Constant(x) if all_numpy(x) else x, function(given))

    def is_constant(x: Any) -> bool:
        return isinstance(x, _Constant)

    def call(given: Given) -> Result:
        if not all_numpy(given):
            found = compiled(given)
            return jax.tree.map(
                lambda x: x.value if is_constant(x) else x, found, is_leaf=is_constant
            )
        if function not in given.derived:
            given.derived[function] = function(given)
        return given.derived[function]

    compiled = jax.jit(usual_promotion()(wrapped))
    return call


def without_tracers(tree: Any) -> Any:
    """The same arrays with no derivative, and NumPy's if a plain `jax.grad` knows them all."""
    leaves, structure = jax.tree.flatten(tree)
    values = list(map(known_value, leaves))
    if all(value is not None and on_host(value) for value in values):
        return structure.unflatten(map(np.asarray, values))
    return fixed(tree)


def where_solved(mask: AnyArray, value: AnyArray, otherwise: AnyArray) -> AnyArray:
    """`where`, for a mask that has only the batch axes."""
    mask = mask.reshape(mask.shape + (1,) * (value.ndim - mask.ndim))
    return xp.where(mask, value, otherwise)


class Stages:
    """A model's way into the solver and out of it. With `conic`, its squares become a cone."""

    def __init__(self, description: Description, model: Model, conic: bool) -> None:
        self.outputs = model.outputs
        self._parameters, self._sign, self._gp = description[:3]
        self.ranks = [len(parameter.shape) for parameter in self._parameters]
        self._weights = Weights(model.program, model.outputs)
        # In a geometric program every value is positive, and acts through its logarithm.
        self.has_weights = bool(self._weights.places.size) and not self._gp
        self.bridge = Bridge(model, conic)
        self._infinities = Infinities(self.bridge.program)
        # A geometric program reads a value, its logarithm or both. What it does not read is free.
        self._ignored = ~self._infinities.used & self._gp
        self._reduced = _made_once(self._stages)
        self._before = _compiled_for_jax(self._standard_form)
        self._after = _compiled_for_jax(self._results, "tol", "smoothed", "accept_inaccurate")
        self.shortfalls = _compiled_for_jax(self._shortfalls)
        self.cotangents = jax.jit(usual_promotion()(self._cotangents))

    def widened(self, given: Given) -> Given:
        """The values in float64, as the stages take them.

        XLA would fold the stages for a batch that a jitted function closes over, one number at a
        time and for minutes. It cannot see through a barrier.
        """
        arrays = widened(given.arrays)
        if staging():
            for i, (x, rank) in enumerate(zip(arrays, self.ranks, strict=True)):
                if not is_traced(x) and math.prod(x.shape[: x.ndim - rank]) > 1:
                    arrays[i] = materialise(x)
        return replace(given, arrays=arrays)

    def _stages(self, given: Given) -> tuple[list[Instance], AnyArray]:
        """The problems at each step of their reduction, and which of them are valid."""
        flats = flatten(self._parameters, given.arrays)
        single = np.repeat(np.array(given.single, bool), [flat.shape[-1] for flat in flats])
        if self._gp:
            flats = flats + [logarithm(flat) for flat in flats]
            single = np.tile(single, 2)
        values, inactive, valid = finite_values(flats, self._infinities, self._ignored)
        instance = self.bridge.instance(values, inactive, np.r_[False, single])
        valid = valid if given.wanted is None else valid & given.wanted
        return self.bridge.reducing.stages(instance), valid

    def _standard_form(self, given: Given) -> tuple[AnyArray, ...]:
        (*_, reduced), valid = self._reduced(given)
        return self.bridge.standard_form(reduced, valid)

    def problem(self, given: Given) -> FlatProblem:
        """The solver's problem for these values."""
        C, A, b, P = self._before(given)
        return self.bridge.problem(C, A, b, P, given.dtype)

    def _variable(self, output: Output, x: AnyArray, z: AnyArray) -> AnyArray:
        flat = output.matrix(z if output.dual else x)
        size = math.prod(output.shape)
        return flat[..., :size] + 1j * flat[..., size:] if output.complex_ else flat

    def results(
        self, given: Given, found: Sequence[Any], claim: AnyArray, **settings: Any
    ) -> ModelAttempt:
        """Its results are the variables and the objective.

        The check has no derivative, and is most of the code. So where a plain `jax.grad` knows the
        values, it is made on NumPy, and never compiled.
        """
        arguments, checked = (given, found, claim), None
        if is_traced(arguments):
            data, point, status = values = without_tracers(arguments)
            if all_numpy(values):
                checked = Checked(*self._results(data, point, status, None, **settings)[1:])
        return self._after(*arguments, checked, **settings)

    def _results(
        self,
        given: Given,
        found: Sequence[Any],
        claim: AnyArray,
        checked: Checked | None,
        tol: float,
        smoothed: bool,
        accept_inaccurate: bool,
    ) -> ModelAttempt:
        """The user's variables and objective. A failure's are finite, and have no derivative."""
        stages = self._reduced(given)[0]
        eps = np.finfo(given.dtype).eps
        attempt = self.bridge.answer(stages, found, claim, tol, smoothed, float(eps), checked)
        (x, z, objective), status = attempt.results, attempt.status
        solved = is_solved(status, accept_inaccurate)

        def guarded(value: AnyArray, logarithmic: bool) -> AnyArray:
            if logarithmic:
                return xp.exp(
                    where_solved(solved, value, fixed(xp.minimum(value, _LARGEST_LOGARITHM)))
                )
            # Parameters also reach the results directly, and not only through `solve`.
            return value if all_numpy(value) else where_solved(solved, value, fixed(value))

        variables = []
        for output in self.outputs:
            value = self._variable(output, x, z).reshape(status.shape + output.shape)
            variables.append(guarded(value, self._gp and not output.dual))
        objective = guarded(self._sign * objective, self._gp)
        for failure, value in _FAILURES.items():
            value = math.exp(self._sign * value) if self._gp else self._sign * value
            objective = xp.where(status == failure, value, objective)
        return attempt._replace(results=(tuple(variables), objective))

    def _cotangents(
        self, given: Given, found: Sequence[Any], cotangents: Sequence[AnyArray]
    ) -> tuple[list[AnyArray], AnyArray]:
        """Those of X and y, from those of the variables."""
        bridge, stages = self.bridge, self._reduced(given)[0]

        def weighed(X: AnyArray, y: AnyArray, S: AnyArray) -> AnyArray:
            x, z, _, _ = bridge.restore(stages, X, y, S)
            total = jnp.zeros((), y.dtype)
            for output, cotangent in zip(self.outputs, cotangents, strict=True):
                value = self._variable(output, x, z).reshape(y.shape[:-1] + output.shape)
                value = jnp.exp(value) if self._gp and not output.dual else value
                total += (value * cotangent).real.sum()
            return total

        dX, dy, dS = jax.grad(weighed, (0, 1, 2))(*bridge.flat(found))
        # S is C − Σ y_i A_i.
        return split(bridge.cones, dX), dy - bridge.form.apply(stages[-1], dS)

    def _shortfalls(self, given: Given, found: Sequence[Any]) -> list[AnyArray | None]:
        """What each parameter lacks for the solver to see its weights. None if it has none."""
        stages = self._reduced(given)[0]
        x, z, _, _ = self.bridge.restore(stages, *self.bridge.flat(found))
        _, *values = stages[0].values
        least = self._weights.least(stages[0].values, x, z)
        shortfalls, start = [], 1
        for value, parameter in zip(values, self._parameters, strict=True):
            own = np.arange(start, start := start + value.shape[-1])
            if parameter.complex_ or not np.isin(own, self._weights.places).any():
                shortfalls.append(None)
                continue
            lack = xp.maximum(least[..., own] - abs(value), 0) * xp.where(
                (value < 0) | parameter.nonpositive, -1, 1
            )
            shortfalls.append(lack.reshape(lack.shape[:-1] + parameter.shape))
        return shortfalls
