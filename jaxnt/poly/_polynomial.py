"""Polynomials whose coefficients are numbers, arrays, traced arrays or tensors."""

import functools
import numbers
import operator
import sys
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from .._api import as_array
from .._common import number, usual_promotion
from ._structure import Monomial, times

# A product of more pairs of terms takes seconds to expand, and no relaxation could hold it.
_MAX_PAIRS = 1_000_000
_MAX_DEGREE = 1_000


def is_tensor(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def whole(name: str, value: Any, least: int) -> int:
    expected = f"an integer of at least {least}"
    return int(number(name, value, expected, lambda x: x >= least and x.is_integer()))


def batch_shape(coefficients: Any) -> tuple[int, ...]:
    shapes = sorted({tuple(np.shape(c)) for c in jax.tree.leaves(coefficients)})
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        came = " and ".join(str(shape) for shape in shapes if shape)
        raise ValueError(f"batch axes must broadcast against each other, got {came}") from None


def coefficient(value: Any) -> Any:
    """Python's numbers stay so, since they take the precision of whatever they meet."""
    if is_tensor(value):
        complex_ = value.is_complex()
    elif isinstance(value, numbers.Real) and not isinstance(value, np.floating):
        return float(value)
    else:
        value = as_array("a coefficient", value)
        complex_ = value.dtype.kind == "c"
    if complex_:
        raise TypeError(f"a coefficient must be real, got {value.dtype}")
    # Integers would overflow in a power.
    exact = not value.is_floating_point() if is_tensor(value) else value.dtype.kind in "biu"
    return value * 1.0 if exact else value


def _combine(operation: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    if is_tensor(a) and isinstance(b, np.ndarray | np.generic):
        b = a.new_tensor(b)
    elif is_tensor(b) and isinstance(a, np.ndarray | np.generic):
        a = b.new_tensor(a)
    try:
        return operation(a, b)
    except (TypeError, ValueError, RuntimeError):
        # Each library has its own error for shapes that do not broadcast.
        batch_shape([a, b])
        raise


def _product(a: Any, b: Any) -> Any:
    """Most factors are a variable's own 1, which need not be traced."""
    if type(a) is float and a == 1:
        return b
    return a if type(b) is float and b == 1 else _combine(operator.mul, a, b)


@jax.tree_util.register_pytree_node_class
class Polynomial:
    """A batch of real polynomials in `n` variables, made from `variables(n)` by arithmetic.

    It is a pytree of its coefficients, whose axes are batch axes.
    """

    # NumPy then leaves `array * polynomial` to this class.
    __array_ufunc__ = None

    def __init__(self, n: int, terms: dict[Monomial, Any]) -> None:
        self.n, self.terms = n, terms

    def tree_flatten(self) -> tuple[list[Any], tuple[int, tuple[Monomial, ...]]]:
        monomials = tuple(sorted(self.terms))
        return [self.terms[monomial] for monomial in monomials], (self.n, monomials)

    @classmethod
    def tree_unflatten(cls, static: Any, coefficients: Iterable[Any]) -> "Polynomial":
        return cls(static[0], dict(zip(static[1], coefficients, strict=True)))

    @property
    def degree(self) -> int:
        return max(map(len, self.terms), default=0)

    def lift(self, other: Any) -> "Polynomial":
        """`other` as a polynomial in the same variables."""
        if not isinstance(other, Polynomial):
            return Polynomial(self.n, {(): coefficient(other)})
        if other.n != self.n:
            raise ValueError(
                f"polynomials in {self.n} and in {other.n} variables cannot be combined: "
                "take all the variables from one call of `variables`"
            )
        return other

    def _plus(self, terms: Iterable[tuple[Monomial, Any]]) -> "Polynomial":
        total = dict(self.terms)
        with usual_promotion(), np.errstate(all="ignore"):
            for monomial, c in terms:
                known = monomial in total
                total[monomial] = _combine(operator.add, total[monomial], c) if known else c
        return Polynomial(self.n, total)

    def __add__(self, other: Any) -> "Polynomial":
        return self._plus(self.lift(other).terms.items())

    def __mul__(self, other: Any) -> "Polynomial":
        left, right = self.terms.items(), self.lift(other).terms.items()
        if len(left) * len(right) > _MAX_PAIRS:
            raise ValueError(
                f"a product of {len(left):,} by {len(right):,} terms is too large to expand: "
                f"the limit is {_MAX_PAIRS:,} pairs"
            )
        products = ((times(a, b), _product(c, d)) for a, c in left for b, d in right)
        return Polynomial(self.n, {})._plus(products)

    __radd__, __rmul__ = __add__, __mul__

    def __pos__(self) -> "Polynomial":
        return self

    def __neg__(self) -> "Polynomial":
        return Polynomial(self.n, {monomial: -c for monomial, c in self.terms.items()})

    def __sub__(self, other: Any) -> "Polynomial":
        return self + -self.lift(other)

    def __rsub__(self, other: Any) -> "Polynomial":
        return -self + other

    def __truediv__(self, other: Any) -> "Polynomial":
        if isinstance(other, Polynomial):
            raise TypeError("a polynomial can be divided only by a number or an array")
        return self * (1 / coefficient(other))

    def __pow__(self, exponent: int) -> "Polynomial":
        exponent = whole("a polynomial's exponent", exponent, 0)
        if exponent * max(self.degree, 1) > _MAX_DEGREE:
            raise ValueError(
                f"the power {exponent} of a polynomial of degree {self.degree} is too large: "
                f"the limit is degree {_MAX_DEGREE:,}"
            )
        return functools.reduce(operator.mul, [self] * exponent, self.lift(1))

    def __call__(self, x: Any) -> Any:
        """The value at `x`, `[..., n]`, whose leading axes broadcast with the batch."""
        x = coefficient(x)
        if np.shape(x)[-1:] != (self.n,):
            raise ValueError(f"x must have shape [..., {self.n}], got {tuple(np.shape(x))}")
        values = (
            ((), functools.reduce(_product, (x[..., i] for i in monomial), c))
            for monomial, c in self.terms.items()
        )
        return Polynomial(0, {(): 0 * x[..., 0]})._plus(values).terms[()]

    def __repr__(self) -> str:
        return f"Polynomial({self.n} variables, degree {self.degree}, {len(self.terms)} terms)"


def variables(n: int) -> tuple[Polynomial, ...]:
    """The n variables of a problem, as polynomials. `Minimum.x` lists them in this order."""
    n = whole("the number of variables", n, 1)
    return tuple(Polynomial(n, {(i,): 1.0}) for i in range(n))
