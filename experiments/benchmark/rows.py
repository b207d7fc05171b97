"""Measuring one row of a page, and judging its answers."""

import contextlib
import functools
import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

from jaxnt._cli.console import as_in_a_long_run
from jaxnt._runtime import Fusion, with_fusion

from ..fallbacks import counting
from .contest import Contest, Peer, Work
from .families import Family
from .models import CvxpyModel
from .polynomials import Quartic
from .timing import Timing, on_sample, on_whole

CONTESTS = {name: kind for kind in (Family, CvxpyModel, Quartic) for name in kind.INTERFACES}
THROUGHPUT = (
    *("µs a problem", "lead", "peers, µs", "first call, s", "solved", "fallback"),
    *("values differ by", "gradients differ by"),
)
FIRST_ANSWER = ("seconds", "lead", "peers, s", "solved", "values differ by")


@contextlib.contextmanager
def _on_device(device: str) -> Iterator[None]:
    chosen = jax.devices("cpu" if device == "cpu" else None)[0]
    with jax.default_device(chosen), with_fusion(Fusion(device == "fused")):
        yield


@contextlib.contextmanager
def _in_a_long_run(device: str) -> Iterator[None]:
    with _on_device(device), as_in_a_long_run():
        yield


def _contest(work: Work, seed: int) -> Contest:
    return CONTESTS[work.through](work, np.random.default_rng(seed))


def _peers(
    contest: Contest, names: Sequence[str], start: Callable[[Peer], Timing]
) -> tuple[dict[str, Timing], list[str]]:
    """Those that can do the work, and the names of those that fail at it."""
    found, failed = {}, []
    for name in names:
        if (peer := contest.peer(name)) is not None:
            try:
                found[name] = start(peer)
            except Exception:
                failed.append(name)
    return found, failed


def _differences(ours: np.ndarray, peers: Sequence[np.ndarray]) -> np.ndarray:
    """For each problem that any peer solved, the relative distance from the nearest peer."""
    nearest = np.full(max(map(len, peers), default=0), np.inf)
    for theirs in peers:
        count = len(theirs)
        own, theirs = (np.reshape(x[:count], (count, -1)) for x in (ours, theirs))
        distances = abs(own - theirs).max(1) / (1 + abs(own).max(1))
        nearest[:count] = np.fmin(nearest[:count], distances)
    return nearest


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _comparison(
    cost: float, costs: dict[str, float], failed: Sequence[str], agree: bool
) -> list[str]:
    """The cells of jaxnt's cost, its lead and the peers' costs."""
    ranking = sorted(costs, key=costs.__getitem__)
    lead = f"{costs[ranking[0]] / cost:.3g}× {ranking[0]}" if ranking else ""
    listed = [f"{name} {_figure(costs[name])}" for name in ranking]
    listed += [f"{name} fails" for name in failed]
    return [_figure(cost), lead if agree else "answers differ", "; ".join(listed)]


def _agreement(contest: Contest, values: np.ndarray, peers: dict[str, Timing]) -> tuple[bool, str]:
    """Whether jaxnt's values are the peers', and the cell of the worst difference."""
    if not peers:
        return True, ""
    worst = _differences(values, [contest.values(x.result) for x in peers.values()]).max()
    return worst <= contest.agreement, f"{worst:.0e}"


def throughput(
    work: Work, peer_names: Sequence[str], seed: int, rounds: int, seconds: float
) -> list[str]:
    """The cells of `THROUGHPUT`."""
    contest = _contest(work, seed)
    with counting() as fallbacks:
        ours = Timing(contest.ours, work.batch, functools.partial(_in_a_long_run, work.device))
    peers, failed = _peers(contest, peer_names, lambda x: on_sample(x, work.batch, seconds))
    # They take turns, so that a slow spell of the machine falls on all alike.
    for timing in [ours, *peers.values()] * rounds:
        timing.take_turn(seconds)

    agree, values_differ = _agreement(contest, contest.values(ours.result), peers)
    costs = {name: timing.microseconds for name, timing in peers.items()}
    gradients_differ = ""
    if work.task == "gradient" and peers:
        own, *theirs = (np.asarray(x.result.gradient[0]) for x in (ours, *peers.values()))
        gradients_differ = f"{np.median(_differences(own, theirs)):.0e}"
    redone = fallbacks.backward if work.task == "gradient" else fallbacks.forward
    return [
        *_comparison(ours.microseconds, costs, failed, agree),
        f"{ours.first_call:.1f}",
        f"{contest.solved(ours.result).mean():.1%}",
        f"{redone / work.batch:.1%}" if work.device == "cpu" else "",
        values_differ,
        gradients_differ,
    ]


def _first_call(work: Work, seed: int) -> tuple[float, np.ndarray, float]:
    """In a new process: the seconds, the values, and the share that is solved."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    contest = _contest(work, seed)
    ours = Timing(contest.ours, work.batch, functools.partial(_on_device, work.device))
    return ours.first_call, contest.values(ours.result), contest.solved(ours.result).mean()


def first_answer(work: Work, peer_names: Sequence[str], seed: int) -> list[str]:
    """The cells of `FIRST_ANSWER`."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, values, solved = pool.submit(_first_call, work, seed).result()
    contest = _contest(work, seed)
    peers, failed = _peers(contest, peer_names, lambda peer: on_whole(peer, work.batch))
    agree, values_differ = _agreement(contest, values, peers)
    costs = {name: timing.first_call for name, timing in peers.items()}
    return [*_comparison(seconds, costs, failed, agree), f"{solved:.1%}", values_differ]
