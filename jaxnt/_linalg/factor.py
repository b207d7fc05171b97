"""A positive definite matrix, factored for solves."""

from typing import NamedTuple, Protocol

from jaxtyping import Array

from . import stock
from .vectors import Matrix, matvec


class Solver(Protocol):
    def solve(self, r: Array) -> Array:
        """For one right-hand side or a stack of them."""
        ...


class Triangle(NamedTuple):
    """A Cholesky factor that is too large to invert for the sake of a few solves."""

    L: Matrix

    def solve(self, r: Array) -> Array:
        return stock.substitute(self.L, r.reshape(len(r), -1, r.shape[-1])).reshape(r.shape)


class Factor(NamedTuple):
    inverse: Matrix  # of a Cholesky factor

    def solve(self, r: Array) -> Array:
        return matvec(self.inverse, matvec(self.inverse, r), transpose=True)
