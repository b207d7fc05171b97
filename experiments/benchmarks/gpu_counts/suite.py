"""The table of counts: a row for each family, task and device."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

import jaxnt

from ... import harness
from ...generators.families import dimacs_error, family, symmetric
from . import hlo
from .devices import DEVICES, stand_in
from .trips import Trips, counting_on_cpu, empty_rescue, marking

# An answer with a larger error than this stops the count.
_WORST_ERROR = 1e-7
_COMPILER_OPTIONS: dict[str, Any] = {
    # Triton takes no product in float64, and is slow to compile the others.
    "xla_gpu_enable_triton_gemm": False,
    # The counts are settled before machine code is made.
    "xla_gpu_disable_gpuasm_optimizations": True,
}
_HEADER = [
    "family",
    "task",
    "device",
    "launches",
    "library calls",
    "host synchronisations",
    "traffic, MB a problem",
    "peak memory, MB",
    "rescued",
]


@dataclass(frozen=True)
class Config:
    seed: int
    batch: int
    families: list[str]
    devices: list[str]
    idle_rescue: bool  # whether to compile a rescue that never runs, which adds only memory


def _compile(function: Callable[..., Any], arguments: Any, device: str) -> jax.stages.Compiled:
    sharding = jax.sharding.make_single_device_sharding(stand_in(device))
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments
    )
    with marking():
        # A new function, since JAX would keep an old one's lowering.
        return jax.jit(lambda *x: function(*x)).lower(*shapes).compile(_COMPILER_OPTIONS)


def _peak_bytes(program: jax.stages.Compiled) -> int:
    memory: Any = program.memory_analysis()
    return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes


def _rows(config: Config, name: str) -> Iterator[list[Any]]:
    rng = np.random.default_rng(config.seed)
    C, A, b = family(name)(rng, config.batch)
    weights = symmetric(rng.normal(size=C.shape))

    def solve(C: Any, b: Any) -> tuple[Any, jaxnt.Solution]:
        solution = jaxnt.solve(C, A, b)
        return solution.X, solution

    trips, rescued = Trips(), Counter[str]()
    with counting_on_cpu(trips, rescued):
        _, pullback, found = jax.vjp(solve, C, b, has_aux=True)
        jax.block_until_ready(pullback(weights))
    if not (error := dimacs_error(C, A, b, found.X, found.y, found.S).max()) <= _WORST_ERROR:
        raise RuntimeError(f"the GPU's plan leaves an error of {error:.1e} on {name}")

    for task, job, function, arguments in (
        ("solve", "SolveJob", lambda C, b: solve(C, b)[1], (C, b)),
        ("backward pass", "SensitivityJob", lambda back, W: back(W), (pullback, weights)),
    ):
        for device in config.devices:
            whole = config.idle_rescue or rescued[job]
            with contextlib.nullcontext() if whole else empty_rescue():
                program = _compile(function, arguments, device)
            totals = hlo.count(program.as_text() or "", trips)
            yield [
                *(name, task, device),
                *(f"{totals[key]:,.0f}" for key in ("launches", "library calls", "waits")),
                f"{totals['bytes'] / config.batch / 1e6:.2f}",
                f"{_peak_bytes(program) / 1e6:,.0f}",
                rescued[job],
            ]


def _check(config: Config) -> None:
    for device in config.devices:
        if device not in DEVICES:
            raise harness.ConfigError(f"key 'devices' takes {', '.join(DEVICES)}, got {device!r}")
        try:
            stand_in(device)
        except RuntimeError as error:
            raise harness.ConfigError(
                f"JAX's CUDA plugin is missing: see the extra `gpu-counts` ({error})"
            ) from None


def run(config: Config, out: Path) -> None:
    """Compile for GPUs without one, and count what they would be asked to do."""
    _check(config)
    rows = []
    for name in tqdm(config.families, "families"):
        for row in _rows(config, name):
            rows.append(row)
            (out / "gpu_counts.md").write_text(harness.table(_HEADER, rows), encoding="utf-8")
        jax.clear_caches()
    print(harness.table(_HEADER, rows))
