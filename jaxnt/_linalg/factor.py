"""A positive definite matrix, factored for solves."""

from typing import NamedTuple, Protocol

from jaxtyping import Array

from . import stock
from .control import settle
from .namespace import xp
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
    """The inverse of a Cholesky factor L, or those of its two diagonal blocks."""

    inverse: Matrix
    coupling: Matrix | None = None  # the transpose of L's block below `inverse`
    rest: "Factor | None" = None

    def solve(self, r: Array) -> Array:
        half = matvec(self.inverse, r[: len(self.inverse)])
        if self.coupling is None or self.rest is None:
            return matvec(self.inverse, half, transpose=True)
        tail = self.rest.solve(settle(r[len(half) :] - matvec(self.coupling, half, transpose=True)))
        head = matvec(self.inverse, settle(half - matvec(self.coupling, tail)), transpose=True)
        return xp.concatenate([head, tail])
