"""Contests on random quartics. The input is their coefficients, and the answer is the bound.

A quartic is full, or a chain in which only neighbouring variables meet. The peers solve the same
relaxation through CVXPY.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from jaxnt import poly
from jaxnt._runtime import cores

from ..generators import polynomials
from .contest import Contest, Peer, Result, Run, Work
from .cvxpy_peers import SOLVERS, one_at_a_time

Term = tuple[int, ...]


class _Shape(NamedTuple):
    n: int
    terms: list[Term]
    cliques: list[Term]
    draw: Callable[[np.random.Generator, int, int], np.ndarray]


def _full(n: int) -> _Shape:
    return _Shape(n, polynomials.quartic_terms(n), [tuple(range(n))], polynomials.quartic_weights)


def _chain(n: int) -> _Shape:
    links: list[Term] = [(i, i + 1) for i in range(n - 1)]
    return _Shape(n, polynomials.chain_terms(n), links, polynomials.chain_weights)


def _relaxations(shape: _Shape, weights: cp.Parameter) -> list[cp.Problem]:
    """The moment form and the sum-of-squares form."""
    number = {term: k for k, term in enumerate([(), *shape.terms])}
    y = cp.Variable(len(shape.terms))
    moments, rules, squares = cp.hstack([np.ones(1), y]), [], cp.Constant(0)
    for clique in shape.cliques:
        basis = [tuple(clique[i] for i in m) for m in polynomials.monomials(len(clique), range(3))]
        places = [number[tuple(sorted(a + b))] for a, b in itertools.product(basis, repeat=2)]
        entries, size = sparse.csr_array(sparse.eye_array(len(number)))[places], (len(basis),) * 2
        rules.append(cp.reshape(entries @ moments, size, order="C") >> 0)
        squares = squares + entries.T @ cp.vec(cp.Variable(size, PSD=True), order="C")
    return [
        cp.Problem(cp.Minimize(weights @ y), rules),
        cp.Problem(cp.Maximize(-squares[0]), [squares[1:] == weights]),
    ]


class Quartic(Contest):
    BUILDERS = {"quartic": _full, "chain": _chain}
    INTERFACES = dict.fromkeys(("minimize", "jit minimize", "torch.minimize"), ("solve",))

    def __init__(self, work: Work, rng: np.random.Generator) -> None:
        super().__init__(work, rng)
        self.shape: _Shape = self.builder(work.problems)()
        self.weights = self.shape.draw(rng, self.shape.n, work.batch)

    def ours(self) -> Run:
        def minimize(weights: Any) -> tuple[Any, Result]:
            x = poly.variables(self.shape.n)
            found = poly.minimize(polynomials.combination(weights, self.shape.terms, x))
            return None, Result(found.bound, status=found.status, unread=found.x)

        return self.runner(minimize, [self.weights], None)

    def peer(self, name: str) -> Peer | None:
        if name not in SOLVERS:
            return None
        weights = cp.Parameter(len(self.shape.terms))
        forms = [
            one_at_a_time(SOLVERS[name], problem, [weights], [self.weights.T])
            for problem in _relaxations(self.shape, weights)
        ]
        return Peer(forms, min(cores(), self.work.batch))
