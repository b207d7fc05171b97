"""The cones, one file each, and their product."""

from .algebra import Algebra, Coordinates, Motion, ratio
from .cone import Cone, Free, dual_cone
from .exponential import Exponential
from .faces import ConeFace, semidefinite
from .nonnegative import Nonnegative
from .power import Power
from .psd import PSD, Hermitian, RealMatrices
from .second_order import SecondOrder
from .space import Frame, Group, Space
from .sparsity import Sparsity, reach
from .squares import Residual, Squares
from .symmetric import Symmetric, split_values
from .terms import Coefficients, Formula, Terms, positions
