"""Elementwise operations that take several instructions: complex numbers, exp and log."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from . import instructions
from .instructions import Register, type_name
from .values import DoesNotFit

_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
# log 2 in two parts. The first ends in so many zeros that its product with an exponent is exact.
_LOG_2 = float.fromhex("0x1.62e42feep-1"), float.fromhex("0x1.a39ef35793c76p-33")
# Beyond this, exp is zero or infinite.
_LARGEST_EXPONENT = 750.0
# The first term that these series leave out is below float64's rounding.
_EXP_SERIES = [1 / math.factorial(k) for k in range(1, 14)]
_ATANH_SERIES = [1 / k for k in range(1, 23, 2)]


class Complex(NamedTuple):
    real: Register
    imaginary: Register


Number: TypeAlias = Register | Complex


def parts(x: Number) -> tuple[Register, ...]:
    return x if isinstance(x, Complex) else (x,)


def of_parts(*registers: Register) -> Number:
    return Complex(*registers) if len(registers) == 2 else registers[0]


def partwise(function: Callable[..., Register], *numbers: Number) -> Number:
    return of_parts(*map(function, *map(parts, numbers)))


def part_types(dtype: np.dtype) -> list[str]:
    return [type_name(np.finfo(dtype).dtype)] * 2 if dtype.kind == "c" else [type_name(dtype)]


def select(test: Register, chosen: Number, otherwise: Number) -> Number:
    return partwise(lambda x, y: x.where(test, y), chosen, otherwise)


def times_plus(x: Number, y: Number, term: Number) -> Number:
    if isinstance(x, Register) and isinstance(y, Register) and isinstance(term, Register):
        return x.times_plus(y, term)
    (a, b), (c, d), (real, imaginary) = map(parts, (x, y, term))
    return Complex(
        (-b).times_plus(d, a.times_plus(c, real)), b.times_plus(c, a.times_plus(d, imaginary))
    )


def _series(x: Register, coefficients: list[float]) -> Register:
    *others, last = coefficients
    return functools.reduce(lambda s, c: s.times_plus(x, c), reversed(others), x.like(last))


def _extreme(name: str, x: Register, y: Register) -> Register:
    """PTX's own maximum and minimum drop a NaN."""
    found = x.code.write(f"{name}.{x.type}", x.type, x, y)
    if x.type[0] != "f":
        return found
    return found.where(x.code.write(f"setp.num.{x.type}", "pred", x, y), math.nan)


_maximum, _minimum = functools.partial(_extreme, "max"), functools.partial(_extreme, "min")


def _exponential(x: Register) -> tuple[Register, Register]:
    """eˣ and eˣ − 1, from x = k log 2 + r with |r| ≤ ½ log 2."""
    x = _minimum(_maximum(x, x.like(-_LARGEST_EXPONENT)), x.like(_LARGEST_EXPONENT))
    k = x.code.apply("floor", x.times_plus(1 / math.log(2), 0.5))
    r = k.times_plus(-_LOG_2[1], k.times_plus(-_LOG_2[0], x))
    growth = r * _series(r, _EXP_SERIES)
    # 2ᵏ may be out of range where the result is not, so it comes as two factors.
    whole, result = k.to("s64"), growth + 1
    for exponent in (whole >> 1, whole - (whole >> 1)):
        result = result * ((exponent + _EXPONENT_BIAS) << _MANTISSA_BITS).bits_as("f64")
    return result, growth.where(k.equals(0), result - 1)


def _log(x: Register) -> Register:
    """From x = 2ᵏ m with √½ ≤ m < √2, and log m = 2 atanh((m − 1)/(m + 1))."""
    is_subnormal = x < float(np.finfo(np.float64).tiny)
    bits = (x * 2.0**_MANTISSA_BITS).where(is_subnormal, x).bits_as("s64")
    whole = (bits - int(np.sqrt(0.5).view(np.int64))) >> _MANTISSA_BITS
    m = (bits - (whole << _MANTISSA_BITS)).bits_as("f64")
    k = whole.to("f64") - x.like(_MANTISSA_BITS).where(is_subnormal, 0)
    s = (m - 1) / (m + 1)
    small = k.times_plus(_LOG_2[1], 2 * s * _series(s * s, _ATANH_SERIES))
    result = k.times_plus(_LOG_2[0], small).where(x < math.inf, x)
    return result.where(x > 0, x.like(-math.inf).where(x.equals(0), math.nan))


def _log1p(x: Register) -> Register:
    """The rounding of 1 + x cancels in this quotient."""
    rounded = x + 1
    return x.where(rounded.equals(1) | x.equals(math.inf), _log(rounded) * (x / (rounded - 1)))


def _power(x: Register, y: Register) -> Register:
    """For x ≥ 0."""
    return x.like(1).where(y.equals(0), _exponential(y * _log(x))[0])


def _in_float64(function: Callable[..., Register]) -> Callable[..., Register]:
    return lambda *x: function(*(each.to("f64") for each in x)).to(x[0].type)


def _sqrt(x: Register) -> Register:
    return x.code.apply("sqrt", x)


def _reciprocal_root(x: Register) -> Register:
    return x.code.write("rsqrt.approx.ftz.f32", "f32", x) if x.type == "f32" else 1 / _sqrt(x)


def _modulus(z: Complex) -> Register:
    """Scaled by the larger part, so that no square overflows or vanishes."""
    larger = _maximum(abs(z.real), abs(z.imaginary))
    ratio = _minimum(abs(z.real), abs(z.imaginary)) / larger
    is_ordinary = (larger > 0) & (larger < math.inf)
    return (larger * _sqrt(ratio.times_plus(ratio, 1))).where(is_ordinary, larger)


def _product(x: Complex, y: Complex) -> Complex:
    (a, b), (c, d) = x, y
    return Complex(a.times_plus(c, -(b * d)), a.times_plus(d, b * c))


def _quotient(x: Complex, y: Complex) -> Number:
    size = _modulus(y)
    turned = _product(x, Complex(y.real / size, -y.imaginary / size))
    return partwise(lambda part: part / size, turned)


_REAL: dict[str, Callable[..., Number]] = {
    "max": _maximum,
    "min": _minimum,
    "square": lambda x: x * x,
    "rsqrt": _reciprocal_root,
    "is_finite": lambda x: abs(x) < math.inf,
    "sign": lambda x: x.like(1).where(x > 0, x.like(-1).where(x < 0, x)),
    "exp": _in_float64(lambda x: _exponential(x)[0]),
    "expm1": _in_float64(lambda x: _exponential(x)[1]),
    "log": _in_float64(_log),
    "log1p": _in_float64(_log1p),
    "pow": _in_float64(_power),
    "complex": Complex,
    "conj": lambda x: Complex(x, x.like(0)),
}
_COMPLEX: dict[str, Callable[..., Number]] = {
    "real": lambda z: z.real,
    "imag": lambda z: z.imaginary,
    "conj": lambda z: Complex(z.real, -z.imaginary),
    "neg": lambda z: Complex(-z.real, -z.imaginary),
    "add": functools.partial(partwise, lambda x, y: x + y),
    "sub": functools.partial(partwise, lambda x, y: x - y),
    "mul": _product,
    "div": _quotient,
    "abs": _modulus,
    "eq": lambda x, y: x.real.equals(y.real) & x.imaginary.equals(y.imaginary),
    "ne": lambda x, y: x.real.differs(y.real) | x.imaginary.differs(y.imaginary),
}
_ON_TYPES = ("select_n", "convert_element_type", "bitcast_convert_type")
OPERATIONS = {*instructions.NAMES, *_REAL, *_COMPLEX, *_ON_TYPES}


def apply(name: str, dtype: np.dtype, *arguments: Any) -> Number:
    """One of `OPERATIONS`, whose result has this dtype."""
    first = arguments[0]
    if name == "select_n":
        _, otherwise, chosen = arguments
        return select(first.to("pred"), chosen, otherwise)
    if name == "convert_element_type":
        types = part_types(dtype)
        given = parts(first) if len(parts(first)) >= len(types) else (first, first.like(0))
        return of_parts(*map(Register.to, given, types))
    if name == "bitcast_convert_type":
        return first.bits_as(type_name(dtype))
    if not isinstance(first, Complex):
        return _REAL[name](*arguments) if name in _REAL else first.code.apply(name, *arguments)
    if name not in _COMPLEX:
        raise DoesNotFit(f"it needs the operation {name} on complex numbers")
    return _COMPLEX[name](*arguments)
