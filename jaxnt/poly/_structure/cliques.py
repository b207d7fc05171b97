"""Correlative sparsity: the cliques of variables that meet (Waki, Kim, Kojima and Muramatsu, 2006).

Variables meet in a term of the objective, or in a constraint. That graph is made chordal by
eliminating a variable of least degree at a time, and joining those that it meets.
"""

import heapq
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

# Its variables, in order.
Clique = tuple[int, ...]


class Graph(NamedTuple):
    """The variables that meet, as each of the algorithms needs them."""

    # Each shares with all earlier ones only variables that one of those has.
    cliques: tuple[Clique, ...]
    # The variables, such that the earlier ones which each meets are in one clique with it,
    order: Int[np.ndarray, " n"]
    parents: Int[np.ndarray, "n most"]  # and those, for each variable, padded with −1

    @classmethod
    def build(cls, n: int, links: Iterable[Iterable[int]]) -> "Graph":
        """Each link is some variables that meet."""
        met = [{i} for i in range(n)]
        for link in {frozenset(link) for link in links}:
            for i in link:
                met[i] |= link

        queue, eliminated = [(len(own), -k) for k, own in enumerate(met)], {}
        heapq.heapify(queue)
        while queue:
            degree, k = heapq.heappop(queue)
            if (k := -k) in eliminated or degree != len(met[k]):
                continue
            eliminated[k] = rest = met[k] - {k}
            for other in rest:
                met[other] = (met[other] | rest) - {k}
                heapq.heappush(queue, (len(met[other]), -other))

        order, cliques = list(eliminated)[::-1], {}
        parents = np.full((n, max(1, *map(len, eliminated.values()))), -1, np.int32)
        for rank, k in enumerate(order):
            rest = tuple(sorted(eliminated[k]))
            parents[k, : len(rest)] = rest
            # A variable that meets all of a clique enlarges it.
            cliques[tuple(sorted((*rest, k)))] = cliques.pop(rest, rank)
        in_order = tuple(sorted(cliques, key=lambda clique: cliques[clique]))
        return cls(in_order, np.array(order), parents)
