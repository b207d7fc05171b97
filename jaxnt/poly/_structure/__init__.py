"""What follows from a problem's monomials. It is built once, in NumPy, and cached."""

from .band import Band
from .cliques import Clique, Graph
from .forms import MomentForm, form_of
from .monomials import Monomial, lowered, times
from .relaxation import MAX_CANDIDATES, Equations, RelaxationTooLarge, clique_choices
from .system import CACHED, Supports, System, graph_of, system_of
