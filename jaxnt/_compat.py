"""The modules that earlier releases' pickles name, and that have since moved or gone.

A pickle finds a class by its module and its name. So whoever moves a class that users can store
adds its old module here, and a file that holds it to `tests/released`.
"""

import importlib
import sys
import types
from typing import Any

# Each old module, and the one that has its classes now.
_MOVED = {
    "_cones.base": "_cones.cone",
    "_cones.free": "_cones.cone",
    "_jobs": "_solver",
    "_jobs.storage": "_kkt.storage",
    "_lmi": "_api.lmi",
    "_methods.base": "_methods.method",
}
# The classes that a layer of the second release was made of, by their modules in `jaxnt.cvxpy`.
_LAYER_PARTS = {
    "_bounds": ("Infinities", "Resting"),
    "_bridge": ("Bridge",),
    "_compression": ("Compression",),
    "_epigraph": ("Epigraph",),
    "_equalities": ("Equalities",),
    "_forms": ("Dual", "Primal"),
    "_maps": ("Pencil",),
    "_model": ("Model", "Output"),
    "_parameters": ("Parameter",),
    "_program": ("Constraints", "Program"),
    "_residuals": ("Residuals",),
    "_route": ("Route",),
    "_rows": ("Rows",),
    "_size": ("Budget",),
    "_verdict": ("Verdict",),
}


class _StandIn:
    """Holds what is unpickled: an object's attributes, or the `fields` of a named tuple."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> "_StandIn":
        stored = super().__new__(cls)
        stored.fields = fields
        return stored


def provide_moved_modules() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"jaxnt.{old}"] = importlib.import_module(f"jaxnt.{new}")


def provide_layer_parts(standard: type) -> None:
    """For `jaxnt.cvxpy` to call. `standard` is the one class of those modules that lives on."""
    for name, classes in _LAYER_PARTS.items():
        module = sys.modules[f"jaxnt.cvxpy.{name}"] = types.ModuleType(f"jaxnt.cvxpy.{name}")
        for kind in classes:
            setattr(module, kind, type(kind, (_StandIn,), {"__module__": module.__name__}))
    vars(sys.modules["jaxnt.cvxpy._bridge"])["Standard"] = standard
