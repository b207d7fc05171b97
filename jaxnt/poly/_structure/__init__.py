"""What follows from a problem's monomials. It is built once, in NumPy, and cached."""

from .forms import Form, form_of
from .monomials import Monomial, times
from .relaxation import Equations, TooLarge
from .system import Supports, System, system_of
from .table import Table

__all__ = [
    "Equations",
    "Form",
    "Monomial",
    "Supports",
    "System",
    "Table",
    "TooLarge",
    "form_of",
    "system_of",
    "times",
]
