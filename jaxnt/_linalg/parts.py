"""Real or complex numbers. XLA vectorises the latter only if their parts lie apart."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from .namespace import xp
from .vectors import complex_


class Parts(NamedTuple):
    real: Array
    imaginary: Any = None  # None if they are real

    @classmethod
    def of(cls, x: Array) -> "Parts":
        return cls(x.real, x.imag) if xp.iscomplexobj(x) else cls(x)

    def joined(self) -> Array:
        return self.real if self.imaginary is None else complex_(*self)

    def map(self, function: Callable[..., Array], *others: "Parts") -> "Parts":
        """A function that is linear over the reals."""
        return jax.tree.map(function, self, *others)

    def conjugate(self) -> "Parts":
        return self if self.imaginary is None else Parts(self.real, -self.imaginary)

    def plus(self, other: "Parts") -> "Parts":
        return self.map(xp.add, other)

    def minus(self, other: "Parts") -> "Parts":
        return self.map(xp.subtract, other)

    def times(self, other: "Parts") -> "Parts":
        (a, b), (c, d) = self, other
        return Parts(a * c) if b is None else Parts(a * c - b * d, a * d + b * c)

    def inner(self, other: "Parts") -> Array:
        """The real part of its conjugate times `other`."""
        (a, b), (c, d) = self, other
        return a * c if b is None else a * c + b * d
