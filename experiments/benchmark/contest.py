"""One row of the benchmark: a batch of problems, and how jaxnt and its peers are run on it."""

import abc
import functools
import inspect
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxnt import Status

from .. import harness

TOLERANCE = 1e-8


class Work(NamedTuple):
    problems: str  # a name with its sizes, such as "sos-4-6"
    batch: int
    through: str  # jaxnt's interface
    task: str  # "solve", or "gradient" for a solve and its gradient
    device: str  # "cpu", or the kernels for the default device: "xla" or "fused"


class Result(NamedTuple):
    answer: Any  # in a form that all solvers of a contest share
    gradient: Any = None  # for each input
    status: Any = None  # jaxnt's, unless its interface raises an error for a failure
    seconds: float | None = None  # by the solver's own clock, if that is fairer than ours
    unread: Any = None  # what a user would want too, so that `jit` must not leave it out


Run = Callable[[], Result]
# From a count to a function that solves so many of the batch's first problems.
Prepare = Callable[[int], Run]
# From the inputs to the array that is differentiated, and the result.
Function = Callable[..., tuple[Any, Result]]


class Peer(NamedTuple):
    forms: Sequence[Prepare]  # ways to pose the problems, of which the fastest counts
    credit: int = 1  # the cores that it is given the benefit of, if it uses only one
    threaded: bool = False


class Contest(abc.ABC):
    """The constructor draws the data and imports what is needed, so that neither is timed."""

    BUILDERS: ClassVar[dict[str, Callable[..., Any]]]  # their arguments are the sizes
    INTERFACES: ClassVar[dict[str, tuple[str, ...]]]  # and the tasks of each
    # With values further apart than this, a lead would compare different answers.
    agreement = 1e-5

    def __init__(self, work: Work, rng: np.random.Generator) -> None:
        self.work = work
        if work.through.startswith("torch."):
            import_module("jaxnt.torch")

    @classmethod
    def builder(cls, name: str) -> Callable[[], Any]:
        """For a name such as "sos-4-6", the builder "sos" with those sizes."""

        def size_names(kind: str) -> list[str]:
            parameters = inspect.signature(cls.BUILDERS[kind]).parameters.values()
            return [x.name.upper() for x in parameters if x.default is x.empty]

        kind, *sizes = (name,) if name in cls.BUILDERS else name.split("-")
        known = kind in cls.BUILDERS and len(sizes) == len(size_names(kind))
        if not (known and all(size.isdecimal() and int(size) > 0 for size in sizes)):
            forms = ", ".join("-".join([x, *size_names(x)]) for x in cls.BUILDERS)
            raise harness.ConfigError(f"key 'problems' takes {forms}, got {name!r}")
        return functools.partial(cls.BUILDERS[kind], *map(int, sizes))

    @abc.abstractmethod
    def ours(self) -> Run:
        """jaxnt, on the whole batch."""

    @abc.abstractmethod
    def peer(self, name: str) -> Peer | None:
        """None if it cannot do this work."""

    def values(self, result: Result) -> np.ndarray:
        """For each problem that the result has, the numbers on which solvers must agree."""
        return np.asarray(result.answer)

    def solved(self, result: Result) -> np.ndarray:
        """Which problems jaxnt has solved."""
        if result.status is None:
            return np.array([np.isfinite(each).all() for each in self.values(result)])
        return np.asarray(result.status) == Status.OPTIMAL

    def runner(self, function: Function, inputs: Sequence[Any], cotangent: Any) -> Run:
        """In the library that the work's interface belongs to."""
        if self.work.through.startswith("torch."):
            on_card = self.work.device != "cpu" and jax.default_backend() == "gpu"
            return in_torch(function, inputs, cotangent, "cuda" if on_card else "cpu")
        return in_jax(function, inputs, cotangent, self.work.through.startswith("jit "))


def in_jax(function: Function, inputs: Sequence[Any], cotangent: Any, jit: bool = False) -> Run:
    """With a `cotangent`, the result has its gradient in every input."""

    def step(cotangent: Any, *inputs: Any) -> Result:
        if cotangent is None:
            return function(*inputs)[1]
        value, pullback, result = jax.vjp(function, *inputs, has_aux=True)
        return result._replace(gradient=pullback(cotangent.astype(value.dtype)))

    return functools.partial(jax.jit(step) if jit else step, *jax.device_put([cotangent, *inputs]))


def in_torch(function: Function, inputs: Sequence[Any], cotangent: Any, device: str = "cpu") -> Run:
    """As `in_jax`. The result is copied to the host, which also waits for it."""
    torch, learns = import_module("torch"), cotangent is not None
    tensors = [torch.tensor(x, device=device, requires_grad=learns) for x in inputs]
    weights = torch.tensor(cotangent, device=device) if learns else None

    def run() -> Result:
        value, result = function(*tensors)
        if weights is not None:
            gradient = torch.autograd.grad(value, tensors, weights.to(value.dtype))
            result = result._replace(gradient=gradient)
        return jax.tree.map(lambda tensor: tensor.numpy(force=True), result)

    return run
