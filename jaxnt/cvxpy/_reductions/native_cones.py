"""Tidying CVXPY's rows: Hermitian cones come back, and bounds that are always infinite go."""

import numpy as np
import scipy.sparse as sp

from ..._cones import PSD, Hermitian, Nonnegative
from ..._sparse import CSR, Map, flushed_product, identity, selection, sparse
from .._conic.blocks import dimension, embedding
from .._conic.program import Constraints, Instance, ModelPoint, Program, Reduction


def _is_embedded(E: CSR, program: Program, rows: np.ndarray) -> bool:
    """Whether `rows` lie in the range of the embedding E, for every x and every parameter."""
    G, size = program.constraints.G, len(rows)
    # EᵀE = 2I, so this is zero on the range of E alone.
    both = sp.hstack([identity(size), E]), sp.vstack([2 * identity(size), -E.T])
    outside = flushed_product(*both) @ selection(rows, G.rows)
    return not (G.after(outside).terms.nnz or flushed_product(outside, program.h.matrix).nnz)


class NativeCones(Reduction):
    """CVXPY writes a Hermitian cone as a real one of twice the order, with no unique dual."""

    def __init__(self, program: Program) -> None:
        G, zeros, old_cones = program.constraints
        bounds = program.constant_h
        maps, cones, start = [identity(zeros)], [], zeros
        for cone in old_cones:
            rows = np.arange(start, start := start + dimension(cone))
            change = identity(len(rows))
            if isinstance(cone, Nonnegative):
                change = change[np.flatnonzero(bounds[rows] != np.inf)]
                cone = Nonnegative(change.shape[0]) if change.shape[0] else None
            elif isinstance(cone, PSD) and cone.size % 2 == 0:
                E = embedding(cone.size // 2)
                if _is_embedded(E, program, rows):
                    cone, change = Hermitian(cone.size // 2), E.T / 2
            maps.append(change)
            cones += [] if cone is None else [cone]

        total = sparse(sp.block_diag(maps))
        h = total @ program.h.matrix
        if not cones:
            # The solver needs a cone, so a program without one gets the row 1 ≥ 0.
            total = sparse(sp.vstack([total, sparse((1, G.rows))]))
            h = sp.vstack([h, selection(np.array([0]), G.parameters)])
            cones = [Nonnegative(1)]
        constraints = Constraints(G.after(total), zeros, tuple(cones))
        self._multipliers = Map(total.T)
        self.reduced = program._replace(
            h=Map(h), constraints=constraints, sources=program.sources.after(total)
        )

    def back(self, instance: Instance, point: ModelPoint) -> ModelPoint:
        return point._replace(z=self._multipliers(point.z))
