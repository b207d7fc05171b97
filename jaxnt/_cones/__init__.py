"""The cones, one file each, and their product."""

import sys

from . import cone
from .algebra import Algebra, Coordinates, Motion, ratio
from .cone import Cone, dual_cone
from .exponential import Exponential
from .free import Free
from .nonnegative import Nonnegative
from .power import Power
from .psd import PSD, Hermitian
from .second_order import SecondOrder
from .space import Frame, Group, Space
from .sparsity import Sparsity, reach
from .squares import Squares
from .symmetric import Symmetric

# Pickles name a class's module, and this was `Cone`'s.
sys.modules[f"{__name__}.base"] = cone

__all__ = [
    "PSD",
    "Algebra",
    "Cone",
    "Coordinates",
    "Exponential",
    "Frame",
    "Free",
    "Group",
    "Hermitian",
    "Motion",
    "Nonnegative",
    "Power",
    "SecondOrder",
    "Space",
    "Squares",
    "Sparsity",
    "Symmetric",
    "dual_cone",
    "ratio",
    "reach",
]
