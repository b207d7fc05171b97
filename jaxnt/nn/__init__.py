"""Semidefinite programs as parts of a model: a layer, relaxations, and their rounding."""

from ._constraints import find_constraints
from ._layer import SDPLayer
from ._relaxations import maxcut, rank_one, shor

__all__ = ["SDPLayer", "find_constraints", "maxcut", "rank_one", "shor"]
