"""The cones, one file each, and their product."""

import sys

from . import cone
from .algebra import Algebra, Coordinates, Motion, ratio
from .cone import Cone, dual_cone
from .exponential import Exponential
from .free import Free
from .nonnegative import Nonnegative
from .power import Power
from .psd import PSD, Hermitian, RealMatrices
from .second_order import SecondOrder
from .space import Frame, Group, Space
from .sparsity import Sparsity, reach
from .squares import Residual, Squares
from .symmetric import Symmetric, split_values
from .terms import Coefficients, Formula, Terms, positions

# Pickles name a class's module, and this was `Cone`'s.
sys.modules[f"{__name__}.base"] = cone

__all__ = [
    "PSD",
    "Algebra",
    "Coefficients",
    "Cone",
    "Coordinates",
    "Exponential",
    "Formula",
    "Frame",
    "Free",
    "Group",
    "Hermitian",
    "Motion",
    "Nonnegative",
    "Power",
    "RealMatrices",
    "Residual",
    "SecondOrder",
    "Space",
    "Sparsity",
    "Squares",
    "Symmetric",
    "Terms",
    "dual_cone",
    "positions",
    "ratio",
    "reach",
    "split_values",
]
