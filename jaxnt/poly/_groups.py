"""Splitting a problem into groups of variables that never meet, each a problem of its own."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core import is_traced
from ._polynomial import Polynomial
from ._structure import Monomial, Supports

Terms = dict[Monomial, Any]


class Group(NamedTuple):
    variables: list[int]
    equalities: int
    polynomials: list[Terms]  # the objective, equalities and inequalities, in its own numbering

    @property
    def supports(self) -> Supports:
        monomials = tuple(tuple(sorted(terms)) for terms in self.polynomials)
        return Supports(len(self.variables), self.equalities, monomials)


def nonzero_terms(polynomial: Polynomial) -> Terms:
    """A traced coefficient stays even if it is zero, since it has a derivative."""
    return {m: c for m, c in polynomial.terms.items() if is_traced(c) or np.any(c)}


def split(
    objective: Terms, equalities: Sequence[Terms], inequalities: Sequence[Terms]
) -> list[Group]:
    """Variables meet in a term of the objective, or in a constraint. Constants go to the first."""
    links = [set(m) for m in objective]
    links += [{i for m in terms for i in m} for terms in (*equalities, *inequalities)]
    group_of: dict[int, set[int]] = {}
    for link in filter(None, links):
        if not link <= group_of.get(min(link), set()):
            merged = link.union(*(group_of.get(i, ()) for i in link))
            group_of |= dict.fromkeys(merged, merged)
    group_of = group_of or {0: {0}}
    members = {min(own): sorted(own) for i, own in sorted(group_of.items()) if i == min(own)}
    number = {i: k for own in members.values() for k, i in enumerate(own)}
    leader = {i: first for first, own in members.items() for i in own}

    def home(terms: Terms) -> int:
        return next((leader[m[0]] for m in terms if m), next(iter(members)))

    def renumbered(terms: Terms) -> Terms:
        return {tuple(number[i] for i in m): c for m, c in terms.items()}

    polynomials: dict[int, list[Terms]] = {first: [{(): 0.0}] for first in members}
    for m, c in objective.items():
        polynomials[home({m: c})][0] |= renumbered({m: c})
    for terms in filter(None, equalities):
        polynomials[home(terms)].append(renumbered(terms))
    counts = {first: len(own) - 1 for first, own in polynomials.items()}
    for terms in filter(None, inequalities):
        polynomials[home(terms)].append({(): 0.0} | renumbered(terms))
    return [Group(own, counts[first], polynomials[first]) for first, own in members.items()]
