"""The cone program that CVXPY makes of a model, and the interface of a reduction of it."""

import abc
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._common import AnyArray
from ..._cones import Cone, Nonnegative, Squares
from ..._sparse import CSR, Map, Values, largest, occupied, selection, sparse
from .budget import Budget
from .pencil import Pencil

# Enough of a constraint to recognise it in a message.
_LONGEST_NAME = 200


class Constraints(NamedTuple):
    """r = G x + h is zero in its first `zeros` entries, and the rest lies in `cones`.

    A `Nonnegative` block comes first. A `Squares` block comes last and is no constraint: it adds
    ½‖r‖² to the objective, and its multiplier is −r.
    """

    G: Pencil
    zeros: int
    cones: tuple[Cone, ...]

    @property
    def bounds(self) -> int:
        """How many rows are inequalities."""
        return sum(cone.size for cone in self.cones if isinstance(cone, Nonnegative))

    @property
    def squares(self) -> int:
        return sum(cone.size for cone in self.cones if isinstance(cone, Squares))

    @property
    def conic(self) -> slice:
        """The rows that are neither equalities nor squares."""
        return slice(self.zeros, self.G.rows - self.squares)

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(self.G.rows) < self.zeros

    @property
    def is_bound(self) -> np.ndarray:
        return ~self.is_equality & (np.arange(self.G.rows) < self.zeros + self.bounds)

    @property
    def is_square(self) -> np.ndarray:
        return np.arange(self.G.rows) >= self.conic.stop

    @property
    def is_simple(self) -> np.ndarray:
        """The rows that fix or bound one variable, whose slope says nothing of its units."""
        alone = (np.diff(self.G.pattern.indptr) == 1) & ~self.G.varying
        return (self.is_equality | self.is_bound) & alone


def describe(part: Any) -> str:
    """A constraint or an objective, on one line of a message."""
    try:
        return textwrap.shorten(str(part), _LONGEST_NAME, placeholder=" …")
    except TypeError:  # CVXPY cannot print an index that holds None.
        return f"{type(part).__name__} in {', '.join(leaf.name() for leaf in part.variables())}"


class Sources(NamedTuple):
    """The constraints that the user wrote. The real and imaginary parts of one count together."""

    row: np.ndarray  # the constraint that each row comes from, or −1 for CVXPY's own rows
    names: Sequence[Any]  # each gives its text by `describe`
    single: np.ndarray  # whether its data seems to come from float32, which is only a guess
    cancelled: np.ndarray  # the size of coefficients that may have cancelled in it

    @classmethod
    def unknown(cls, rows: int) -> "Sources":
        return cls(np.full(rows, -1), (), np.zeros(0, bool), np.zeros(0))

    def after(self, change: CSR) -> "Sources":
        """Those of the rows that `change` makes, each from one constraint."""
        entries = change.tocoo()
        row = largest(self.row[entries.col] + 1, entries.row, change.shape[0])
        return self._replace(row=row.astype(int) - 1)

    @property
    def by_constraint(self) -> CSR:
        """The matrix that adds up each constraint's rows."""
        return sparse(selection(self.row + 1, len(self.names) + 1).T)[1:]

    def doubt(self, ambiguous: np.ndarray) -> str:
        """What to tell the user of the constraints that the check has found `ambiguous`."""
        first, more = self.names[int(ambiguous.argmax())], int(ambiguous.sum()) - 1
        return (
            f"The constraint {describe(first)}{f' (and {more} more)' if more else ''} has rows, or "
            "differences between rows, so small that they are probably rounding errors, and the "
            "answer depends on them. If they are rounding, set them to zero or compute the data in "
            "float64. If they are meant, scale them to sizes near 1."
        )


class Program(NamedTuple):
    """Minimise ½ xᵀPx + cᵀx + d subject to `constraints`. At a solution, Px + c = Gᵀz.

    The fields `c`, `d` and `h` are maps, which give those vectors from the joined values.
    """

    P: Pencil
    c: Map
    d: Map
    h: Map
    constraints: Constraints
    sources: Sources

    @property
    def constant_h(self) -> np.ndarray:
        """h when all parameters are zero."""
        return self.h.matrix[:, [0]].toarray().ravel()

    def in_single(self, single: np.ndarray) -> np.ndarray:
        """The rows with a coefficient that reads one of the joined values that are `single`."""
        G = self.constraints.G
        return np.isin(np.arange(G.rows), G.row[single[G.parameter] & occupied(G.terms)])

    def may_be_single(self, single: np.ndarray) -> np.ndarray:
        """The equalities whose coefficients are known, or guessed, to have float32's rounding."""
        guessed = np.r_[self.sources.single, False][self.sources.row]
        return (guessed | self.in_single(single)) & self.constraints.is_equality


class Noise(NamedTuple):
    """What has been found in each problem. Rows are those before any reduction."""

    dropped: AnyArray  # the rows that count as zero
    doubtful: AnyArray  # those that are enforced, although they may be noise


class Instance(NamedTuple):
    """A batch of a program's problems, at one stage of its reduction."""

    values: Values  # all finite. A reduction may add some.
    c: AnyArray
    h: AnyArray
    inactive: AnyArray  # which bounds are infinite, whatever h says
    written: AnyArray  # h before any reduction
    single: AnyArray  # which of the joined values were given in float32
    noise: Noise | None = None  # what has been taken for rounding


class ModelPoint(NamedTuple):
    """A program's variables and multipliers, and the solver's own point in its cones."""

    x: AnyArray
    z: AnyArray
    slack: AnyArray  # for the rows `Constraints.conic`
    ray: AnyArray  # `[..., 1]`: where z is a certificate, with Gᵀz = 0 whatever the objective


class Output(NamedTuple):
    """A variable's flat value is `matrix` times x, or times z if it is `dual`."""

    matrix: Map
    dual: bool
    shape: tuple[int, ...]
    complex_: bool


class Model(NamedTuple):
    """A program, the check on its size, and how to read the user's variables from its solution."""

    program: Program
    budget: Budget
    outputs: tuple[Output, ...] = ()


class Parameter(NamedTuple):
    """All that a layer keeps of CVXPY's, whose ids mean nothing in another process."""

    name: str
    shape: tuple[int, ...]
    complex_: bool
    nonpositive: bool = False


class Description(NamedTuple):
    """All that a layer is made from."""

    parameters: tuple[Parameter, ...]
    sign: int  # −1 for a maximisation
    gp: bool  # whether the program is in the logarithms
    options: dict[str, Any]
    model: Model
    conic_model: Model | None  # with CVXPY's cones for its squares, if those have parameters


class Reduction(abc.ABC):
    """A rewriting of a cone program. Building one does all the work that no parameter affects."""

    def forward(self, instance: Instance) -> Instance:
        """The reduced problems. A reduction that rewrites the maps to c and h has nothing to do."""
        return instance

    @abc.abstractmethod
    def back(self, instance: Instance, point: ModelPoint) -> ModelPoint:
        """A point of `instance`, from one of the reduced problems."""


class Chain(Reduction):
    """Reductions that are applied one after another."""

    def __init__(self, steps: Sequence[Reduction]) -> None:
        self.steps = tuple(steps)

    def stages(self, instance: Instance) -> list[Instance]:
        """What each step is given, and last what comes out."""
        stages = [instance]
        for step in self.steps:
            stages.append(step.forward(stages[-1]))
        return stages

    def forward(self, instance: Instance) -> Instance:
        return self.stages(instance)[-1]

    def unwind(self, stages: Sequence[Instance], point: ModelPoint) -> ModelPoint:
        for step, instance in zip(self.steps[::-1], stages[-2::-1], strict=True):
            point = step.back(instance, point)
        return point

    def back(self, instance: Instance, point: ModelPoint) -> ModelPoint:
        return self.unwind(self.stages(instance), point)
