"""What a pickled layer holds: its description, as NumPy arrays and builtins that name no module.

A change to what is written needs a new `_VERSION`, and `from_plain` must go on reading the others.
Before there were versions, a layer was pickled as the objects that it had built. `_compat` has
stand-ins for those, and `from_second_release` rebuilds the layer from the program among them.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._common import is_traced
from .._cones import PSD, Exponential, Hermitian, Nonnegative, Power, SecondOrder
from .._methods import AdaptiveNT, FullNT, PredictorCorrector
from .._sparse import CSR, Map, sparse
from ._conic.budget import Budget
from ._conic.pencil import Pencil
from ._conic.program import Constraints, Description, Model, Output, Parameter, Program, Sources

_VERSION = 2
_CONES = {
    kind.__name__: kind for kind in (Nonnegative, SecondOrder, PSD, Hermitian, Exponential, Power)
}
_METHODS = {kind.__name__: kind for kind in (PredictorCorrector, FullNT, AdaptiveNT)}

Plain = dict[str, Any]


def _plain_matrix(matrix: CSR) -> Plain:
    arrays = {name: np.array(getattr(matrix, name)) for name in ("data", "indices", "indptr")}
    return arrays | {"shape": tuple(map(int, matrix.shape))}


def _matrix(plain: Plain) -> CSR:
    return sparse((plain["data"], plain["indices"], plain["indptr"]), plain["shape"])


def _plain_pencil(pencil: Pencil) -> Plain:
    index = {"row": pencil.row, "parameter": pencil.parameter}
    counts = {"rows": int(pencil.rows), "parameters": int(pencil.parameters)}
    return {"terms": _plain_matrix(pencil.terms), **index, **counts}


def _pencil(plain: Plain) -> Pencil:
    index = (plain[name] for name in ("row", "parameter", "rows", "parameters"))
    return Pencil(_matrix(plain["terms"]), *index)


def _plain_model(model: Model) -> Plain:
    program, constraints = model.program, model.program.constraints
    return {
        "P": _plain_pencil(program.P),
        "G": _plain_pencil(constraints.G),
        **{name: _plain_matrix(getattr(program, name).matrix) for name in "cdh"},
        "zeros": int(constraints.zeros),
        "cones": [
            (type(cone).__name__, cone.alphas if isinstance(cone, Power) else cone.size)
            for cone in constraints.cones
        ],
        "sources": program.sources._asdict(),
        "counts": model.budget.counts,
        "outputs": [
            (_plain_matrix(matrix.matrix), dual, shape, bool(complex_))
            for matrix, dual, shape, complex_ in model.outputs
        ],
    }


def _model(plain: Plain) -> Model:
    cones = tuple(_CONES[kind](size) for kind, size in plain["cones"])
    constraints = Constraints(_pencil(plain["G"]), plain["zeros"], cones)
    c, d, h = (Map(_matrix(plain[name])) for name in "cdh")
    outputs = tuple(Output(Map(_matrix(matrix)), *rest) for matrix, *rest in plain["outputs"])
    return Model(
        Program(_pencil(plain["P"]), c, d, h, constraints, Sources(**plain["sources"])),
        Budget(*plain["counts"]),
        outputs,
    )


def _plain_option(value: Any) -> Any:
    if type(value) in _METHODS.values():
        settings = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"kind": type(value).__name__, "settings": settings}
    return np.asarray(value) if isinstance(value, jax.Array) and not is_traced(value) else value


def _option(plain: Any) -> Any:
    return _METHODS[plain["kind"]](**plain["settings"]) if isinstance(plain, dict) else plain


def to_plain(description: Description) -> Plain:
    parameters, sign, gp, options, model, conic_model = description
    return {
        "version": _VERSION,
        "parameters": [tuple(parameter) for parameter in parameters],
        "sign": sign,
        "gp": gp,
        "options": {name: _plain_option(value) for name, value in options.items()},
        "model": _plain_model(model),
        "conic model": None if conic_model is None else _plain_model(conic_model),
    }


def from_plain(plain: Plain) -> Description:
    if plain["version"] > _VERSION:
        raise ValueError(
            f"This layer was stored in format {plain['version']}, and this jaxnt reads formats up "
            f"to {_VERSION}. Install a newer jaxnt."
        )
    return Description(
        tuple(Parameter(*parameter) for parameter in plain["parameters"]),
        plain["sign"],
        plain["gp"],
        {name: _option(value) for name, value in plain["options"].items()},
        _model(plain["model"]),
        None if plain["conic model"] is None else _model(plain["conic model"]),
    )


def _old_pencil(old: Any) -> Pencil:
    return Pencil(sparse(old.terms), old.row, old.parameter, old.rows, old.parameters)


def _old_model(program: Any, outputs: Sequence[Any], change: CSR | None) -> Model:
    """`change` leads from CVXPY's rows, which dual outputs read, to those of `program`."""
    P, c, d, h, constraints = program.fields
    G, zeros, cones = constraints.fields
    constraints = Constraints(_old_pencil(G), zeros, cones)
    program = Program(_old_pencil(P), Map(c), Map(d), Map(h), constraints, Sources.unknown(G.rows))
    outputs = tuple(
        Output(Map(matrix @ change.T if dual and change is not None else matrix), dual, *rest)
        for matrix, dual, *rest in (output.fields for output in outputs)
    )
    return Model(program, Budget(program.constraints.G.columns, G.rows), outputs)


def from_second_release(state: dict[str, Any]) -> Description:
    parameters, sign, gp = state["_settings"]
    native, conic = state["_native"], state["_conic_model"]
    # The program as CVXPY gave it was not kept, but that after the first reduction serves as well.
    model = _old_model(native.bridge.rows.reduced, native.outputs, native.bridge.rows.change)
    if conic is not None:
        conic = _old_model(conic.fields[0], conic.fields[2], None)
    parameters = tuple(Parameter(*parameter.fields) for parameter in parameters)
    return Description(parameters, sign, gp, state["_options"], model, conic)
