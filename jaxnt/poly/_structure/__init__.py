"""What follows from a problem's monomials. It is built once, in NumPy, and cached."""

from .forms import MomentForm, form_of
from .monomials import Monomial, lowered, times
from .relaxation import Equations, RelaxationTooLarge
from .system import CACHED, Supports, System, system_of
