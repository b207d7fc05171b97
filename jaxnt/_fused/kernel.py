"""Compiling a function of one problem: read it, lay out its memory, and write it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax

from .memory import SCRATCH, Layout, Liveness, Place, end_to_end
from .reading import call
from .steps import Program, Step, operand
from .threads import MOST_THREADS
from .values import Buffer, DoesNotFit
from .writing import Parameter, Writer

_POOL = "pool"


class Kernel(NamedTuple):
    """Its parameters are the arrays that it reads, those that it writes, and scratch memory."""

    name: str
    ptx: str
    threads: int
    shared_bytes: int
    scratch_bytes: int  # for each problem


class Fused(NamedTuple):
    """A function as a kernel with a block for each problem.

    What it makes of the common operands alone is done beforehand, by one block of `setup`. That
    reads those operands and writes a pool. `main` reads them, the pool and each problem's own.
    """

    setup: Kernel | None
    pool_bytes: int
    main: Kernel
    results: tuple[jax.ShapeDtypeStruct, ...]  # of one problem


def _kernel(
    steps: list[Step],
    liveness: Liveness,
    threads: int,
    parameters: Mapping[str, Parameter],
    places: Mapping[Buffer, Place],
) -> Kernel:
    layout = Layout.build(liveness, places)
    parameters = {**parameters, SCRATCH: Parameter(layout.scratch_bytes, written=True)}
    name, ptx = Writer(threads, liveness, layout, parameters).text(steps)
    return Kernel(name, ptx, threads, layout.shared_bytes, layout.scratch_bytes)


def _named(
    name: str, buffers: Sequence[Buffer], written: bool
) -> tuple[dict[str, Parameter], dict[Buffer, Place]]:
    """A parameter for each buffer."""
    named = {f"{name}{number}": buffer for number, buffer in enumerate(buffers)}
    parameters = {key: Parameter(0 if x.common else x.bytes, written) for key, x in named.items()}
    return parameters, {buffer: Place(key) for key, buffer in named.items()}


def fuse(
    function: Callable[..., Any], common: Sequence[Any], own: Sequence[Any], threads: int
) -> Fused:
    """`function(*common, *own)`, from one problem's types. It may raise `DoesNotFit`."""
    program = Program()
    given = [operand(x.shape, x.dtype, common=True) for x in common]
    inputs = [operand(x.shape, x.dtype, common=False) for x in own]
    try:
        values = call(program, function, [*given, *inputs])
    except TypeError as error:
        # A later JAX may give an operation a parameter whose meaning is not known here.
        raise DoesNotFit(f"an operation has an unknown form: {error}") from error
    outputs = [operand(x.shape, x.dtype, common=False) for x in values]
    program.assign(outputs, values)

    given_names, given_places = _named("common", [x.buffer for x in given], written=False)
    input_names, input_places = _named("input", [x.buffer for x in inputs], written=False)
    output_names, output_places = _named("output", [x.buffer for x in outputs], written=True)
    of_main = Liveness(program.main, output_places)
    of_setup = Liveness(program.setup, of_main.inputs)
    made = dict.fromkeys(step.target.buffer for step in of_setup.needed)
    pool, pool_bytes = end_to_end([x for x in made if x in of_main.inputs], _POOL)

    setup = None
    if pool:
        names = given_names | {_POOL: Parameter(0, written=True)}
        setup = _kernel(program.setup, of_setup, MOST_THREADS, names, given_places | pool)
    names = given_names | {_POOL: Parameter(0, written=False)} | input_names | output_names
    places = given_places | pool | input_places | output_places
    main = _kernel(program.main, of_main, threads, names, places)
    results = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in values)
    return Fused(setup, pool_bytes, main, results)
