"""Kernels, forms of loop and tile size for each platform.

A tile is the set of problems that go through the solver together, as the last axis of its arrays.
"""

from typing import NamedTuple

from .._fused import InPieces
from .._linalg import LEAST_LANES, Forms, Kernels
from .job import Job

# Measured on x86-64: beyond these sizes LAPACK and XLA's own products win.
CPU_KERNELS = Kernels(
    product_limit=40,
    gram_limit=64,
    factor_limit=40,
    inverse_limit=128,
    eigen_limit=40,
    cache_bytes=2**15,
    largest_inverted=96,
    least_blocked=21,
)
# A tile's constraints should stay in the L2 cache, and its problems fill whole SIMD registers.
_CPU_TILE_NUMBERS = 2**15
_CPU_TILES = (32, 128)
# Problems with more numbers than this go one at a time.
_LARGEST_TILED = 2**18
# A tile waits for its slowest problem. That pays only up to this size if the problems are uneven,
# and one's own blocks fill the lanes.
_LARGEST_UNEVEN = 2**14
# LLVM leaves some loops over the fewest lanes scalar, so up to this size it has twice as many.
_LARGEST_DOUBLED = 2**16
# A tile with more numbers is made narrower, since they would no longer fit that cache at all.
_LARGEST_TILE = 2**17
# A larger problem's products repay the threads that they wake. A fallback, whose few problems leave
# cores idle, may always use them.
_LARGEST_UNTHREADED = 2**18
# A batch smaller than this is not worth the lanes' longer compilation.
_LEAST_TILED_BATCH = 8

# Measured on an H100. A product on lanes fuses with its neighbours, and keeps up with cuBLAS to
# this size. A factorisation on lanes is several launches for each column, and cuSOLVER's is faster.
GPU_KERNELS = Kernels(
    product_limit=16,
    gram_limit=0,
    factor_limit=0,
    inverse_limit=0,
    eigen_limit=0,
    library_loops=True,
)
# A GPU wants all the problems at once; this keeps each large array near 256 MB.
_GPU_TILE_NUMBERS = 2**25
# cuSOLVER's batched eigensolver takes about this much workspace for a matrix, however small it is.
_WORKSPACE_NUMBERS = 32**2
# A fallback's tile there is this share of the batch, within these bounds. A few hard problems then
# cost little beside the rest, and a batch of them still goes in few tiles.
_FALLBACK_SHARE, _FALLBACK_TILES = 16, (8, 256)

# Where JAX's float64 is IEEE's. A TPU only imitates it, and Apple's GPUs have none.
_PLATFORMS = ("cpu", "gpu", "cuda", "rocm", "oneapi")


class Plan(NamedTuple):
    """How a job is compiled for one platform and one size of batch."""

    kernels: Kernels
    tile: int
    forms: Forms = Forms()
    threaded: bool = False  # whether one problem's products are worth spreading over threads


def check_platform(platform: str) -> None:
    if platform not in _PLATFORMS:
        raise NotImplementedError(
            f"jaxnt computes in float64, which the platform {platform!r} does not have. To run on "
            "the CPU, set JAX_PLATFORMS=cpu, or put the data on jax.devices('cpu')[0] and call "
            "jaxnt under jax.default_device of that device."
        )


def _power_of_two_below(x: int) -> int:
    return 1 << (max(x, 1).bit_length() - 1)


def _most_on_gpu(job: Job, m: int, count: int) -> int:
    """The widest tile for a batch of `count`, of which a fallback gets an unknown part."""
    numbers = max(job.sizes(m)[1], _WORKSPACE_NUMBERS * job.matrices)
    most = min(max(_GPU_TILE_NUMBERS // numbers, 1), count)
    if not job.is_fallback:
        return most
    narrowest, widest = _FALLBACK_TILES
    return min(max(count // _FALLBACK_SHARE, narrowest), widest, most)


def _gpu_plan(job: Job, tile: int) -> Plan:
    # A fallback needs every pass of refinement that it asks for.
    return Plan(GPU_KERNELS, tile, Forms(guided=False, lockstep=not job.is_fallback))


def in_pieces(plan: Plan) -> Plan:
    """The same plan, with our own kernels for the factorisations that fit one."""
    return plan._replace(kernels=InPieces(**vars(plan.kernels)))


def padded(job: Job, m: int, count: int) -> Plan:
    """An accelerator's plan for `count` rounded up to a power of two, to serve many batches."""
    size = _power_of_two_below(2 * count - 1)
    # With one problem in a tile, its A would look shared.
    return _gpu_plan(job, max(_most_on_gpu(job, m, size), 2))


def choose(platform: str, job: Job, m: int, count: int) -> Plan:
    """The plan for `count` problems with `m` constraints."""
    order, numbers = job.sizes(m)
    if platform != "cpu":
        tiles = -(-count // _most_on_gpu(job, m, count))
        return _gpu_plan(job, -(-count // tiles))
    least, most = _CPU_TILES
    waits = job.is_uneven and job.matrices >= 2 * LEAST_LANES
    most_numbers = _LARGEST_UNEVEN if waits else _LARGEST_TILED
    large = order > CPU_KERNELS.eigen_limit or numbers > most_numbers
    if count < _LEAST_TILED_BATCH or large or job.is_fallback:
        # One problem at a time: no straggler holds up another, and all of it stays in cache.
        return Plan(CPU_KERNELS, 1, threaded=job.is_fallback or numbers > _LARGEST_UNTHREADED)
    tile = min(max(_power_of_two_below(_CPU_TILE_NUMBERS // numbers), least), most)
    lanes = LEAST_LANES * (2 if numbers <= _LARGEST_DOUBLED else 1)
    fitting = max(_power_of_two_below(_LARGEST_TILE // numbers), lanes)
    return Plan(CPU_KERNELS, min(tile, fitting))
