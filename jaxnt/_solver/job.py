"""What the jobs that solve and differentiate a tile have in common, and the one that bounds it."""

import dataclasses
import enum
import functools
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from .._common import EPS, AnyArray
from .._cones import Group, RealMatrices, Space
from .._kkt import Data, Storage, Structure
from .._linalg import AnyMatrix, Kernels, Mask, materialise, select, sums, xp, zeroed
from .._methods import FullStepMethod
from .._presolve import Bounds, Presolved, Presolver, ReducedConstraints, Sides
from .._runtime import Effort, Field, Job, Operands, Results
from .._settings import FALLBACK, FIRST_PASS, SPARSE_FALLBACK, Settings

# Presolve squares the constraints. One that overflowed or vanished there would be lost.
# For the same reason, a larger bound counts as infinite.
_LARGEST = 1e140
# The code that using known zeros adds.
_SPARSE_LENGTH = 0.7
# A dense factorisation takes about m²(dim + m) operations. Up to the first number that is a
# millisecond, and the fallback is dense at once. Beyond the second, a solve would take minutes.
_BRIEF_WORK, _LONG_WORK = 2**23, 2**33


class Reason(enum.Enum):
    """Why the first pass leaves a problem to the fallback, in the words of the log."""

    UNSOLVED = "no conclusive status"
    UNPOLISHED = "not polished to the last digits"
    CERTIFICATE = "a certificate to sharpen or confirm"
    NOISE = "float32's rounding may have decided"
    LARGE_TERMS = "rows hold only to the rounding of huge terms"
    FAR_BOUNDS = "far bounds"
    SCALED_ROWS = "badly scaled inequalities"
    NO_INTERIOR = "perhaps no interior point"
    ILL_CONDITIONED = "an ill-conditioned linear system"


def as_flags(reasons: Mapping[Reason, Mask]) -> Int[Array, " tile"]:
    """A bit for each `Reason` that holds, as `Job.flags` gives them."""
    bits = (xp.where(mask, 1 << list(Reason).index(reason), 0) for reason, mask in reasons.items())
    return functools.reduce(operator.or_, bits).astype(np.int32)


class Prepared(NamedTuple):
    """What a job makes of A alone. Problems that share A share this too."""

    space: Space
    A: AnyMatrix  # [dim, m, #tile]
    finite: Mask
    reduction: ReducedConstraints | None  # None without `Settings.shares_presolve`


def representable(x: Array, eps: float) -> Array:
    """Which entries stay finite in the caller's precision, whose rounding unit is `eps`."""
    return abs(x) <= xp.where(eps > EPS, float(np.finfo(np.float32).max), np.finfo(np.float64).max)


def finite_part(x: Array) -> tuple[Array, Mask]:
    """`x`, zeroed for each problem with a NaN or an infinity; and which have none."""
    finite = xp.isfinite(x).all(tuple(range(x.ndim - 1)))
    return xp.where(finite, x, 0), finite


@dataclass(frozen=True)
class _Prepare:
    groups: tuple[Group, ...]
    storage: Storage
    reduce: bool
    structured: bool
    fills_in: bool  # whether the job may mix A's entries, so that none is known to be zero

    @property
    def structure(self) -> Structure | None:
        return self.storage.structure(self.groups) if self.structured else None

    def reduced(self, space: Space, A: AnyMatrix, eps: Any) -> ReducedConstraints:
        structure = self.structure
        held = self.storage.held if structure is None and not self.fills_in else None
        return ReducedConstraints.build(space, A, eps, held, structure)

    def __call__(self, kernels: Kernels, A: Float[Array, "m width tile"], eps: float) -> Prepared:
        structure = self.structure
        uniform = tuple(tie.part.group for tie in structure.ties) if structure else ()
        groups = tuple(Group(*group[:2]) for group in self.groups) if self.fills_in else self.groups
        space = Space(groups, kernels, uniform)
        space = space.kept if structure else space
        packed = self.storage.packed(space, A, structure and structure.places)
        sizes = sums(abs(packed))
        finite = ((sizes == 0) | ((sizes > 1 / _LARGEST) & (sizes < _LARGEST))).all(0)
        A = materialise(zeroed(packed, ~finite))
        return Prepared(space, A, finite, self.reduced(space, A, eps) if self.reduce else None)


@dataclass(frozen=True)
class ProblemJob(Job[Operands, Results]):
    """A job whose first operands are A, C and b, flattened.

    It runs as a first pass, whose results have a flag for each `Reason` to do a problem again. The
    fallback is the same job with other `settings`.
    """

    groups: tuple[Group, ...]
    storage: Storage
    settings: Settings = dataclasses.field(default=FIRST_PASS, kw_only=True)
    eps: float = dataclasses.field(default=EPS, kw_only=True)
    # Whether the caller's own problem is the dual one, in y and S.
    is_lmi: bool = dataclasses.field(default=False, kw_only=True)

    @property
    def scalars(self) -> tuple[str, ...]:
        return "eps", "is_lmi"

    @property
    def raw(self) -> int:
        """How many numbers a flattened C holds."""
        return sum(group.kind.raw * group.blocks for group in self.groups)

    def sizes(self, m: int) -> tuple[int, int]:
        conic = Space(self.groups).conic
        largest = max(group.algebra.rank for group in conic.groups)
        whole = (m + 1) * (Space(self.groups).dim + m)
        if structure := self.prepare.structure:
            # A dense A counts if each problem has its own.
            once = structure.shared and self.settings.shares_presolve
            is_dense = structure.places is None
            return largest, structure.numbers + whole * (is_dense and not once)
        return largest, whole

    @property
    def matrices(self) -> int:
        # The termination check takes X and S together.
        blocks = (g.blocks for g in self.groups if isinstance(g.kind, RealMatrices))
        return 2 * max(blocks, default=0)

    @property
    def structured(self) -> bool:
        """Whether it may use known zeros."""
        return self.settings.sparse

    @property
    def finds_faces(self) -> bool:
        """Whether it does facial reduction, which needs dense factors."""
        return self.settings == FALLBACK and self.matrices > 0

    @property
    def prepare(self) -> _Prepare:
        reduce = self.settings.shares_presolve
        return _Prepare(self.groups, self.storage, reduce, self.structured, self.finds_faces)

    @property
    def is_fallback(self) -> bool:
        return self.settings != FIRST_PASS

    @property
    def fallback(self) -> Self | None:
        """The dense fallback. Where that is dear the sparse one comes first, or stands alone."""
        settings = None if self.settings == FALLBACK else FALLBACK
        if structure := self.prepare.structure:
            dim, m = structure.pattern.shape
            if not self.is_fallback and m * m * (dim + m) > _BRIEF_WORK:
                settings = SPARSE_FALLBACK
            elif structure.levels and m * m * (dim + m) > _LONG_WORK:
                settings = None
        return settings and dataclasses.replace(self, settings=settings)

    @property
    def referring(self) -> int:
        return 1 if self.is_fallback else -1

    def referred(self, mask: Mask) -> Int[Array, " tile"]:
        """A fallback's flag for the problems that it leaves to the dense one, if there is one."""
        return (mask & (self.fallback is not None)).astype(np.int32)

    @property
    def flag_names(self) -> tuple[str, ...]:
        return ("factor densely",) if self.is_fallback else tuple(x.value for x in Reason)

    @property
    def presolver(self) -> Presolver:
        """For a fallback, which presolves each problem by itself."""
        return Presolver(self.settings, self.prepare.reduced)

    def _effort(self, length: float, steps: float) -> Effort:
        """Given the `Effort` of a first pass on one real matrix."""
        cones = sum(group.kind.length for group in self.groups)
        length = length * self.settings.relative_length
        steps = steps * self.settings.relative_steps
        is_sparse = self.prepare.structure is not None
        return Effort(length * ((1 + cones) / 2 + _SPARSE_LENGTH * is_sparse), steps)

    def describe(self, operands: Sequence[AnyArray]) -> str:
        kinds = ((type(kind).__name__, kind.size, blocks) for kind, blocks, *_ in self.groups)
        blocks = ", ".join(f"{count} × {name}({size})" for name, size, count in kinds)
        A, m = operands[0], self.constraint_count(operands)
        owner = "shared" if math.prod(A.shape[:-2]) == 1 else "own"
        return f"the {self.noun}'s {self.settings.name} for {blocks} with {m} {owner} constraints"

    @property
    def can_have_bounds(self) -> bool:
        """A bound is a block of its own, beside at least one more."""
        space = Space(self.groups)
        return space.blocks > 1 or bool(space.half_lines.any())


def packed_data(prepared: Prepared, C: Array, b: Array) -> tuple[Data, Mask]:
    """The packed problems, and which of them are finite."""
    (C, finite_C), (b, finite_b) = finite_part(C), finite_part(b)
    valid = prepared.finite & finite_C & finite_b
    return Data(prepared.space, prepared.space.pack(C), prepared.A, b), valid


def bounded_data(prepared: Prepared, C: Array, b: Array) -> tuple[Bounds, Mask]:
    """The packed problems with their bounds, and which are finite but for infinite bounds."""
    infinite = Sides(prepared.space.pack(1.0 * (abs(C) > _LARGEST)) != 0, abs(b) > _LARGEST)
    C, b = (xp.where(abs(v) > _LARGEST, xp.sign(v), v) for v in (C, b))
    data, valid = packed_data(prepared, C, b)
    bounds = Bounds.find(data, infinite)
    no_bound = Sides(*(v & ~bound for v, bound in zip(infinite, bounds.infinite, strict=True)))
    return bounds, valid & ~no_bound.any()


def bounded_or_huge_data(prepared: Prepared, C: Array, b: Array) -> tuple[Bounds, Mask]:
    """As `bounded_data`, but a finite problem whose other data is as huge has no bounds."""
    bounds, valid = bounded_data(prepared, C, b)
    data, finite = packed_data(prepared, C, b)
    C, b = select(valid, (bounds.data.C, bounds.data.b), (data.C, data.b))
    distances = Sides(*(xp.where(valid, v, 0) for v in bounds.distances))
    return bounds._replace(data=data._replace(C=C, b=b), distances=distances), valid | finite


class BoundOperands(NamedTuple):
    A: Field
    C: Field
    b: Field


class Bound(NamedTuple):
    iterations: Field


@dataclass(frozen=True)
class BoundJob(ProblemJob[BoundOperands, Bound]):
    """The most iterations that a full-step method can take."""

    noun = "bound"

    method: FullStepMethod
    tol: float

    @property
    def ranks(self) -> BoundOperands:
        return BoundOperands(A=2, C=1, b=1)

    @property
    def structured(self) -> bool:
        return False

    @property
    def fallback(self) -> None:
        return None

    def results(self, m: int, dtype: DTypeLike) -> Bound:
        return Bound(jax.ShapeDtypeStruct((), np.int32))

    def run(self, prepared: Prepared, operands: BoundOperands) -> Bound:
        data, _ = packed_data(prepared, operands.C, operands.b)
        assert prepared.reduction is not None
        presolved = Presolved.build(
            prepared.reduction, data.C, data.b, self.eps, self.settings, self.method.scale
        )
        return Bound(self.method._bound(presolved.problem, self.tol))
