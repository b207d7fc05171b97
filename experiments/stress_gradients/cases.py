"""A batch of problems with its reference gradients, and how a user would ask jaxnt for them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxnt
from jaxnt.cvxpy import Layer

from ..generators import blocks
from ..generators.blocks import Cones

Arrays = Sequence[np.ndarray]

# A gradient is wrong above this relative error, and flagged above this `derivative_residual`.
WRONG, FLAGGED = 1e-3, 1e-6
# A part of a gradient can be zero, as that in C is at a vertex. So each part's error is taken
# beside its own size plus this share of the whole gradient's.
_FLOOR = 1e-6
# The whole can be zero too. Gradients are compared in units where they are otherwise far larger.
_ZERO = 1e-9


def relative_error(found: Arrays, right: Arrays) -> np.ndarray:
    """For each problem, the worst relative error among the gradient's parts."""

    def norms(parts: Arrays) -> np.ndarray:
        return np.array([np.linalg.norm(part.reshape(len(part), -1), axis=1) for part in parts])

    errors, sizes = norms([f - r for f, r in zip(found, right, strict=True)]), norms(right)
    return (errors / (sizes + _FLOOR * np.linalg.norm(sizes, axis=0) + _ZERO)).max(0)


def _pull_back(solve: Callable[..., Any], data: Sequence[Any], weights: Any) -> tuple[Any, Any]:
    """The solution, and the gradient of Re⟨weights, outputs⟩. JAX conjugates complex ones.

    Under `vmap`, a gradient that is missing is NaN, and raises no error.
    """
    _, pull, solution = jax.vjp(solve, *data, has_aux=True)
    gradients = jax.vmap(pull)(jax.tree.map(lambda w: np.conj(w)[None], weights))
    return jax.device_get(solution), jax.tree.map(lambda g: np.conj(np.asarray(g)[0]), gradients)


def _in_precision(arrays: Arrays, real: type) -> Arrays:
    return [x.astype(np.result_type(real, 1j) if np.iscomplexobj(x) else real) for x in arrays]


@dataclass(frozen=True)
class ThroughSolve:
    """The data is flat C, A, b and perhaps μ, and the weights are those of flat X and of y."""

    cones: Cones

    def _blocks(self, flat: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(blocks.unflatten(self.cones, flat))

    def gradients(self, data: Arrays, weights: Arrays) -> tuple[Any, Arrays]:
        c, a, *rest = data
        C, A, cotangents = self._blocks(c), self._blocks(a), (self._blocks(weights[0]), weights[1])

        def solve(C: Any, A: Any, b: Any, mu: Any = None) -> Any:
            found = jaxnt.solve(C, A, b, self.cones, smoothing=mu)
            return (found.X, found.y), found

        if a.ndim == 2:  # Shared constraints are constants of the model.
            found, (dC,) = _pull_back(lambda C: solve(C, A, *rest), [C], cotangents)
            return found, [blocks.flatten(self.cones, dC)]
        found, (dC, dA, *others) = _pull_back(solve, [C, A, *rest], cotangents)
        return found, [blocks.flatten(self.cones, dC), blocks.flatten(self.cones, dA), *others]

    def residual(self, found: Any, data: Arrays, weights: Arrays) -> Any:
        c, a, b, *mu = data
        C, A, dC = map(self._blocks, (c, a, weights[0]))
        return jaxnt.derivative_residual(
            found, C, A, b, self.cones, smoothing=mu[0] if mu else None, dC=dC, db=weights[1]
        )


@dataclass(frozen=True)
class ThroughLMI:
    """The data is flat F0 and F, c and P, and the weights are those of x."""

    cones: Cones

    def _arguments(self, data: Arrays) -> list[Any]:
        f0, f, c, P = data
        return [c, blocks.unflatten(self.cones, f0), blocks.unflatten(self.cones, f), P]

    def gradients(self, data: Arrays, weights: Arrays) -> tuple[Any, Arrays]:
        def solve(c: Any, F0: Any, F: Any, P: Any) -> Any:
            found = jaxnt.solve_lmi(c, F0, F, self.cones, P=P)
            return found.x, found

        found, (dc, dF0, dF, dP) = _pull_back(solve, self._arguments(data), weights[0])
        return found, [blocks.flatten(self.cones, dF0), blocks.flatten(self.cones, dF), dc, dP]

    def residual(self, found: Any, data: Arrays, weights: Arrays) -> Any:
        c, F0, F, P = self._arguments(data)
        return jaxnt.derivative_residual(found, c, F0, F, self.cones, P=P, db=weights[0])


@dataclass(frozen=True)
class ThroughLayer:
    """The data is the parameters, and the weights are those of the variable or the objective."""

    layer: Layer
    objective: bool = False

    def gradients(self, data: Arrays, weights: Arrays) -> tuple[Any, Arrays]:
        def solve(*values: Any) -> Any:
            found = self.layer.solve(*values)
            return found.objective if self.objective else found.variables[0], found

        return _pull_back(solve, data, weights[0])

    def residual(self, found: Any, data: Arrays, weights: Arrays) -> Any:
        if self.objective:  # Its derivative needs no linear system.
            return np.zeros(len(found.status))
        return self.layer.derivative_residual(*data, cotangents=weights)


class Case(NamedTuple):
    """Problems, and the gradient in their data of the sum of `weights` times the outputs."""

    way: ThroughSolve | ThroughLMI | ThroughLayer
    data: Arrays
    weights: Arrays
    reference: Arrays
    has_derivative: np.ndarray  # by the reference alone
    # From gradients in the data to those that the reference holds: free of units, so that every
    # entry counts, and only along changes that keep redundant rows consistent.
    compared: Callable[[Arrays], Arrays] = list
    # The largest entry of a gradient that stands in for one that does not exist, if any may not.
    bound: float | None = None

    def gradients(self) -> tuple[Any, Arrays]:
        """jaxnt's solution, and its gradient in the terms of the reference."""
        found, gradients = self.way.gradients(self.data, self.weights)
        return found, self.compared(_in_precision(gradients, np.float64))

    def in_float32(self, keeps_reference: bool = False) -> "Case":
        """The rounded data. Its reference is jaxnt's gradient for the same numbers in float64."""
        data, weights = (_in_precision(x, np.float32) for x in (self.data, self.weights))
        if keeps_reference:
            return self._replace(data=data, weights=weights)
        wide = self._replace(
            data=_in_precision(data, np.float64), weights=_in_precision(weights, np.float64)
        )
        found, reference = wide.gradients()
        determined = np.asarray(self.way.residual(found, wide.data, wide.weights)) <= FLAGGED
        determined = determined & self.has_derivative & (found.status == jaxnt.Status.OPTIMAL)
        return self._replace(
            data=data, weights=weights, reference=reference, has_derivative=determined
        )
