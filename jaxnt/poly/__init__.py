"""Global minima of polynomials, by moment relaxations, with certificates and derivatives."""

from ._minimize import Minimum, minimize
from ._polynomial import Polynomial, variables

__all__ = ["Minimum", "Polynomial", "minimize", "variables"]
