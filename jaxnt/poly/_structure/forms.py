"""A relaxation as the solver's data, in whichever of two forms has fewer rows.

As an LMI, it has a row for each free moment. In the standard form, X holds the blocks, one of
its entries stands for each free moment, and a row ties each other entry to those.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import scipy

from ..._api import Layout
from ..._cones import PSD, Cone, Free, Nonnegative
from ..._kkt import Pattern, Storage
from ..._sparse import Multilinear
from .cliques import Clique
from .relaxation import Equations, Relaxation
from .system import CACHED, System

# In one clique. An iteration costs the cube of its rows, and the fallback stores its A dense.
_MAX_ROWS, _MAX_NUMBERS = 2_000, 2**27


def _blocks(relaxation: Relaxation) -> tuple[list[Cone], list[np.ndarray]]:
    """The cones, and for each an array of its shape that numbers its entries."""
    cones, places, first = [], [], 0
    for size in (size for size in relaxation.sizes if size > 1):
        place = np.zeros((size, size), np.int32)
        upper = np.triu_indices(size)
        place[upper] = place.T[upper] = first + np.arange(len(upper[0]))
        cones.append(PSD(size))
        places.append(place)
        first += len(upper[0])
    if first < relaxation.in_cones:
        cones.append(Nonnegative(relaxation.in_cones - first))
        places.append(np.arange(first, relaxation.in_cones, dtype=np.int32))
    return cones, places


class MomentForm:
    """Tables from θ to the solver's data, and from its solution to the moments."""

    def __init__(self, relaxation: Relaxation) -> None:
        system, cliques = relaxation.system, len(relaxation.cliques)
        self.entries, self.free = relaxation.entries, len(relaxation.free)
        cones, places = _blocks(relaxation)
        rows = self.entries - self.free + 1
        relaxation.check(min(self.free - 1, rows) // cliques, _MAX_ROWS, "constraints")

        entry, clique, t, moment = relaxation.terms().T
        terms = scipy.sparse.coo_array(relaxation.expand[moment])
        # Each term weight·θ_s·z_j of an entry e.
        e, weight, s, j = entry[terms.row], terms.data, t[terms.row], terms.col.astype(int)
        alone = (np.bincount(e, minlength=self.entries)[e] == 1) & (s == 0) & (weight == 1)
        # In each clique, the first entry that is z_j alone is its head there.
        keys = j * cliques + clique[terms.row]
        head_keys, first = np.unique(keys[alone], return_index=True)
        heads = e[alone][first]
        found, first = np.unique(head_keys // cliques, return_index=True)
        self.standing = heads[first].astype(np.int32)  # the entry that stands for each z_j

        # A free block would cost the solver its sparsity.
        has_zeros = self.entries > relaxation.in_cones
        suits = rows < self.free * (2 if has_zeros else 1) and rows <= _MAX_ROWS * cliques
        suits = suits or self.free == 1 or (has_zeros and cliques > 1)
        self.standard = len(found) == self.free and suits
        if self.standard:
            tied = np.setdiff1d(np.arange(self.entries), self.standing)
            row = np.zeros(self.entries, int)
            row[tied] = 1 + np.arange(len(tied))
            own = [(0, self.standing[0], 1, 0)]
            own += [(row[i], i, 1, 0) for i in tied if i < relaxation.in_cones]
            # A term reads the head in its own clique, and a head that of the clique before.
            head = np.searchsorted(head_keys, keys, "right") - 1 - np.isin(e, heads)
            ties = np.stack([row[e], heads[np.maximum(head, first[j])], -weight, s], 1)
            data = np.concatenate([np.array(own), ties[row[e] > 0]])
            self.zero_rows = row[relaxation.in_cones :].astype(np.int32)
        else:
            rows, data = self.free - 1, np.stack([j - 1, e, weight, s], 1)[j > 0]
            self.constant = Multilinear(self.entries, 1, np.stack([e, weight, s], 1)[j == 0])
            if has_zeros:
                cones.append(Free(self.entries - relaxation.in_cones))
                places.append(np.arange(relaxation.in_cones, self.entries, dtype=np.int32))
        self.cones, self.rows = tuple(cones), rows
        self.flat = np.concatenate([place.ravel() for place in places])  # each raw number's entry
        relaxation.check(rows // cliques, _MAX_ROWS, "constraints")
        relaxation.check(rows * len(self.flat) // cliques**2, _MAX_NUMBERS, "numbers in A")

        # Where each entry first is among the raw numbers, and how often.
        _, self.first, counts = np.unique(self.flat, return_index=True, return_counts=True)
        self.counts = np.concatenate([counts, np.ones(self.entries - len(counts))])[:, None]
        self._store(*data.T)
        self.vectors, self.squares = relaxation.kernels()
        self.to_entries = Multilinear(
            self.entries, 1, [(i, 1, k) for k, i in enumerate(self.standing)] * self.standard
        )
        self._read_moments(relaxation)
        constraint = np.stack([t - 1, -self.counts[entry, 0], entry, moment], 1)[t > 0]
        # From the multipliers and y, the bound's slope in the constraints' coefficients.
        self.slopes = Multilinear(len(system.terms) - system.starts[1], 2, constraint)

    def _store(self, row: np.ndarray, entry: np.ndarray, weight: np.ndarray, s: np.ndarray) -> None:
        """For the terms weight·θ_s of A. Only symmetric parts count, so one triangle does."""
        row, entry = row.astype(int), entry.astype(int)
        raw, shape = self.first[entry], (self.rows, len(self.flat))
        held = scipy.sparse.csr_array((np.ones(len(row)), (row, raw)), shape)
        self.pattern = pattern = Pattern.build(held)
        # From θ and values for the entries, what the rows add up to.
        self.apply = Multilinear(self.rows, 2, np.stack([row, weight, s, entry], 1))
        weight = weight if self.standard else weight * self.counts[entry, 0]
        slots = pattern.slots(row, raw)
        self.data = Multilinear(self.rows * pattern.width, 1, np.stack([slots, weight, s], 1))

    def storage(self, shared: bool) -> Storage:
        """`pattern`, if the solver has a use for its zeros."""
        pattern = dataclasses.replace(self.pattern, shared=shared)
        return pattern if pattern.structure(Layout(self.cones).groups()) else Storage()

    def _read_moments(self, relaxation: Relaxation) -> None:
        system, at, n = relaxation.system, relaxation.at, relaxation.system.n
        terms = scipy.sparse.coo_array(relaxation.expand)
        self.expand = Multilinear(len(at), 1, np.stack([terms.row, terms.data, terms.col], 1))
        self.objective = np.array([at[monomial] for monomial in system.supports[0]], np.int32)
        terms = scipy.sparse.coo_array(relaxation.expand[self.objective])
        self.cost = Multilinear(self.free, 1, np.stack([terms.col, terms.data, terms.row], 1))
        self.means = Multilinear(n, 1, [(m[0], 1, a) for m, a in at.items() if len(m) == 1])
        pairs = {(*pair, a) for m, a in at.items() if len(m) == 2 for pair in (m, m[::-1])}
        self.products = Multilinear(n * n, 1, [(i * n + j, 1, a) for i, j, a in sorted(pairs)])
        self.unseen = np.diag([float((i, i) not in at) for i in range(n)])[..., None]


@functools.lru_cache(CACHED)
def form_of(
    system: System, order: int, cliques: Sequence[Clique], equations: Equations
) -> MomentForm:
    relaxation = Relaxation(system, order, cliques, equations)
    if () not in relaxation.free:
        # The equalities contradict each other, which is for the solver to prove.
        relaxation = Relaxation(system, order, cliques, Equations())
    return MomentForm(relaxation)
