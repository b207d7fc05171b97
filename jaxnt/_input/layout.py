"""From the caller's blocks to flat vectors, with equal blocks side by side, and back."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from .._common import AnyArray, backend, is_traced, usual_promotion
from .._cones import Algebra, Cone, Coordinates, Group, reach


@dataclass(frozen=True)
class Layout:
    cones: tuple[Cone, ...]

    @functools.cached_property
    def _members(self) -> dict[Coordinates, list[int]]:
        """The blocks of each kind, with free variables last."""
        members: dict[Coordinates, list[int]] = {}
        for index, cone in enumerate(self.cones):
            members.setdefault(cone._storage()[0].family, []).append(index)
        members = {
            family.stacked([self.cones[i]._storage()[0] for i in indices]): indices
            for family, indices in members.items()
        }
        return dict(sorted(members.items(), key=lambda item: not isinstance(item[0], Algebra)))

    def groups(self, A: np.ndarray | None = None) -> tuple[Group, ...]:
        """Given a flat A that is known and shared, the groups also record how sparse it is."""
        # Eliminating free variables mixes the constraints, and so fills them in.
        A = A if all(isinstance(kind, Algebra) for kind in self._members) else None
        groups, start = [], 0
        for kind, members in self._members.items():
            blocks = sum(self.cones[i]._storage()[1] for i in members)
            part = slice(start, start := start + blocks * kind.raw)
            if A is None:
                groups.append(Group(kind, blocks))
                continue
            own = A[:, part].reshape(len(A), blocks, kind.raw)
            width = kind.sparse_width(own.reshape(-1, kind.raw))
            groups.append(Group(kind, blocks, width, reach(kind, own != 0)))
        return tuple(groups)

    def flatten(self, blocks: Sequence[AnyArray]) -> AnyArray:
        """One array with the blocks' broadcast leading axes, and then one axis."""
        return (_flatten_compiled if is_traced(blocks) else Layout._flatten)(self, blocks)

    # Data that is not finite is reported by its status.
    @np.errstate(all="ignore")
    @usual_promotion()
    def _flatten(self, blocks: Sequence[AnyArray]) -> AnyArray:
        parts = [
            kind.flatten(blocks[i]) for kind, members in self._members.items() for i in members
        ]
        if len(parts) == 1:
            return parts[0]
        if backend(*parts) is np:
            lead = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
            return np.concatenate([np.broadcast_to(p, lead + p.shape[-1:]) for p in parts], -1)
        # Under explicit sharding, blocks can be joined only once they all have the batch's.
        zeros = sum(jnp.zeros_like(part[..., :1]) for part in parts if part.shape[:-1])
        return jnp.concatenate([part + zeros for part in parts], -1)

    @usual_promotion()
    def unflatten(self, flat: AnyArray) -> list[AnyArray]:
        order = [(kind, i) for kind, members in self._members.items() for i in members]
        stops = np.cumsum([kind.raw * self.cones[i]._storage()[1] for kind, i in order])
        parts = backend(flat).split(flat, stops[:-1], -1) if len(order) > 1 else [flat]
        blocks = {i: kind.unflatten(part) for (kind, i), part in zip(order, parts, strict=True)}
        return [blocks[i] for i in range(len(order))]


# Under a plain `jax.grad`, each operation on its own would copy the data.
_flatten_compiled = jax.jit(Layout._flatten, static_argnums=0)
