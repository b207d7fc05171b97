"""A job's first pass as one kernel on an NVIDIA GPU, and its few hard problems on the host."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._common import AnyArray, is_traced, logger, own_transfers, staging, unstable
from .._fused import IN_KERNEL, DoesNotFit, Fused, fuse, launch, threads_for
from .._linalg import Forms, on_numpy, using
from .host import Pass
from .job import Job
from .modes import Mode
from .plan import in_pieces
from .tiles import fall_back_in_line, flatten, own_modes, plan_for, run_tiles
from .x64 import from_words, to_words

# Nobody's default may be code that has not run on a card. This becomes "fused" once `jaxnt check`
# has passed with it on one.
_DEFAULT = "xla"
# A job with more of the numbers that `Job.sizes` counts is refused before it is traced. Its
# products alone would be more instructions than the compiler takes.
_MOST_NUMBERS = 2**17
_KEPT_KERNELS, _KEPT_PRESOLVES = 64, 16
# The compute capability for which kernels are written.
_OLDEST_CARD = 8


class KnownA(NamedTuple):
    """A shared A, in a form that can be hashed."""

    data: bytes
    shape: tuple[int, int]

    def __repr__(self) -> str:
        return f"KnownA{self.shape}"


class Fusion(NamedTuple):
    """Whether a GPU is to fuse a job, with its A if that is known before the program runs."""

    wanted: bool
    A: KnownA | None = None


# Unlike a plain variable, this is part of the key of every cached trace.
_fusion = jax.make_user_context(None)


@contextlib.contextmanager
def with_fusion(fusion: Fusion) -> Iterator[None]:
    """For the jobs of this block. If it has an A, that must be theirs."""
    with _fusion(fusion):
        yield


def current_fusion() -> Fusion:
    if _fusion.value is not None:
        return _fusion.value
    choice = os.environ.get("JAXNT_GPU_KERNELS") or _DEFAULT
    if choice not in ("fused", "xla"):
        raise ValueError(f"JAXNT_GPU_KERNELS must be 'fused' or 'xla', got {choice!r}")
    return Fusion(choice == "fused")


def fusion_for(job: Job, operands: Sequence[Any]) -> Fusion:
    """Outside `jit`, an A that lies on a device may be in training, and is presolved there."""
    fusion, (A, *_) = current_fusion(), operands
    if not fusion.wanted or is_traced(A) or not (isinstance(A, np.ndarray) or staging()):
        return fusion
    if math.prod(A.shape[:-2]) != 1 or not _is_small(job, A):
        return fusion
    with own_transfers():
        return Fusion(True, KnownA(np.asarray(A, np.float64).tobytes(), A.shape[-2:]))


def _is_small(job: Job, A: Any) -> bool:
    _, numbers = job.sizes(A.shape[-2])
    return numbers <= _MOST_NUMBERS


def takes_kernels(platform: str) -> bool:
    """Whether a platform's cards can run our kernels. Outside `jit` any maker's is a "gpu"."""
    cards = [device for device in jax.local_devices() if device.platform == "gpu"]
    return platform in ("cuda", "gpu") and all(
        "cuda" in card.client.platform_version and float(card.compute_capability) >= _OLDEST_CARD
        for card in cards
    )


@functools.lru_cache(_KEPT_PRESOLVES)
def _presolved(prepare: Any, A: KnownA, eps: float) -> Any:
    with on_numpy():
        prepared = prepare(IN_KERNEL, np.frombuffer(A.data).reshape(*A.shape, 1), eps)
    return jax.tree.map(np.asarray, prepared)


@functools.lru_cache(_KEPT_KERNELS)
def _compiled(
    job: Job, structure: Any, common: tuple[Any, ...], types: tuple[Any, ...], shared: bool
) -> Fused | str:
    """The kernel, or why there is none. `types` are those of one problem's operands.

    The `common` operands are the job's scalars, and A's presolve if it has been made.
    """

    def one_problem(*arrays: Array) -> list[Array]:
        scalars, prepared = structure.unflatten(arrays[: len(common)])
        A, *others = (x[..., None] for x in arrays[len(common) :])
        own = job.with_scalars(scalars)
        prepared = own.prepare(IN_KERNEL, A, own.eps) if prepared is None else prepared
        found = jax.tree.leaves(own.run(prepared, own.name_operands([A, *others])))
        results = zip(found, job.results_for(types), strict=True)
        return [x[..., 0].astype(result.dtype) for x, result in results]

    _, numbers = job.sizes(job.constraint_count(types))
    try:
        with own_modes(), using(Forms(guided=False)):
            return fuse(
                one_problem, [*common, *types[:shared]], types[shared:], threads_for(numbers)
            )
    except DoesNotFit as reason:
        return str(reason)


class FirstPass(NamedTuple):
    """A job's kernel, with the operands that are known before the program runs."""

    fused: Fused
    known: list[np.ndarray]

    @classmethod
    def find(cls, job: Job, fusion: Fusion, operands: Sequence[Any]) -> "FirstPass | str":
        """Or why the job is not one kernel."""
        A, *_ = operands
        if not _is_small(job, A):
            return "its problems are too large"
        prepared = fusion.A and _presolved(job.prepare, fusion.A, job.eps)
        known, structure = jax.tree.flatten((np.array(job.scalar_values(), float), prepared))
        common = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in known)
        owns = zip(operands, job.batches(operands), strict=True)
        types = tuple(jax.ShapeDtypeStruct(x.shape[len(own) :], x.dtype) for x, own in owns)
        shared = math.prod(A.shape[:-2]) == 1
        found = _compiled(job.without_scalars(), structure, common, types, shared)
        return found if isinstance(found, str) else cls(found, known)


@own_modes()
def run_kernel(
    job: Job, fused: Fused, known: Sequence[AnyArray], operands: Sequence[Array]
) -> list[Array]:
    """The results of a `FirstPass` for a batch that is not empty."""
    batch, (A, *_) = job.batch(operands), flatten(job, operands)
    owns = zip(operands, job.batches(operands), strict=True)
    whole = flatten(job, [jnp.broadcast_to(x, batch + x.shape[len(own) :]) for x, own in owns])
    common, own = ([A[0]], whole[1:]) if len(A) == 1 else ([], whole)
    return [x.reshape(batch + x.shape[1:]) for x in launch(fused, [*known, *common], own)]


def log_choice(job: Job, operands: Sequence[Any], found: Fused | str) -> None:
    if isinstance(found, str):
        logger.info("%s is not one kernel, because %s", job.describe(operands), found)
        return
    kernel = found.main
    message = "%s is one kernel, with %d threads and %d bytes of shared memory for each problem"
    logger.info(message, job.describe(operands), kernel.threads, kernel.shared_bytes)


@own_modes()
def _through_host(
    job: Job, mode: Mode, operands: Sequence[Array], first: Sequence[Array] = ()
) -> list[Array]:
    """The job's results, from the host. Given those of the `first` pass, it does only the rest."""
    batch, count = job.batch(operands), len(operands)
    on_host = Pass(job, mode, operands, math.prod(batch))
    types = [jax.ShapeDtypeStruct(batch + x.shape, x.dtype) for x in job.results_for(operands)]
    work = on_host.fall_back if first else on_host.run

    def answer(*arrays: np.ndarray) -> list[np.ndarray]:
        outputs = [np.array(x) for x in arrays[count:]] or [
            np.empty(x.shape, x.dtype) for x in types
        ]
        work(arrays[:count], outputs)
        return [to_words(x) if x.dtype == np.float64 else x for x in outputs]

    words = [jax.ShapeDtypeStruct((*x.shape, 2), np.uint32) for x in types]
    crossing = [w if x.dtype == np.float64 else x for x, w in zip(types, words, strict=True)]
    found = unstable.call_host_with_copies(answer, [*operands, *first], crossing)
    return [x if x.dtype == y.dtype else from_words(x) for x, y in zip(found, types, strict=True)]


def run_fused(
    job: Job, mode: Mode, fusion: Fusion, operands: Sequence[Array], calls_back: bool
) -> list[Array]:
    """The job inside a jitted program. If that `calls_back`, no rare work is compiled into it."""
    if calls_back and job.is_fallback:
        return _through_host(job, mode, operands)
    found = FirstPass.find(job, fusion, operands)
    if isinstance(found, str):
        log_choice(job, operands, found)
        results = run_tiles(job, in_pieces(plan_for("cuda", job, operands)), operands)
    else:
        log_choice(job, operands, found.fused)
        results = run_kernel(job, *found, operands)
    if calls_back and job.fallback is not None:
        redo = functools.partial(_through_host, job, mode, operands)
        return lax.cond((results[-1] & job.referring != 0).any(), redo, list, results)
    return fall_back_in_line(job, "cuda", operands, results)
