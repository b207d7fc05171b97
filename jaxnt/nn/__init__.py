"""Semidefinite programs as parts of a model: a layer, two relaxations, and their rounding."""

from ._layer import SDPLayer
from ._relaxations import maxcut, shor
from ._rounding import rank_one

__all__ = ["SDPLayer", "maxcut", "rank_one", "shor"]
