"""The cones, one file each, and their product."""

from .base import Cone, ratio
from .free import Free
from .nonnegative import Nonnegative
from .psd import PSD, Hermitian
from .second_order import SecondOrder
from .space import Frame, Group, Space

__all__ = [
    "PSD",
    "Cone",
    "Frame",
    "Free",
    "Group",
    "Hermitian",
    "Nonnegative",
    "SecondOrder",
    "Space",
    "ratio",
]
