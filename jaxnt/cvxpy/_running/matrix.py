"""A standard form's constraint matrix, for a batch of values."""

import functools

import numpy as np

from ..._core import AnyArray, Layout, Pattern, Storage, Zeros, backend
from .._algebra.blocks import folding, split
from .._algebra.maps import join
from .._algebra.pencil import Pencil
from .._algebra.sparse import selection
from .._cone_program import Instance
from .._reductions.forms import Form

# A is stored without its zeros if no constraint fills more than this share of its entries.
_SPARSE_SHARE = 0.5


def _voided(A: AnyArray, instance: Instance, owner: np.ndarray) -> AnyArray:
    """A without its void equalities. `owner` numbers each entry's from 1, and is 0 for none."""
    void = None if instance.noise is None else instance.noise.void
    if void is None or (isinstance(void, np.ndarray) and not void.any()):
        return A
    marks = join(np.zeros(1, A.dtype), void.astype(A.dtype))
    return backend(A, void).where(marks[..., owner] > 0, 0, A)


class Matrix:
    def __init__(self, form: Form, equalities: int) -> None:
        self._A, self._cones, self._by_rows = form.A, form.cones, form.equalities_are_rows
        self.shared = not form.A.varying.any()
        numbers = np.arange(1, 1 + (form.A.rows if self._by_rows else form.A.columns))
        numbers[equalities:] = 0
        self._owner = numbers[:, None] if self._by_rows else numbers[None]

    def blocks(self, instance: Instance) -> list[AnyArray]:
        return split(self._cones, _voided(self._A.dense(instance.values), instance, self._owner))

    @functools.cached_property
    def constant(self) -> list[np.ndarray]:
        """Its blocks when all parameters are zero."""
        return split(self._cones, self._A.constant.toarray())

    @functools.cached_property
    def _order(self) -> np.ndarray:
        places = split(self._cones, np.arange(self._A.columns, dtype=float))
        return Layout(self._cones).flatten(places).astype(int)

    @functools.cached_property
    def _ordered(self) -> Pencil:
        # The solver reads only a matrix's symmetric part, so one triangle can hold it.
        return self._A.times((selection(self._order, self._A.columns) @ folding(self._cones)).T)

    @functools.cached_property
    def storage(self) -> Storage:
        pattern = Pattern.build(self._ordered.pattern.toarray() > 0)
        return pattern if pattern.width <= _SPARSE_SHARE * self._A.columns else Storage()

    @functools.cached_property
    def cost(self) -> float:
        """The solver's own estimate for an iteration."""
        groups = Layout(self._cones).groups()
        known = Zeros.of(groups, self._ordered.constant.toarray()) if self.shared else self.storage
        return known.cost(groups, self._A.rows, self.shared)

    @functools.cached_property
    def _stored(self) -> tuple[Pencil, np.ndarray]:
        storage, A = self.storage, self._ordered
        owner = self._owner if self._by_rows else self._owner[:, self._order]
        if not isinstance(storage, Pattern):
            return A, owner
        if not self._by_rows:
            (row, column), moved = A.pattern.nonzero(), np.zeros((A.rows, storage.width), int)
            moved[row, storage.columns[row, column]] = owner[0, column]
            owner = moved
        return A.moved(storage.columns, storage.width), owner

    def stored(self, instance: Instance) -> AnyArray:
        """As the solver stores it, which spares a batch of them several copies."""
        A, owner = self._stored
        return _voided(A.dense(instance.values), instance, owner)
