"""What is counted: a batch of a family or of a CVXPY model, and how its answers are checked."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

import jaxnt
from jaxnt.cvxpy import Layer

from ...generators import families
from ..benchmark_models import models


class Subject(NamedTuple):
    solve: Callable[..., tuple[Any, Any]]  # gives what is differentiated, and the whole answer
    arguments: list[np.ndarray]
    cotangent: np.ndarray
    error: Callable[[Any], float]  # the worst in an answer


def family(name: str, rng: Generator, batch: int) -> Subject:
    C, A, b = families.family(name)(rng, batch)

    def solve(C: Any, b: Any) -> tuple[Any, jaxnt.Solution]:
        solution = jaxnt.solve(C, A, b)
        return solution.X, solution

    def error(found: jaxnt.Solution) -> float:
        return float(families.dimacs_error(C, A, b, found.X, found.y, found.S).max())

    return Subject(solve, [C, b], families.symmetric(rng.normal(size=C.shape)), error)


def model(name: str, rng: Generator, batch: int) -> Subject:
    """Its optimal values are compared with those of the CPU's plan."""
    built = models.build(name)
    layer, values = Layer(*built[:3]), built.draw(rng, batch)
    with jaxnt.execution("numpy"):
        expected = layer.solve(*values)

    def solve(*values: Any) -> tuple[Any, tuple[Any, Any]]:
        found = layer.solve(*values)
        return found.variables[0], (found.objective, found.status)

    def error(found: tuple[Any, Any]) -> float:
        optima, status = found
        differences = abs(optima - expected.objective) / (1 + abs(expected.objective))
        return float(np.where(status == jaxnt.Status.OPTIMAL, differences, np.inf).max())

    variable = expected.variables[0]
    return Subject(solve, values, rng.normal(size=variable.shape).astype(variable.dtype), error)
