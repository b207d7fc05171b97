"""A job on one accelerator, outside `jit`. Batches are padded, so that they share programs."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._common import logger, unstable
from .._fused import Fused
from .._linalg import take
from . import plan as plans
from .fusion import FirstPass, Fusion, log_choice, run_kernel
from .gather import in_groups, with_fallback
from .job import Job
from .programs import running_modes
from .tiles import flatten, rows, run_tiles

# XLA would compile and time many kernels for each product and sum. For these small matrices that
# takes most of the compiler's time, and on an H100 the program runs no faster for it.
_COMPILER_OPTIONS = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
# A loop that calls no solver library can be one CUDA graph, which the host need not test.
# The passes that fuse slices into other operations would keep it out of one.
_GRAPH_OPTIONS = {
    "xla_gpu_enable_command_buffer": "FUSION,CUSTOM_CALL,CUBLAS,CUBLASLT,WHILE,CONDITIONAL",
    "xla_disable_hlo_passes": (
        "dynamic-slice-annotator,dynamic-slice-fusion,dynamic-slice-fusion-rewriter-v2"
    ),
}


@functools.partial(jax.jit, static_argnums=0)
def _gather(job: Job, operands: list[Array], problems: Array) -> list[Array]:
    """These problems' operands. Only A is kept shared."""
    batch = job.batch(operands)
    owns = job.batches(operands)
    flat = flatten(job, operands)
    parts = [take(x, rows(problems, batch, own)) for x, own in zip(flat, owns, strict=True)]
    return [flat[0] if len(flat[0]) == 1 else parts[0], *parts[1:]]


def _run(job: Job, plan: plans.Plan, scalars: Array, operands: list[Array]) -> list[Array]:
    logger.info("compiling %s, because it is on an accelerator", job.describe(operands))
    return run_tiles(job.with_scalars(scalars), plan, operands)


@functools.cache
def _program(in_graph: bool) -> Callable[..., list[Array]]:
    """`_run`, jitted with the options that this XLA accepts for an empty program."""

    def jitted(options: dict[str, Any]) -> Callable[..., list[Array]]:
        jax.jit(lambda: None).lower().compile(options)
        return jax.jit(_run, static_argnums=(0, 1), compiler_options=options)

    return unstable.with_known_options(
        jitted, _COMPILER_OPTIONS | (_GRAPH_OPTIONS if in_graph else {})
    )


@functools.partial(jax.jit, static_argnums=0)
def _scatter(
    batch: tuple[int, ...], outputs: list[Array] | None, results: list[Array], problems: Array
) -> list[Array]:
    def placed(new: Array, old: Array | None = None) -> Array:
        flat = (math.prod(batch), *new.shape[1:])
        old = jnp.zeros(flat, new.dtype) if old is None else old.reshape(flat)
        return old.at[problems].set(new, mode="promise_in_bounds").reshape(batch + flat[1:])

    return list(map(placed, results) if outputs is None else map(placed, results, outputs))


def _fill(
    operands: list[Array], outputs: Any, job: Job, pending: np.ndarray, in_pieces: bool = False
) -> list[Array]:
    """`outputs`, with the job's results for the problems of the flat mask `pending`."""
    # If the tile followed the number that is pending, a training loop would compile many fallbacks.
    plan = plans.padded(job, job.constraint_count(operands), len(pending))
    plan = plans.in_pieces(plan) if in_pieces else plan
    generic = job.without_scalars()
    scalars = np.array(job.scalar_values(), float)

    def run_tile(problems: np.ndarray, outputs: Any) -> list[Array]:
        results = _program(in_pieces)(generic, plan, scalars, _gather(generic, operands, problems))
        return _scatter(job.batch(operands), outputs, results, problems)

    return in_groups(pending, plan.tile, run_tile, outputs)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _as_kernel(job: Job, fused: Fused, known: list[Array], operands: list[Array]) -> list[Array]:
    """A kernel serves every batch as it is, so this needs no padding."""
    log_choice(job, operands, fused)
    return run_kernel(job, fused, known, operands)


def _first_pass(job: Job, fusion: Fusion, operands: list[Array]) -> list[Array]:
    everyone = np.ones(math.prod(job.batch(operands)), bool)
    if not fusion.wanted or job.is_fallback:
        return _fill(operands, None, job, everyone)
    found = FirstPass.find(job, fusion, operands)
    if isinstance(found, FirstPass):
        return _as_kernel(job.without_scalars(), *found, operands)
    log_choice(job, operands, found)
    return _fill(operands, None, job, everyone, in_pieces=True)


def run_on_card(job: Job, fusion: Fusion, operands: Sequence[Any], device: Any) -> list[Array]:
    """The results for a batch that is not empty. `device` is None unless an input is committed."""
    with running_modes():
        placed = jax.device_put(list(operands), device)
        outputs = _first_pass(job, fusion, placed)
        if job.fallback is None:
            return outputs
        return list(with_fallback(job, outputs, functools.partial(_fill, placed)))
