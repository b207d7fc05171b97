"""A GPU's fused kernels beside its XLA path, jaxnt on the CPU, and the fastest peer."""

import contextlib
import functools
import importlib
import importlib.util
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import numpy as np

from jaxnt._runtime import Fusion, with_fusion

from .. import harness
from ..generators.families import family, symmetric
from .peers import PEERS
from .timing import Entry, Timing, ours, peer, race

# Nothing is started after this many seconds. No entry takes a minute, so all end within eight.
_SECONDS = 410
# The largest DIMACS error, and the largest difference between two answers to a model.
_WORST_ERROR, _WORST_DIFFERENCE = 1e-7, 1e-6
# cvxpylayers takes milliseconds a problem, so it gets only so many.
_PEER_BATCH = 64
_WAYS = ("fused", "XLA", "CPU")
_HEADER = (
    *("work", "batch", "task", "fused, µs", "XLA, µs", "jaxnt on the CPU, µs"),
    *("fastest peer, µs", "fused over the peer", "fused first call, s"),
)


@dataclass(frozen=True)
class Work:
    name: str  # a family, or for a layer a model and its size, as in "max_cut-10"
    batch: int
    task: str  # "solve", "gradient", "JAX layer" or "PyTorch layer"; a layer has its gradient


class Settings(Protocol):
    @property
    def seed(self) -> int: ...
    @property
    def rounds(self) -> int: ...
    @property
    def peer_seconds(self) -> float: ...
    @property
    def peers(self) -> list[str]: ...


# From a way to run to jaxnt's entry, and the makers of the peers' entries.
_Contest = tuple[Callable[[str], Timing], list[Callable[[], Timing]]]


def _family(work: Work, settings: Settings) -> _Contest:
    rng = np.random.default_rng(settings.seed)
    data = family(work.name)(rng, work.batch)
    weights = symmetric(rng.normal(size=data[0].shape)) if work.task == "gradient" else None
    names = [name for name in settings.peers if work.task in PEERS[name].tasks]
    rivals = [functools.partial(peer, x, data, weights, settings.peer_seconds) for x in names]
    # Under `jit` the XLA path would compile its fallback too, for a minute.
    return lambda way: ours(way, data, weights, jit=way != "XLA"), [*rivals]


def _layer(work: Work, settings: Settings) -> _Contest:
    from ..generators.cvxpy_models import MODELS
    from ..layer_timing import jax_entry, jitted_entry, symmetrised, torch_entry

    kind, _, size = work.name.partition("-")
    model, rng = MODELS[kind](int(size)), np.random.default_rng(settings.seed)
    data = [*model.draw(rng, work.batch), rng.normal(size=(work.batch, *model.variables[0].shape))]
    library = "torch" if work.task == "PyTorch layer" else "jax"
    Layer = importlib.import_module("jaxnt.torch" if library == "torch" else "jaxnt.cvxpy").Layer

    def own(way: str) -> Timing:
        if library == "torch":
            on_card = way != "CPU" and jax.default_backend() == "gpu"
            return torch_entry(way, Layer(*model[:3]), data, "cuda" if on_card else "cpu")
        return (jax_entry if way == "XLA" else jitted_entry)(way, Layer(*model[:3]), data)

    def rival(solver: str) -> Timing:
        theirs = importlib.import_module(f"cvxpylayers.{library}").CvxpyLayer
        layer = symmetrised(theirs(*model[:3], solver=solver.upper()), model)
        entry = torch_entry if library == "torch" else jax_entry
        return entry(f"cvxpylayers, {solver}", layer, [x[:_PEER_BATCH] for x in data])

    return own, [functools.partial(rival, x) for x in ("Moreau", "diffcp") if x in settings.peers]


@contextlib.contextmanager
def _running(way: str) -> Iterator[None]:
    device = jax.devices()[0] if way in ("fused", "XLA") else jax.devices("cpu")[0]
    with jax.default_device(device), with_fusion(Fusion(way == "fused")):
        yield


def _is_right(entry: Timing, others: list[Timing]) -> bool:
    """A family's answers are checked in NumPy, and a layer's against those of the other ways."""
    if isinstance(entry, Entry):
        return entry.error <= _WORST_ERROR
    differences = (abs(np.asarray(entry.result[0]) - np.asarray(x.result[0])).max() for x in others)
    return all(difference <= _WORST_DIFFERENCE for difference in differences)


def _row(work: Work, settings: Settings, deadline: float) -> list[Any]:
    def timed(way: str, make: Callable[[], Timing]) -> Timing | str:
        if time.monotonic() > deadline:
            return "out of time"
        try:
            with _running(way):
                entry = make()
                race([entry], settings.rounds)
            return entry
        except Exception as error:
            # One that fails must not cost the others their minutes on a card.
            return f"fails ({' '.join(str(error).split())[:80]})"

    own, rivals = (_layer if work.task.endswith("layer") else _family)(work, settings)
    found = [timed(way, functools.partial(own, way)) for way in _WAYS]
    entries = [x for x in found if isinstance(x, Timing)]
    found = [x if isinstance(x, str) or _is_right(x, entries) else "wrong" for x in found]
    cells = [x if isinstance(x, str) else f"{x.microseconds:.3g}" for x in found]

    others = [x for make in rivals if isinstance(x := timed("peer", make), Timing)]
    best, fused = min(others, key=lambda x: x.microseconds, default=None), found[0]
    cells.append(f"{best.microseconds:.3g} {best.name}" if best else "")
    if isinstance(fused, str):
        return [*cells, "", ""]
    lead = f"{best.microseconds / fused.microseconds:.0f}x" if best else ""
    return [*cells, lead, f"{fused.first_call:.1f}"]


def section(works: list[Work], settings: Settings) -> str:
    """Each row is printed as it finishes."""
    deadline, rows = time.monotonic() + _SECONDS, []
    if not importlib.util.find_spec("torch"):
        works = [work for work in works if work.task != "PyTorch layer"]
    print(harness.table(_HEADER, []), end="", flush=True)
    for work in works:
        rows.append([work.name, work.batch, work.task, *_row(work, settings, deadline)])
        print(harness.table(_HEADER, rows).splitlines()[-1], flush=True)
    return f"## On the default device\n\n{harness.table(_HEADER, rows)}"
