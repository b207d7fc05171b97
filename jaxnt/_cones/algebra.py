"""What a cone must provide.

Users see a `Cone`, which only names a block. The solver sees its `Algebra`, which works on
*packed* points: real vectors whose dot product is the cone's inner product. x lies in the cone and
s in its dual. A *frame* G is a basis for each block in which their equations hold entry by entry,
so the methods, the polish and the derivative never ask which cone they have.

symmetric.py has what the self-dual cones share, and nonsymmetric.py what the others do.
"""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float

from .._common import AnyArray
from .._linalg import Kernels, Known, xp

Raw = Float[Array, "raw blocks *batch"]
Packed = Float[Array, "dim blocks *batch"]
Eigenvalues = Float[Array, "rank blocks *batch"]
PerBlock = Float[Array, "blocks *batch"]
# Something of x's and something of s's, side by side.
Pair = Float[Array, "dim blocks 2 *batch"]
PerPair = Float[Array, "blocks 2 *batch"]
# The G of each block of a group: a tree of arrays, in the form that its cone chooses.
FrameMap: TypeAlias = Any
# Where a group's constraints can be nonzero: a list of entries, or what `Algebra.cover` gave.
Support: TypeAlias = Any


class Motion(NamedTuple):
    """A point of the central path, or of its end, and its tangents. None is zero."""

    x: Array
    s: Array
    mu: Array | None
    dx: Array | None
    ds: Array | None
    dmu: Array | None


@dataclass(frozen=True)
class Coordinates:
    """How one block is stored. The defaults suit a plain vector."""

    size: int

    # The length of its code, where that of real matrices is 1.
    length: ClassVar[float] = 0.3
    # Whether a frame only multiplies each entry by a number.
    entrywise: ClassVar[bool] = False

    @property
    def raw(self) -> int:
        """How many real numbers the caller's array holds."""
        return self.size

    @property
    def dim(self) -> int:
        """How many the packed vector holds."""
        return self.size

    @property
    def family(self) -> "Coordinates":
        """Blocks of one family are stacked into one group."""
        return self

    def stacked(self, kinds: Sequence[Any]) -> "Coordinates":
        """The kind of a group whose members, in order, have these kinds of this family."""
        return self

    def flatten(self, block: AnyArray) -> AnyArray:
        """The caller's array, NumPy's or JAX's, with its own axes made into one real axis."""
        return block

    def unflatten(self, flat: AnyArray) -> AnyArray:
        return flat

    def symmetrise(self, flat: Float[Array, "*batch raw"]) -> Float[Array, "*batch raw"]:
        """The part of flattened data that counts."""
        return flat

    def pack(self, raw: Raw) -> Packed:
        return raw

    def unpack(self, x: Packed) -> Raw:
        return x

    def largest_entry(self, x: Packed) -> PerBlock:
        """The largest magnitude in the caller's array."""
        return abs(self.unpack(x)).max(0)

    def magnitudes(self, x: Packed) -> Packed:
        """For each entry, the size that an error in it is measured against. x is nonnegative."""
        return xp.broadcast_to(x.max(0), x.shape)

    def balance(self, mass: Packed, target: Packed) -> Packed:
        """Factors that move `mass` towards `target`, among those that map the cone to itself."""
        return xp.broadcast_to(ratio(target.sum(0), mass.sum(0)), mass.shape)

    def sparse_width(self, flat: np.ndarray) -> int | None:
        """A bound on a constraint's nonzero packed entries, if using it would save work."""
        return None


def ratio(target: Array, mass: Array) -> Array:
    """`target / mass`, or 1 where there is nothing to scale."""
    return xp.where(mass > 0, target / mass, 1)


class Algebra(Coordinates, abc.ABC):
    """What the solver does with a group of blocks of one cone."""

    @property
    @abc.abstractmethod
    def rank(self) -> int:
        """The number of a frame's values: eigenvalues, if the cone is symmetric."""

    @property
    def degree(self) -> int:
        """The barrier's parameter: on the central path, ⟨x, s⟩ is this many times μ."""
        return self.rank

    @property
    @abc.abstractmethod
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """For each packed entry, the two values it couples: its row and its column."""

    @property
    def diagonal(self) -> np.ndarray:
        """The packed entries that hold a frame's values."""
        row, column = self.pairs
        return row == column

    @property
    def centre(self) -> Float[np.ndarray, "dim #blocks"]:
        """The identity, packed: x = s = this is on the central path at μ = 1."""
        return self.diagonal[:, None]

    @abc.abstractmethod
    def to_frame(self, kernels: Kernels, frame: FrameMap, s: Packed) -> Packed:
        """Gᵀ s G."""

    @abc.abstractmethod
    def from_frame(self, kernels: Kernels, frame: FrameMap, x: Packed) -> Packed:
        """G x Gᵀ, the adjoint of `to_frame`."""

    @abc.abstractmethod
    def scale_frame(self, frame: FrameMap, scales: Packed) -> FrameMap:
        """The frame whose `to_frame` first multiplies by `scales`, factors such as `balance`'s."""

    @abc.abstractmethod
    def nt_frame(
        self, kernels: Kernels, x: Packed, s: Packed, accuracy: float, near: FrameMap | None
    ) -> tuple[FrameMap, Eigenvalues]:
        """G and λ with G⁻¹ x G⁻ᵀ = Gᵀ s G = diag(λ) = V. NaN unless x and s are interior.

        `near` is the G of a nearby pair, or None.
        """

    def asymmetry(self, frame: FrameMap) -> Packed | None:
        """How far minus the barrier's gradient is from V⁻¹ in an `nt_frame`, if it can differ."""
        return None

    @abc.abstractmethod
    def second_order(self, kernels: Kernels, frame: FrameMap, dx: Packed, ds: Packed) -> Packed:
        """What a step in an `nt_frame` adds to the product of x and s, beyond its linear terms."""

    @abc.abstractmethod
    def depth(self, kernels: Kernels, frame: FrameMap, pair: Pair, effort: int) -> PerPair:
        """An upper bound on the reciprocal of the longest step, for each of V^-½ (dx, ds) V^-½.

        It is tighter with an `effort` of 2 than of 1, and need not be tight far below 1.
        """

    @abc.abstractmethod
    def affine_depth(self, kernels: Kernels, frame: FrameMap, x: Packed, effort: int) -> PerBlock:
        """The larger `depth` of the pair ±x − I/2, less ½."""

    @abc.abstractmethod
    def eigen_frame(
        self, kernels: Kernels, z: Packed, near: FrameMap | None, mu: Array | None
    ) -> tuple[FrameMap, Eigenvalues]:
        """An orthogonal G in which the Jacobian of `split` at z and μ is diagonal.

        `near` is a guess at G, zeros, or None. The values are for the next three methods only.
        """

    @abc.abstractmethod
    def split(
        self, kernels: Kernels, frame: FrameMap, values: Eigenvalues, z: Packed, mu: Array | None
    ) -> Pair:
        """The x and s on the central path at μ, or at its end, with x − s = z."""

    @abc.abstractmethod
    def shares(self, values: Eigenvalues, mu: Array | None) -> tuple[Packed, Packed]:
        """α and β such that, in z's `eigen_frame`, `split` has dx = β dz and ds = −α dz.

        Off the central path they are exactly 0 and 1 for the entries that move on one side only.
        """

    @abc.abstractmethod
    def clearance(self, frame: FrameMap, values: Eigenvalues) -> PerBlock:
        """How far z is from a point where `split` has no derivative."""

    @abc.abstractmethod
    def second_derivative(self, kernels: Kernels, point: Motion, dx: Packed, ds: Packed) -> Packed:
        """The second derivative of `split`'s x, along the point's motion and along dx − ds."""

    @abc.abstractmethod
    def violation(self, kernels: Kernels, x: Pair, ignored: Array) -> PerPair:
        """How far a pair is outside the cone and its dual. Below `ignored` it may be 0.

        A symmetric cone takes any stack of points.
        """

    def cover(self, held: Bool[np.ndarray, "blocks m raw"]) -> Support | None:
        """A support for constraints with these entries, if using one would save work."""
        return None

    def sparse_to_frame(
        self, kernels: Kernels, frame: FrameMap, s: Packed, support: Support
    ) -> Packed:
        """`to_frame` for points that are zero outside `support`: a list of entries, or a cover."""
        return self.to_frame(kernels, frame, s)

    def short_gram(
        self, kernels: Kernels, frame: FrameMap, s: Packed, support: Support | None
    ) -> Known | None:
        """The inner products of a stack of points in the frame, if there is a short way."""
        return None
