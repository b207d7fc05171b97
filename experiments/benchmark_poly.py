"""`jaxnt.poly.minimize` on random quartics, beside the same relaxation in CVXPY with Clarabel.

A quartic is full, or a chain in which only neighbouring variables meet.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np
from scipy import sparse

from jaxnt import poly
from jaxnt._runtime.allowance import cores

from . import harness
from .benchmark.timing import Timing, race
from .generators import polynomials

Term = tuple[int, ...]


@dataclass(frozen=True)
class Config:
    seed: int
    variables: list[int]
    batch: int
    peer_batch: int  # the first problems of the batch, which CVXPY solves one at a time
    rounds: int
    chains: list[int] = field(default_factory=list)  # their numbers of variables
    chain_batch: int = 32


class Row(NamedTuple):
    problem: str
    ours: float  # microseconds for one problem
    peer: float
    certified: float  # the share
    difference: float  # the worst between the bounds, relative


def relaxations(terms: list[Term], cliques: list[Term]) -> list[Callable[[np.ndarray], float]]:
    """The moment form and the sum-of-squares form. CVXPY compiles each once, for its parameter."""
    number = {term: k for k, term in enumerate([(), *terms])}
    weights, y = cp.Parameter(len(terms)), cp.Variable(len(terms))
    moments, rules, squares = cp.hstack([np.ones(1), y]), [], cp.Constant(0)
    for clique in cliques:
        basis = [tuple(clique[i] for i in m) for m in polynomials.monomials(len(clique), range(3))]
        places = [number[tuple(sorted(a + b))] for a, b in itertools.product(basis, repeat=2)]
        entries, shape = sparse.csr_array(sparse.eye_array(len(number)))[places], (len(basis),) * 2
        rules.append(cp.reshape(entries @ moments, shape, order="C") >> 0)
        squares = squares + entries.T @ cp.vec(cp.Variable(shape, PSD=True), order="C")

    def bound(problem: cp.Problem) -> Callable[[np.ndarray], float]:
        def solve(values: np.ndarray) -> Any:
            weights.value = values
            return problem.solve(solver=cp.CLARABEL)

        return solve

    return [
        bound(cp.Problem(cp.Minimize(weights @ y), rules)),
        bound(cp.Problem(cp.Maximize(-squares[0]), [squares[1:] == weights])),
    ]


def measure(n: int, chain: bool, config: Config) -> Row:
    rng = np.random.default_rng(config.seed)
    if chain:
        terms, cliques = polynomials.chain_terms(n), [(i, i + 1) for i in range(n - 1)]
        weights = polynomials.chain_weights(rng, n, config.chain_batch)
    else:
        terms, cliques = polynomials.quartic_terms(n), [tuple(range(n))]
        weights = polynomials.quartic_weights(rng, n, config.batch)
    ours = jax.jit(lambda w: poly.minimize(polynomials.combination(w, terms, poly.variables(n))))
    some = weights.T[: config.peer_batch]
    entry = Timing("jaxnt", lambda: ours(weights), weights.shape[1], jitted=True)
    # The peer uses one core, and is credited with all of them.
    peers = [
        Timing("CVXPY", lambda solve=solve: [solve(w) for w in some], cores() * len(some))
        for solve in relaxations(terms, list(cliques))
    ]
    race([entry, *peers], config.rounds)
    bound = np.asarray(entry.result.bound)[: len(some)]
    difference = max((abs(bound - peer.result) / (1 + abs(bound))).max() for peer in peers)
    fastest = min(peer.microseconds for peer in peers)
    name = f"{'a chain of' if chain else 'full, in'} {n}"
    return Row(name, entry.microseconds, fastest, float(entry.result.certified.mean()), difference)


def run(config: Config, out: Path) -> list[Row]:
    """Time the minimisation of quartics beside CVXPY with Clarabel, and compare the bounds."""
    rows = [measure(n, False, config) for n in config.variables]
    rows += [measure(n, True, config) for n in config.chains]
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
