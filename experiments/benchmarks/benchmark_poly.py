"""`jaxnt.poly.minimize` on random quartics, beside the same relaxation in CVXPY with Clarabel."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np
from scipy import sparse

from jaxnt import poly
from jaxnt._runtime.workers import cores

from .. import harness
from ..generators.polynomials import combination, monomials, quartic_terms, quartic_weights
from .benchmark.timing import Timing, race


@dataclass(frozen=True)
class Config:
    seed: int
    variables: list[int]
    batch: int
    peer_batch: int  # the first problems of the batch, which CVXPY solves one at a time
    rounds: int


class Row(NamedTuple):
    variables: int
    ours: float  # microseconds for one problem
    peer: float
    certified: float  # the share
    difference: float  # the worst between the bounds, relative


def relaxations(n: int) -> list[Callable[[np.ndarray], float]]:
    """The moment form and the sum-of-squares form. CVXPY compiles each once, for its parameter."""
    basis, terms = monomials(n, range(3)), [(), *quartic_terms(n)]
    places = [terms.index(tuple(sorted(a + b))) for a, b in itertools.product(basis, repeat=2)]
    entries = sparse.csr_array(np.eye(len(terms))[places])
    weights, shape = cp.Parameter(len(terms) - 1), (len(basis), len(basis))
    y, Q = cp.Variable(len(terms) - 1), cp.Variable(shape, PSD=True)
    M = cp.reshape(entries @ cp.hstack([np.ones(1), y]), shape, order="C")
    squares = entries.T @ cp.vec(Q, order="C")

    def bound(problem: cp.Problem) -> Callable[[np.ndarray], float]:
        def solve(values: np.ndarray) -> Any:
            weights.value = values
            return problem.solve(solver=cp.CLARABEL)

        return solve

    return [
        bound(cp.Problem(cp.Minimize(weights @ y), [M >> 0])),
        bound(cp.Problem(cp.Maximize(-squares[0]), [squares[1:] == weights])),
    ]


def measure(n: int, config: Config) -> Row:
    weights = quartic_weights(np.random.default_rng(config.seed), n, config.batch)
    ours = jax.jit(lambda w: poly.minimize(combination(w, quartic_terms(n), poly.variables(n))))
    some = weights.T[: config.peer_batch]
    entry = Timing("jaxnt", lambda: ours(weights), config.batch, jitted=True)
    # The peer uses one core, and is credited with all of them.
    peers = [
        Timing("CVXPY", lambda solve=solve: [solve(w) for w in some], cores() * len(some))
        for solve in relaxations(n)
    ]
    race([entry, *peers], config.rounds)
    bound = np.asarray(entry.result.bound)[: len(some)]
    difference = max((abs(bound - peer.result) / (1 + abs(bound))).max() for peer in peers)
    fastest = min(peer.microseconds for peer in peers)
    return Row(n, entry.microseconds, fastest, float(entry.result.certified.mean()), difference)


def run(config: Config, out: Path) -> list[Row]:
    """Time the minimisation of quartics beside CVXPY with Clarabel, and compare the bounds."""
    rows = [measure(n, config) for n in config.variables]
    harness.report(
        out / "benchmark_poly.md",
        ["variables", "jaxnt, µs", "CVXPY, µs", "lead", "certified", "bounds differ by"],
        [
            [n, f"{ours:,.0f}", f"{peer:,.0f}", f"{peer / ours:.1f}x", f"{share:.1%}", f"{gap:.0e}"]
            for n, ours, peer, share, gap in rows
        ],
    )
    return rows


if __name__ == "__main__":
    harness.main("benchmark_poly", Config, run)
