"""A JAX primitive that runs a job on a batch.

As a primitive, it decides for itself what each transformation means. `vmap` adds a batch axis and
so reaches the same tiles, where masking would have run every branch of every problem. Derivatives
come from the job, with nothing unrolled. Kernels are chosen when the platform is known.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._common import (
    forked,
    logger,
    own_transfers,
    refuse_if_forked,
    staging,
    unstable,
    usual_promotion,
)
from .._linalg import on_jax
from . import plan as plans
from .accelerator import run_on_card
from .cache import make_room
from .callback import call_back, can_call_back, keeping_exceptions
from .fusion import Fusion, fusion_for, run_fused, takes_kernels, with_fusion
from .host import check_within_reach, default_device, on_host, prefers_host, run_on_host
from .job import Job, Operands, Results
from .modes import Mode, execution_mode, in_mode
from .results import stays_in_numpy
from .sharding import choose_split, run_split
from .tiles import run_in_line


def _bind(job: Job, *operands: Array) -> list[Array]:
    return _primitive(*operands, job=job, mode=execution_mode(), fusion=fusion_for(job, operands))


def _run(job: Job, *operands: Any) -> list[Array]:
    split = choose_split(job, operands)
    return _bind(job, *operands) if split is None else run_split(_bind, job, split, *operands)


def run_job(job: Job[Operands, Results], operands: Operands) -> Results:
    """The job's results for a batch, under any of JAX's transformations or none."""
    arrays = jax.tree.leaves(operands)
    if stays_in_numpy(job, arrays):
        return job.name_results(run_on_host(job, execution_mode(), arrays))
    if not forked():
        return job.name_results(_run(job, *arrays))
    if staging():
        refuse_if_forked("run under jit")
    for array in arrays:
        check_within_reach("an array", array)
    return job.name_results(run_on_host(job, "numpy", arrays))


def _present(fields: Any) -> list[str]:
    return [name for name, value in fields._asdict().items() if value is not None]


_compiled = jax.jit(_bind, static_argnums=0)


@jax.disable_jit(False)
def _evaluate(*operands: Any, job: Job, mode: Mode, fusion: Fusion) -> list[Array]:
    """Outside `jit`: run on the host or on an accelerator, as the data's place decides."""
    arrays = [x for x in operands if isinstance(x, jax.Array)]
    if any(len(x.sharding.device_set) > 1 for x in arrays):
        return _compiled(job, *operands)
    committed = next((next(iter(x.devices())) for x in arrays if x.committed), None)
    platform = (committed or default_device()).platform
    unplaced = committed is None and prefers_host(job, mode, operands)
    if unplaced or platform == "cpu" or all(map(on_host, operands)):
        return jax.device_put(run_on_host(job, mode, operands), committed, may_alias=True)
    plans.check_platform(platform)
    if not math.prod(job.batch(operands)):
        return _compiled(job, *operands)
    fusion = fusion if fusion.wanted and takes_kernels(platform) else Fusion(wanted=False)
    return run_on_card(job, fusion, operands, committed)


def _types(*operands: Any, job: Job, **_: Any) -> list[Any]:
    batch = job.batch(operands)
    results = [jax.ShapeDtypeStruct(batch + x.shape, x.dtype) for x in job.results_for(operands)]
    return unstable.result_types(operands, results)


def _expand(
    *operands: Array, job: Job, mode: Mode, fusion: Fusion, target: unstable.Target
) -> list[Array]:
    """Under `jit`: call back to the host if that is possible, or else compile the job in."""
    refuse_if_forked("compile")
    for platform in target.platforms:
        plans.check_platform(platform)
    (platform, *_), has_problems = target.platforms, math.prod(job.batch(operands)) > 0
    if platform == "cpu" and target.is_here and can_call_back() and has_problems:
        return call_back(job, mode, operands)
    # XLA cannot split a kernel over devices, and no later release need be able to launch one.
    can_launch = (target.is_here or target.is_share) and not target.is_export
    if fusion.wanted and can_launch and takes_kernels(platform) and has_problems:
        return run_fused(job, mode, fusion, operands, target.is_here)
    why = "it is for an export, a mesh or an accelerator"
    logger.info("compiling %s into a jitted program, because %s", job.describe(operands), why)
    make_room()
    return run_in_line(job, platform, operands)


def _in_its_mode(rule: Callable[..., Any], auto: Mode = "auto") -> Callable[..., Any]:
    """A job's batches and derivatives run as it does, wherever they are asked for.

    The mode `auto` takes the place of "auto".
    """

    def wrapped(*arguments: Any, job: Job, mode: Mode, fusion: Fusion) -> Any:
        mode = auto if mode == "auto" else mode
        with in_mode(mode), with_fusion(fusion), own_transfers(), on_jax():
            return rule(*arguments, job=job)

    return wrapped


def _vmap(
    axis_data: Any, operands: Sequence[Array], axes: Sequence[int | None], *, job: Job
) -> tuple[list[Array], list[int | None]]:
    if all(axis is None for axis in axes):
        results = _bind(job, *operands)
        return results, [None] * len(results)
    moved = (
        x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands, axes, strict=True)
    )
    results = _run(job, *moved)
    return results, [0] * len(results)


def _jvp(
    operands: Sequence[Array], tangents: Sequence[Any], *, job: Job
) -> tuple[list[Array], list[Any]]:
    results = _bind(job, *operands)
    present = [None if unstable.is_zero(t) else t for t in tangents]
    named = job.name_results(results)
    with usual_promotion():
        found = job.jvp(job.name_operands(operands), named, job.name_operands(present))
    return results, [
        found[name] if name in found else unstable.zero_tangent(x)
        for name, x in zip(_present(named), results, strict=True)
    ]


def _transpose(cotangents: Sequence[Any], *operands: Any, job: Job) -> list[Array | None]:
    named = job.name_operands(operands)
    dense = [unstable.dense_cotangent(cotangent) for cotangent in cotangents]
    found = job.transpose(named, job.name_results(dense))

    def fold(name: str, operand: Any) -> Array | None:
        """Sum over the axes along which the operand was broadcast."""
        if not unstable.is_linear(operand):
            return None
        cotangent, shape = found[name], unstable.linear_type(operand).shape
        axes = tuple(i for i, size in enumerate(shape) if size != cotangent.shape[i])
        return cotangent.sum(axes, keepdims=True) if axes else cotangent

    return list(map(fold, _present(named), operands))


_primitive = unstable.define_primitive(
    "jaxnt",
    evaluate=_evaluate,
    types=_types,
    lower=unstable.job_lowering(_expand, keeping_exceptions),
    vmap=_in_its_mode(_vmap),
    jvp=_in_its_mode(_jvp, "training"),
    transpose=_in_its_mode(_transpose),
)
