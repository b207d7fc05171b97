"""A relaxation as the solver's data, in whichever of two forms has fewer rows.

As an LMI, it has a row for each free moment. In the standard form, X holds the blocks, one of
its entries stands for each free moment, and a row ties each other entry to those.
"""

import functools
import itertools

import numpy as np
import scipy

from ..._cones import PSD, Cone, Free, Nonnegative
from ..._sparse import Multilinear
from .monomials import Monomial, times
from .relaxation import Equations, Relaxation, RelaxationTooLarge
from .system import CACHED, System

# The solver stores A dense, and an iteration costs the cube of its rows.
_MAX_ROWS, _MAX_NUMBERS = 2_000, 30_000_000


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
        system, expand = relaxation.system, relaxation.expand
        self.entries, self.free = relaxation.entries, len(relaxation.free)
        self.cones, self.places = _blocks(relaxation)
        check = functools.partial(RelaxationTooLarge.check, system.n, relaxation.order)
        check(min(self.free - 1, self.entries - self.free + 1), _MAX_ROWS, "constraints")

        entry, t, moment = relaxation.triples().T
        terms = scipy.sparse.coo_array(expand[moment])
        # Each term weight·θ_t·z_j of an entry.
        e, weight, s, j = entry[terms.row], terms.data, t[terms.row], terms.col
        alone = (np.bincount(e, minlength=self.entries)[e] == 1) & (s == 0) & (weight == 1)
        found, first = np.unique(j[alone], return_index=True)
        self.standing = e[alone][first].astype(np.int32)  # the entry that stands for each z_j

        # A free block would cost the solver its sparsity.
        has_zeros = self.entries > relaxation.in_cones
        self.rows = self.entries - self.free + 1
        suits = self.rows < self.free * (2 if has_zeros else 1) and self.rows <= _MAX_ROWS
        self.standard = len(found) == self.free and (suits or self.free == 1)
        if self.standard:
            self.tied = np.setdiff1d(np.arange(self.entries), self.standing)
            row = np.zeros(self.entries, int)
            row[self.tied] = 1 + np.arange(len(self.tied))
            own = [(0, self.standing[0])] + [
                (row[i], i) for i in self.tied if i < relaxation.in_cones
            ]
            ties = np.stack([row[e] * self.entries + self.standing[j], -weight, s], 1)[row[e] > 0]
            data = np.concatenate([[(r * self.entries + i, 1, 0) for r, i in own], ties])
            self.zero_rows = row[relaxation.in_cones :].astype(np.int32)
        else:
            self.rows = self.free
            data = np.stack([j.astype(int) * self.entries + e, weight, s], 1)
            if has_zeros:
                self.cones.append(Free(self.entries - relaxation.in_cones))
                self.places.append(np.arange(relaxation.in_cones, self.entries, dtype=np.int32))
        check(self.rows, _MAX_ROWS, "constraints")
        check(self.rows * sum(place.size for place in self.places), _MAX_NUMBERS, "numbers in A")

        self.data = Multilinear(self.rows * self.entries, 1, data)
        self.vectors, self.squares = relaxation.kernels()
        flat = np.concatenate([place.ravel() for place in self.places])
        # Where each entry first is among the flattened blocks, and how often.
        _, self.first, counts = np.unique(flat, return_index=True, return_counts=True)
        self.counts = np.concatenate([counts, np.ones(self.entries - len(counts))])[:, None]
        self.to_entries = Multilinear(
            self.entries, 1, [(i, 1, k) for k, i in enumerate(self.standing)] * self.standard
        )
        self._read_moments(relaxation)
        constraint = np.stack([t - 1, -self.counts[entry, 0], entry, moment], 1)[t > 0]
        # From the multipliers and y, the bound's slope in the constraints' coefficients.
        self.slopes = Multilinear(len(system.terms) - system.starts[1], 2, constraint)

    def _read_moments(self, relaxation: Relaxation) -> None:
        system = relaxation.system
        at = relaxation.at
        terms = scipy.sparse.coo_array(relaxation.expand)
        self.expand = Multilinear(len(at), 1, np.stack([terms.row, terms.data, terms.col], 1))
        self.objective = np.array([at[monomial] for monomial in system.supports[0]], np.int32)
        terms = scipy.sparse.coo_array(relaxation.expand[self.objective])
        self.cost = Multilinear(self.free, 1, np.stack([terms.col, terms.data, terms.row], 1))

        def reader(monomials: list[Monomial]) -> Multilinear:
            rows = [(i, 1, at[m]) for i, m in enumerate(monomials) if m in at]
            return Multilinear(len(monomials), 1, rows)

        linear: list[Monomial] = [(i,) for i in range(system.n)]
        self.means = reader(linear)
        self.products = reader([times(a, b) for a, b in itertools.product(linear, repeat=2)])
        self.unseen = np.diag([float(m + m not in at) for m in linear])[..., None]


@functools.lru_cache(CACHED)
def form_of(system: System, order: int, equations: Equations) -> MomentForm:
    relaxation = Relaxation(system, order, equations)
    if () not in relaxation.free:
        # The equalities contradict each other, which is for the solver to prove.
        relaxation = Relaxation(system, order, Equations())
    return MomentForm(relaxation)
