"""Splitting a problem into components, whose variables never meet, and stacking coefficients."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._common import AnyArray, is_traced
from ._polynomial import Polynomial
from ._structure import Monomial, Supports

Terms = dict[Monomial, Any]


class Component(NamedTuple):
    """Variables that meet only each other, and the polynomials in them."""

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
) -> list[Component]:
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
    return [Component(own, counts[first], polynomials[first]) for first, own in members.items()]


def precision(coefficients: Sequence[Any]) -> np.dtype:
    """Of the results, by the rules of `solve`. Python's numbers have none of their own."""
    typed = [c for c in coefficients if hasattr(c, "dtype") and not getattr(c, "weak_type", False)]
    double = [c.dtype.itemsize >= 8 for c in typed]
    if jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
        wide = any(double) or not double
    else:
        wide = all(double) and not is_traced(coefficients)
    return np.dtype(np.float64 if wide else np.float32)


def stacked(rows: Sequence[Sequence[Any]], batch: tuple[int, ...], dtype: np.dtype) -> AnyArray:
    """From a coefficient for each term and group, `[terms, groups·problems]`."""
    if not rows:
        return np.zeros((0, 1), dtype)

    def spread(c: Any) -> AnyArray:
        xp = jnp if is_traced(c) else np
        c = xp.asarray(c, dtype)
        return xp.broadcast_to(c if batch else c.reshape(()), batch)

    xp = jnp if is_traced(rows) else np
    flat = xp.stack([spread(c) for row in rows for c in row])
    return flat.reshape(len(rows), len(rows[0]) * math.prod(batch))
