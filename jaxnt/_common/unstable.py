"""Every use of an interface that JAX does not promise to keep, but for the second CPU client.

What jaxnt can do without is `_optional`, and its loss costs only speed.
"""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


@contextlib.contextmanager
def _needing(what: str) -> Iterator[None]:
    try:
        yield
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"jaxnt needs {what}, which JAX {jax.__version__} does not have in the expected form "
            f"({error}). Upgrade jaxnt, or install an earlier JAX."
        ) from error


def _find(module: str, name: str) -> Any:
    with _needing(f"{module}.{name}"):
        return getattr(importlib.import_module(module), name)


def _optional(module: str, name: str) -> Any:
    try:
        return _find(module, name)
    except ImportError:
        return None


Tracer = _find("jax.core", "Tracer")
_Primitive = _find("jax.extend.core", "Primitive")
_Literal = _find("jax.extend.core", "Literal")
_Zero = _find("jax.interpreters.ad", "Zero")
_lower_fun = _find("jax.interpreters.mlir", "lower_fun")
_buffer_callback = _optional("jax.experimental.buffer_callback", "buffer_callback")
_set_xla_metadata = _optional("jax.experimental.xla_metadata", "set_xla_metadata")
is_linear = _find("jax.interpreters.ad", "is_undefined_primal")
dense_cotangent = _find("jax.interpreters.ad", "instantiate_zeros")
_WAYS = "host_to_device", "device_to_host", "device_to_device"
_GUARDS, _FREE = [f"jax_transfer_guard_{way}" for way in _WAYS], {None, "allow"}


def option(name: str) -> Any:
    """The value in this thread of one of JAX's options."""
    with _needing(f"the option {name}"):
        return getattr(jax.config, name)


def guards_transfers() -> bool:
    """Whether a transfer guard may be on in this thread."""
    return not _FREE.issuperset([getattr(jax.config, name, "") for name in _GUARDS])


def options() -> dict[str, Any]:
    """All of them, or none if JAX does not list them."""
    return dict(getattr(jax.config, "values", {}))


def has_started(unknown: bool) -> bool:
    """Whether JAX has made its devices, and so its threads. This takes no lock."""
    backends = _optional("jax._src.xla_bridge", "_backends")
    return unknown if backends is None else bool(backends)


def known_value(x: Any) -> Any:
    """The value of `x`, which a plain `jax.grad` knows although it traces it, or else None."""
    return getattr(x, "to_concrete_value", lambda: None)() if isinstance(x, Tracer) else x


@jax.jit
def _identity(value: Any) -> Any:
    return value


def through_call(value: Any) -> Any:
    """`value`, passed through a call that XLA may not inline."""
    if _set_xla_metadata is None:
        return _identity(value)
    with _set_xla_metadata(inlineable="false"):
        return _identity(value)


def plain_jaxpr(function: Callable[..., Any], types: Sequence[Any]) -> Any:
    """A closed jaxpr, in which JAX has expanded the primitives that it defines by others."""
    traced = jax.jit(function).trace(*types)
    return getattr(traced, "lojax", traced).jaxpr


def is_literal(atom: Any) -> bool:
    """Whether an operand in a jaxpr is a number, and not a variable."""
    return isinstance(atom, _Literal)


def scan_counts(parameters: dict[str, Any]) -> tuple[int, int]:
    """How many of the operands of a `scan` in a jaxpr are constant, and how many are carried."""
    if "num_carry" in parameters:
        return parameters["num_consts"], parameters["num_carry"]
    with _needing("the parameters of scan"):
        constant, carried, _ = parameters["ft_in"].unpack()
    return len(constant), len(carried)


def is_zero(tangent: Any) -> bool:
    return isinstance(tangent, _Zero)


def zero_tangent(x: Any) -> Any:
    with _needing("symbolic zeros"):
        return _Zero(jax.typeof(x).to_tangent_aval())


def linear_type(operand: Any) -> Any:
    """The type of an operand for which `is_linear` holds."""
    with _needing("the type of a transposed operand"):
        return operand.aval


def as_traced(function: Callable[..., Any], types: Sequence[Any]) -> tuple[Any, list[Any]]:
    """A function that repeats the operations of this one, and the types of its results."""
    jaxpr = jax.make_jaxpr(function)(*types)
    return _find("jax.extend.core", "jaxpr_as_fun")(jaxpr), jaxpr.out_avals


def result_types(operands: Sequence[Any], results: Sequence[jax.ShapeDtypeStruct]) -> list[Any]:
    """Abstract values that are replicated on the operands' mesh."""
    first, *_ = operands
    with _needing("meshes and manual axes in abstract values"):
        meshes = [x.sharding.mesh for x in operands]
        mesh = next((mesh for mesh in meshes if not mesh.empty), meshes[0])
        # Inside a caller's `shard_map`, the results vary wherever any operand does.
        varying = frozenset().union(*(x.manual_axis_type.varying for x in operands))
        like = functools.partial(
            first.update,
            weak_type=False,
            sharding=jax.NamedSharding(mesh, jax.P()),
            manual_axis_type=first.manual_axis_type.update(varying=varying),
        )
    return [like(shape=result.shape, dtype=result.dtype) for result in results]


def can_call_host() -> bool:
    return _buffer_callback is not None and not jax.distributed.is_initialized()


class Target(NamedTuple):
    """What a program is lowered for."""

    platforms: Sequence[str]
    is_export: bool
    is_here: bool  # whether it runs in this process alone, on one device with no mesh
    is_share: bool  # whether it is one device's share of a `shard_map` over all axes of its mesh


def _lower(
    expand: Callable[..., Any], guard: Callable[..., Any], context: Any, *values: Any, **rest: Any
) -> Any:
    """The rule that `job_lowering` describes."""

    def plain(avals: Sequence[Any]) -> list[Any]:
        """Typed as the arrays that `expand` makes itself are, since the two must mix."""
        whole = jax.NamedSharding(jax.sharding.get_abstract_mesh(), jax.P())
        return [
            x.update(
                sharding=whole, manual_axis_type=x.manual_axis_type.update(varying=frozenset())
            )
            for x in avals
        ]

    with _needing("the lowering's context"):
        module = context.module_context
        is_export = module.lowering_parameters.for_export
        is_here = (
            not is_export
            and getattr(module.axis_context, "num_devices", None) == 1
            and all(x.sharding.mesh.empty for x in context.avals_in)
        )
        manual_axes = getattr(module.axis_context, "manual_axes", None)
        is_share = bool(manual_axes) and manual_axes == set(module.axis_context.mesh.axis_names)
        target = Target(context.platforms or module.platforms, is_export, is_here, is_share)
        context = context.replace(
            avals_in=plain(context.avals_in), avals_out=plain(context.avals_out)
        )
    callbacks = getattr(module, "host_callbacks", [])
    earlier = len(callbacks)
    with jax.enable_x64(True):
        function = functools.partial(expand, target=target, **rest)
        results = _lower_fun(function, multiple_results=True)(context, *values)
    if isinstance(callbacks, list):
        callbacks[earlier:] = [guard(x) if callable(x) else x for x in callbacks[earlier:]]
    return results


def job_lowering(expand: Callable[..., Any], guard: Callable[..., Any]) -> Callable[..., Any]:
    """As `lowering`, but `expand` is also given the `target`.

    `guard` wraps the very function that XLA calls for each `call_host` in it.
    """
    return functools.partial(_lower, expand, guard)


def lowering(expand: Callable[..., Any]) -> Callable[..., Any]:
    """The rule for a primitive whose results `expand` computes in JAX, with x64 on."""

    def rule(*arguments: Any, **parameters: Any) -> Any:
        with jax.enable_x64(True):
            return _lower_fun(expand, multiple_results=True)(*arguments, **parameters)

    return rule


def define_probe(name: str) -> Callable[[], Any]:
    """An operation with no operands. It gives False if it is run, and a tracer if it is staged."""
    with _needing("the rules of primitives"):
        primitive = _Primitive(name)
        primitive.def_impl(lambda: np.False_)
        primitive.def_abstract_eval(lambda: jax.typeof(np.False_))
    rule = _lower_fun(lambda: np.False_, multiple_results=False)
    _find("jax.interpreters.mlir", "register_lowering")(primitive, rule)
    return primitive.bind


def define_primitive(
    name: str,
    *,
    evaluate: Callable[..., Any],
    types: Callable[..., Any],
    lower: Callable[..., Any],
    vmap: Callable[..., Any],
    jvp: Callable[..., Any],
    transpose: Callable[..., Any],
) -> Callable[..., Any]:
    """The `bind` of a new primitive with several results."""
    register = _find("jax.interpreters.mlir", "register_lowering")
    with _needing("the rules of primitives"):
        primitive = _Primitive(name)
        primitive.multiple_results = True
        primitive.def_impl(evaluate)
        primitive.def_abstract_eval(types)
    # As two rules, so that an export for several platforms asks for the CPU's apart.
    register(primitive, lower)
    register(primitive, functools.partial(lower), platform="cpu")
    _find("jax.interpreters.batching", "fancy_primitive_batchers")[primitive] = vmap
    _find("jax.interpreters.ad", "primitive_jvps")[primitive] = jvp
    _find("jax.interpreters.ad", "primitive_transposes")[primitive] = transpose
    return primitive.bind


def call_host(
    fill: Callable[[list[np.ndarray], list[np.ndarray]], None],
    operands: Sequence[Any],
    results: list[jax.ShapeDtypeStruct],
) -> list[Any]:
    """The results that `fill(operands, outputs)` writes. Its arrays are the program's own memory.

    `jax.pure_callback` would put the operands on a device, which can wait for the very threads that
    are running the program. It would also round float64 on a thread where x64 is off.
    """

    def callback(_: Any, outputs: Sequence[Any], *inputs: Any) -> None:
        fill(list(map(np.asarray, inputs)), list(map(np.asarray, outputs)))

    return _buffer_callback(callback, results)(*operands)


@functools.cache
def _copying_callback() -> Any:
    def lower(context: Any, *values: Any, function: Any, results: Any) -> Any:
        emit = _find("jax.interpreters.mlir", "emit_python_callback")
        types = context.avals_in, context.avals_out
        return emit(context, function, None, values, *types, has_side_effect=False)[0]

    primitive = _Primitive("jaxnt_host")
    primitive.multiple_results = True
    shaped = _find("jax.core", "ShapedArray")
    primitive.def_abstract_eval(lambda *_, function, results: [shaped(*x) for x in results])
    _find("jax.interpreters.mlir", "register_lowering")(primitive, lower)
    return primitive


def call_host_with_copies(
    function: Callable[..., list[np.ndarray]], operands: Sequence[Any], results: Sequence[Any]
) -> list[Any]:
    """As `call_host`, from any device. JAX may round a result of `function` that has 64 bits."""
    types = tuple((x.shape, x.dtype) for x in results)
    return _copying_callback().bind(*operands, function=function, results=types)


def launch_ptx(
    ptx: str,
    name: str,
    blocks: int,
    threads: int,
    shared_bytes: int,
    inputs: Sequence[Any],
    outputs: Sequence[jax.ShapeDtypeStruct],
) -> list[Any]:
    """The arrays that a kernel writes. Its parameters are the `inputs`, and then those."""
    if (ptx_kernel := _optional("jax.executor", "ptx_kernel")) is None:
        # Before JAX 0.12 there is only XLA's own target.
        sizes = {"grid_x": blocks, "block_x": threads, "shared_mem_bytes": shared_bytes}
        sizes |= dict.fromkeys(["grid_y", "grid_z", "block_y", "block_z"], 1)
        attributes = {key: np.int32(size) for key, size in sizes.items()}
        call = jax.ffi.ffi_call("__gpu$xla.gpu.ptx", outputs)
        return list(call(*inputs, name=name, kernel_type="ptx", kernel_data=ptx, **attributes))

    kernel = functools.partial(
        ptx_kernel,
        written=[False] * len(inputs) + [True] * len(outputs),
        kernel_name=name,
        ptx=ptx,
        grid_dim=(blocks, 1, 1),
        block_dim=(threads, 1, 1),
        shmem_bytes=shared_bytes,
    )
    written = [jax.new_ref(jax.lax.empty(x.shape, x.dtype)) for x in outputs]
    _find("jax.executor", "jit")(lambda *buffers: kernel(*buffers))(
        *map(jax.numpy.asarray, inputs), *written
    )
    return [ref[...] for ref in written]


def on_device(device: Any) -> jax.sharding.Sharding:
    renamed = hasattr(jax.sharding, "make_single_device_sharding")
    name = "make_single_device_sharding" if renamed else "SingleDeviceSharding"
    return _find("jax.sharding", name)(device)


def with_known_options(compile_: Callable[[dict[str, Any]], Any], options: dict[str, Any]) -> Any:
    """XLA's options only tune a program, so any that a release no longer has is left out."""
    try:
        return compile_(options)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if len(known) == len(options):
            raise
    return with_known_options(compile_, known)
