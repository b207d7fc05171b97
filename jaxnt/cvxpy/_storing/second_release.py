"""Layers that the second release pickled, as the objects that it had built.

Their modules are gone. Stand-ins take their names and only hold what is unpickled, and the layer
is rebuilt from the program among that.
"""

import sys
import types
from collections.abc import Sequence
from typing import Any

from .._algebra.budget import Budget
from .._algebra.maps import Map
from .._algebra.pencil import Pencil
from .._algebra.sparse import Sparse, sparse
from .._cone_program import Constraints, Description, Model, Output, Parameter, Program, Sources

_CLASSES = {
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


class _Stored:
    """An object's attributes, or the `fields` of a named tuple."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> "_Stored":
        stored = super().__new__(cls)
        stored.fields = fields
        return stored


def provide_modules(package: str, standard: type) -> None:
    """`standard` is the one class that results hold, and that lives on under another name."""
    for name, classes in _CLASSES.items():
        module = sys.modules[f"{package}.{name}"] = types.ModuleType(f"{package}.{name}")
        for kind in classes:
            setattr(module, kind, type(kind, (_Stored,), {"__module__": module.__name__}))
    vars(sys.modules[f"{package}._bridge"])["Standard"] = standard


def _pencil(old: Any) -> Pencil:
    return Pencil(sparse(old.terms), old.row, old.parameter, old.rows, old.parameters)


def _model(program: Any, outputs: Sequence[Any], change: Sparse | None) -> Model:
    """`change` leads from CVXPY's rows, which dual outputs read, to those of `program`."""
    P, c, d, h, constraints = program.fields
    G, zeros, cones = constraints.fields
    constraints = Constraints(_pencil(G), zeros, cones)
    program = Program(_pencil(P), Map(c), Map(d), Map(h), constraints, Sources.unknown(G.rows))
    outputs = tuple(
        Output(Map(matrix @ change.T if dual and change is not None else matrix), dual, *rest)
        for matrix, dual, *rest in (output.fields for output in outputs)
    )
    return Model(program, Budget(program.constraints.G.columns, G.rows), outputs)


def from_second_release(state: dict[str, Any]) -> Description:
    parameters, sign, gp = state["_settings"]
    native, conic = state["_native"], state["_conic_model"]
    # The program as CVXPY gave it was not kept, but that after the first reduction serves as well.
    model = _model(native.bridge.rows.reduced, native.outputs, native.bridge.rows.change)
    if conic is not None:
        conic = _model(conic.fields[0], conic.fields[2], None)
    parameters = tuple(Parameter(*parameter.fields) for parameter in parameters)
    return Description(parameters, sign, gp, state["_options"], model, conic)
