"""What counts as rounding in a constraint, and the warning for what may or may not be."""

import sys
import warnings

import numpy as np

from ..._core import PSD, AnyArray, Hermitian
from .._algebra.blocks import dimension
from .._cone_program import Constraints, Program, Sources

# Beside the data that it was computed from. Products and factorisations of matrices of moderate
# order leave about this much, and float32 has no room for as wide a margin as float64.
_SHARES = 5e-14, 2e-6
# Noise is parted from what is meant by a gap, which reaches up to this power of those shares.
# Sizes that fall step by step, as powers of a small number do, leave no gap and are meant.
_GAP = 2 / 3
# A row this far below the rest is less than one rounding would leave, so it is in units of its own.
FAINTEST = 1e-21
# Constants further than this from their coefficients may be idle bounds, and set no scale.
FAR = 1e3
# A number of so few decimal digits was typed. Rounding makes one about once in 10⁷ times.
_TYPED_DIGITS = 7
_LONGEST_NAME = 200


def noise_share(single: AnyArray) -> np.ndarray:
    return np.where(single, _SHARES[1], _SHARES[0])


def is_typed(values: np.ndarray) -> np.ndarray:
    return np.array([value == float(f"{value:.{_TYPED_DIGITS}g}") for value in values], bool)


def in_gap(size: AnyArray, whole: AnyArray, share: AnyArray) -> AnyArray:
    return (size > share * whole) & (size < share**_GAP * whole)


def matrix_rows(constraints: Constraints) -> np.ndarray:
    _, zeros, cones = constraints
    matrices = np.array([isinstance(cone, PSD | Hermitian) for cone in cones], bool)
    return np.r_[np.zeros(zeros, bool), matrices.repeat([dimension(cone) for cone in cones])]


class Coarseness:
    """For each equality whose data has only float32's digits its share of noise, and else zero."""

    def __init__(self, program: Program) -> None:
        self._h, self._is_equality = abs(program.h.matrix), program.constraints.is_equality
        self._single = program.sources.in_single

    def __call__(self, single: np.ndarray | None = None) -> np.ndarray:
        """`single` says which of the joined values are such data."""
        coarse = self._single if single is None else self._single | (self._h @ single > 0)
        return np.where(coarse & self._is_equality, noise_share(True), 0)


def among(sources: Sources, rows: np.ndarray) -> np.ndarray:
    """Which constraints have one of the marked rows, and last whether CVXPY's own do."""
    return np.isin(np.r_[: len(sources.names), -1], sources.row[rows])


def warn_of_rounding(sources: Sources, ambiguous: np.ndarray) -> None:
    """`ambiguous` is as `among` gives it."""
    if not ambiguous.any():
        return
    first = int(ambiguous.argmax())
    name = f"constraint {sources.names[first]}" if first < len(sources.names) else "model"
    name = " ".join(name.split())
    name = name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}…"
    more = f" (and {ambiguous.sum() - 1} more)" if ambiguous.sum() > 1 else ""
    message = (
        f"The {name}{more} has numbers so small that they are probably rounding noise, "
        "but jaxnt cannot tell them from tiny units, so the answer may be that of another model. "
        "If they are noise, set them to zero, as with np.where(abs(A) < 1e-12, 0, A), or leave "
        "the constraint out. If they are meant, scale the constraint or its variables to sizes "
        "near 1."
    )
    warnings.warn(message, stacklevel=_user_level())


def _user_level() -> int:
    """The first frame outside jaxnt and CVXPY, as the caller's `stacklevel`."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("jaxnt", "cvxpy"):
        frame, level = frame.f_back, level + 1
    return level
