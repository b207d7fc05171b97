"""A cone as users see it: the name of a block."""

import abc
import numbers

import equinox as eqx

from .algebra import Coordinates


class Cone(eqx.Module):
    """One block of the variable. It holds no arrays, so it passes through `jax.jit` as is.

    This base class is for type annotations, and not for subclassing.
    """

    size: int = eqx.field(static=True)

    def __init__(self, size: int) -> None:
        name = type(self).__name__
        if isinstance(size, bool) or not isinstance(size, numbers.Integral):
            raise TypeError(f"{name}: size must be an integer, got {size!r}")
        if size < 1:
            raise ValueError(f"{name}: size must be at least 1, got {size}")
        self.size = int(size)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of this block in C, X and S, without batch axes."""
        return (self.size,)

    @abc.abstractmethod
    def _storage(self) -> tuple[Coordinates, int]:
        """The kind of piece that this block is made of, and how many pieces it has."""

    def _dual(self) -> "Cone":
        return self

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.size})"


def dual_cone(cone: Cone) -> Cone:
    """The block whose S lies in `cone`, as the slack of an LMI does, and whose X in its dual.

    A `Free` block is left as it is: in an LMI it stands for an equation.
    """
    return cone._dual()


class Free(Cone):
    """A vector of `size` unconstrained numbers. Its block of S is zero."""

    def _storage(self) -> tuple[Coordinates, int]:
        return Coordinates(1), self.size
