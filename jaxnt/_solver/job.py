"""What the jobs that solve, differentiate and bound a tile of problems have in common."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Float

from .._common import EPS, AnyArray
from .._cones import Group, RealMatrices, Space
from .._kkt import Data, Storage, Structure
from .._linalg import AnyMatrix, Kernels, Mask, entrywise, materialise, select, sums, xp
from .._presolve import Bounds, ReducedConstraints, Sides
from .._runtime import Effort, Job, Operands, Results

# Presolve squares the constraints. One that overflowed or vanished there would be lost.
# For the same reason, a larger bound counts as infinite.
_LARGEST = 1e140
# A careful pass has this many times the code of a quick one, and takes this many times the steps.
_CAREFUL_LENGTH, _CAREFUL_TRIPS = 1.5, 2
# The code that using known zeros adds.
_SPARSE_LENGTH = 0.7


class Prepared(NamedTuple):
    space: Space
    A: AnyMatrix  # [dim, m, #tile]
    finite: Mask
    reduction: (
        ReducedConstraints | None
    )  # None in a careful job, which changes A before it reduces it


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

    @property
    def structure(self) -> Structure | None:
        return self.storage.structure(self.groups) if self.structured else None

    def __call__(self, kernels: Kernels, A: Float[Array, "m width tile"], eps: float) -> Prepared:
        structure = self.structure
        uniform = tuple(tie.part.group for tie in structure.ties) if structure else ()
        space = Space(self.groups, kernels, uniform)
        packed = self.storage.packed(space, A, structure and structure.places)
        sizes = sums(abs(packed))
        finite = ((sizes == 0) | ((sizes > 1 / _LARGEST) & (sizes < _LARGEST))).all(0)
        A = materialise(entrywise(lambda x: xp.where(finite, x, 0), packed))
        held = self.storage.held
        reduction = (
            ReducedConstraints.build(space, A, eps, held, structure) if self.reduce else None
        )
        return Prepared(space, A, finite, reduction)


@dataclass(frozen=True)
class ProblemJob(Job[Operands, Results]):
    """A job whose first operands are A, C and b, flattened.

    It runs as a quick pass, which has no fallback and says which problems it has not finished.
    Those are done again by the same job made `careful`, which may cost ten times as much.
    """

    noun: ClassVar[str]  # what the log calls it

    groups: tuple[Group, ...]
    storage: Storage
    careful: bool = dataclasses.field(default=False, kw_only=True)
    eps: float = dataclasses.field(default=EPS, kw_only=True)

    @property
    def settings(self) -> tuple[str, ...]:
        return ("eps",)

    @property
    def raw(self) -> int:
        """How many numbers a flattened C holds."""
        return sum(group.kind.raw * group.blocks for group in self.groups)

    def sizes(self, m: int) -> tuple[int, int]:
        conic = Space(self.groups).conic
        largest = max(group.algebra.rank for group in conic.groups)
        whole = (m + 1) * (Space(self.groups).dim + m)
        if structure := self.prepare.structure:
            # Presolve is dense, which counts only if each problem has its own A.
            return largest, structure.numbers + (0 if self.storage.shared else whole)
        return largest, whole

    @property
    def matrices(self) -> int:
        # The termination check takes X and S together.
        blocks = (g.blocks for g in self.groups if isinstance(g.kind, RealMatrices))
        return 2 * max(blocks, default=0)

    @property
    def gathers(self) -> bool:
        return self.prepare.structure is not None

    @property
    def structured(self) -> bool:
        """Whether it may use known zeros. A pass that falls back on QR needs dense constraints."""
        return not self.careful

    @property
    def prepare(self) -> _Prepare:
        return _Prepare(self.groups, self.storage, not self.careful, self.structured)

    @property
    def uneven(self) -> bool:
        return self.careful

    def _effort(self, length: float, trips: float) -> Effort:
        """Given the `Effort` of a quick pass on one real matrix."""
        cones = sum(group.kind.length for group in self.groups)
        length, trips = (
            (length * _CAREFUL_LENGTH, trips * _CAREFUL_TRIPS) if self.careful else (length, trips)
        )
        return Effort(length * ((1 + cones) / 2 + _SPARSE_LENGTH * self.gathers), trips)

    def describe(self, operands: Sequence[AnyArray]) -> str:
        (A, *_), pass_ = operands, "careful" if self.careful else "quick"
        kinds = ((type(kind).__name__, kind.size, blocks) for kind, blocks, *_ in self.groups)
        blocks = ", ".join(f"{count} × {name}({size})" for name, size, count in kinds)
        m, owner = (
            self.constraint_count(operands),
            "shared" if math.prod(A.shape[:-2]) == 1 else "own",
        )
        return f"the {self.noun}'s {pass_} pass for {blocks} with {m} {owner} constraints"

    def made_careful(self) -> Self:
        return dataclasses.replace(self, careful=True)

    @property
    def can_have_bounds(self) -> bool:
        """A bound is a block of its own, beside at least one more."""
        space = Space(self.groups)
        return space.blocks > 1 or bool(space.half_lines.any())

    @staticmethod
    def data(constraints: Prepared, C: Array, b: Array) -> tuple[Data, Mask]:
        """The packed problems, and which of them are finite."""
        (C, finite_C), (b, finite_b) = finite_part(C), finite_part(b)
        valid = constraints.finite & finite_C & finite_b
        return Data(constraints.space, constraints.space.pack(C), constraints.A, b), valid

    def bounds(self, constraints: Prepared, C: Array, b: Array) -> tuple[Bounds, Mask]:
        """The packed problems with their bounds, and which are finite but for infinite bounds."""
        infinite = Sides(constraints.space.pack(1.0 * (abs(C) > _LARGEST)) != 0, abs(b) > _LARGEST)
        C, b = (xp.where(abs(v) > _LARGEST, xp.sign(v), v) for v in (C, b))
        data, valid = self.data(constraints, C, b)
        bounds = Bounds.find(data, infinite)
        others = Sides(*(v & ~bound for v, bound in zip(infinite, bounds.infinite, strict=True)))
        return bounds, valid & ~others.any()

    def any_bounds(self, constraints: Prepared, C: Array, b: Array) -> tuple[Bounds, Mask]:
        """As `bounds`, but a finite problem whose other data is as huge is taken to have none."""
        (bounds, valid), (data, finite) = (
            self.bounds(constraints, C, b),
            self.data(constraints, C, b),
        )
        own, plain = (bounds.data.C, bounds.data.b), (data.C, data.b)
        C, b = select(valid, own, plain)
        distances = Sides(*(xp.where(valid, v, 0) for v in bounds.distances))
        return bounds._replace(data=data._replace(C=C, b=b), distances=distances), valid | finite
