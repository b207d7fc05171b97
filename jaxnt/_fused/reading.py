"""Reading a jaxpr into a `Program`.

A value stays an expression until it is read twice or broadcast, and only then is it stored. So a
chain of elementwise operations, with the sums among them, becomes one step.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._common import unstable
from . import arrays
from .functions import OPERATIONS
from .steps import Program, Values
from .values import Constant, DoesNotFit, Mapped, Value, numbering

_CALLS = {"jit", "closed_call", "custom_jvp_call", "eval_jaxpr"}
_IDENTITIES = {"stop_gradient", "copy", "optimization_barrier", "reshard"}
_REDUCTIONS = {
    "reduce_sum": "add",
    "reduce_prod": "mul",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "and",
    "reduce_or": "or",
}
_INDEXING = {
    "dot_general": arrays.product,
    "dynamic_slice": arrays.dynamic_slice,
    "gather": arrays.gather,
}


def _argmax(x: Array, axes: Sequence[int], index_dtype: Any) -> Array:
    (axis,) = axes
    numbers = lax.broadcasted_iota(index_dtype, x.shape, axis)
    is_largest = (x == x.max(axis, keepdims=True)) | (x != x)
    return jnp.where(is_largest, numbers, x.shape[axis]).min(axis)


def _top_k(x: Array, k: int, axis: int = -1, is_stable: bool = True) -> tuple[Array, Array]:
    numbers = lax.broadcasted_iota(np.int32, x.shape, axis % x.ndim)
    values, places = [], []
    for _ in range(k):
        values.append(x.max(axis, keepdims=True))
        places.append(jnp.expand_dims(_argmax(x, [axis % x.ndim], np.int32), axis))
        x = jnp.where(numbers == places[-1], -np.inf, x)
    return jnp.concatenate(values, axis), jnp.concatenate(places, axis)


def _integer_pow(x: Array, y: int) -> Array:
    power = functools.reduce(lax.mul, [x] * abs(y)) if y else jnp.ones_like(x)
    return power if y >= 0 else 1 / power


# Operations that are written with simpler ones.
_COMPOSED: dict[str, Callable[..., Any]] = {
    "argmax": _argmax,
    "top_k": _top_k,
    "integer_pow": _integer_pow,
}


def call(program: Program, function: Callable[..., Any], arguments: Values) -> Values:
    """The flat results of a function that JAX can trace."""
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arguments]
    return read(program, unstable.plain_jaxpr(function, types), arguments)


def read(program: Program, closed: Any, arguments: Values) -> Values:
    """The results of a closed jaxpr. Equations that they do not need are left out."""
    jaxpr, needed, values = closed.jaxpr, [], {}

    def variables(atoms: Sequence[Any]) -> set[Any]:
        return {atom for atom in atoms if not unstable.is_literal(atom)}

    readers = collections.Counter(atom for atom in jaxpr.outvars if not unstable.is_literal(atom))
    for equation in reversed(jaxpr.eqns):
        if any(readers[variable] for variable in equation.outvars):
            needed.append(equation)
            readers.update(variables(equation.invars))

    def define(names: Sequence[Any], found: Values) -> None:
        for name, value in zip(names, found, strict=True):
            is_reused = readers[name] > 1 and not _is_outer_product(value)
            values[name] = program.stored(value) if is_reused else value

    def value_of(atom: Any) -> Value:
        if unstable.is_literal(atom):
            return Constant.of(np.asarray(atom.val, atom.aval.dtype))
        return values[atom]

    define(jaxpr.constvars, [Constant.of(np.asarray(x)) for x in closed.consts])
    define(jaxpr.invars, arguments)
    for equation in reversed(needed):
        define(equation.outvars, _apply(program, equation, [*map(value_of, equation.invars)]))
    return [*map(value_of, jaxpr.outvars)]


def _is_outer_product(value: Value) -> bool:
    """Whether it is one operation on arrays that are smaller, and so not worth its memory."""
    is_one_operation = isinstance(value, Mapped) and not any(x.is_computed for x in value.parts)
    return is_one_operation and value.size > 2 * sum(buffer.size for buffer in value.buffers)


def _apply(program: Program, equation: Any, arguments: Values) -> Values:
    name, parameters = equation.primitive.name, equation.params
    types = [variable.aval for variable in equation.outvars]
    if not any(x.size for x in types):
        return [Constant.of(np.zeros(x.shape, x.dtype)) for x in types]
    if name in _CALLS:
        return read(program, parameters.get("jaxpr") or parameters["call_jaxpr"], arguments)
    if name in _IDENTITIES:
        return arguments
    if name == "iota":
        return [Constant.of(np.indices(types[0].shape, types[0].dtype)[parameters["dimension"]])]
    if name == "platform_index":
        is_ours = [names is None or "cuda" in names for names in parameters["platforms"]]
        return [Constant.of(np.int32(is_ours.index(True)))]
    if name in _COMPOSED:
        return call(program, functools.partial(_COMPOSED[name], **parameters), arguments)

    # What is common to all problems is computed once, as far as it goes.
    common = all(x.common for x in arguments)
    if not common:
        arguments = [program.stored(x) if x.common else x for x in arguments]
    if name in arrays.MOVES:
        return arrays.moved(program, functools.partial(arrays.MOVES[name], **parameters), arguments)
    if name in _INDEXING:
        return [_INDEXING[name](program, *arguments, **parameters)]
    if name in _REDUCTIONS:
        return [arrays.reduced(program, _REDUCTIONS[name], arguments[0], parameters["axes"])]
    if name in OPERATIONS:
        return [arrays.mapped(program, name, types[0].dtype, *arguments)]
    if name == "while":
        return _while(program, arguments, common, **parameters)
    if name == "cond":
        return _cond(program, arguments, common, types, parameters["branches"])
    if name == "scan":
        return _scan(program, arguments, common, parameters)
    raise DoesNotFit(f"it needs the operation {name}")


def _while(
    program: Program,
    arguments: Values,
    common: bool,
    cond_jaxpr: Any,
    cond_nconsts: int,
    body_jaxpr: Any,
    body_nconsts: int,
) -> Values:
    count = cond_nconsts + body_nconsts
    fixed = [program.stored(x) for x in arguments[:count]]
    return program.loop(
        lambda state: read(program, cond_jaxpr, fixed[:cond_nconsts] + state)[0],
        lambda state: read(program, body_jaxpr, fixed[cond_nconsts:] + state),
        arguments[count:],
        common,
    )


def _cond(
    program: Program, arguments: Values, common: bool, types: Sequence[Any], branches: Sequence[Any]
) -> Values:
    which, *operands = arguments
    if isinstance(which, Constant):
        return read(program, branches[int(which.data[0])], operands)
    operands = [program.stored(x) for x in operands]
    sides = [functools.partial(read, program, branch, operands) for branch in branches]
    return program.branch(which, sides, types, common)


def _scan(program: Program, arguments: Values, common: bool, parameters: dict[str, Any]) -> Values:
    """A loop with a counter. One that reads or writes stacks is short, and is written out."""
    body, length = parameters["jaxpr"], parameters["length"]
    constants, carried = unstable.scan_counts(parameters)
    fixed = [program.stored(x) for x in arguments[:constants]]
    state, stacks = arguments[constants : constants + carried], arguments[constants + carried :]
    if not stacks and len(body.out_avals) == carried and length > 1:

        def going(state: Values) -> Value:
            return arrays.mapped(program, "lt", bool, state[0], Constant.of(np.int32(length)))

        def step(state: Values) -> Values:
            count = arrays.mapped(program, "add", np.int32, state[0], Constant.of(np.int32(1)))
            return [count, *read(program, body, fixed + state[1:])]

        return program.loop(going, step, [Constant.of(np.int32(0)), *state], common)[1:]

    stacks, outputs = [program.stored(x) for x in stacks], []
    direction = -1 if parameters["reverse"] else 1
    for k in range(length)[::direction]:
        entries = [arrays.picked(program, x, numbering(x.shape)[k]) for x in stacks]
        found = [program.stored(x) for x in read(program, body, fixed + state + entries)]
        state, outputs = found[:carried], [*outputs, found[carried:]]
    stacked = (
        arrays.moved(program, lambda *tables: np.stack(tables), [*parts])[0]
        for parts in zip(*outputs[::direction], strict=True)
    )
    return [*state, *stacked]
