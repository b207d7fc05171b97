"""The table of counts: a row for each family or model, task and device."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from ... import harness
from . import hlo, subjects
from .devices import DEVICES, stand_in
from .subjects import Subject
from .trips import Trips, counting_on_cpu, marking

# An answer with a larger error than this stops the count.
_WORST_ERROR = 1e-7
_COMPILER_OPTIONS: dict[str, Any] = {
    # The program is that of XLA's defaults. Its counts are settled before machine code is made.
    "xla_gpu_disable_gpuasm_optimizations": True,
}
_HEADER = [
    "problems",
    "task",
    "device",
    "launches",
    "library calls",
    "host synchronisations",
    "traffic, MB a problem",
    "peak memory, MB",
    "fallbacks",
]


@dataclass(frozen=True)
class Config:
    seed: int
    batch: int
    families: list[str]
    devices: list[str]
    models: list[str] = field(default_factory=list)
    model_batch: int = 256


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


def _rows(config: Config, name: str, subject: Subject) -> Iterator[list[Any]]:
    solve, data, weights, worst_error = subject
    trips, redone = Trips(), Counter[str]()
    with counting_on_cpu(trips, redone):
        _, pullback, found = jax.vjp(solve, *data, has_aux=True)
        jax.block_until_ready(pullback(weights))
    if not (error := worst_error(found)) <= _WORST_ERROR:
        raise RuntimeError(f"the GPU's plan leaves an error of {error:.1e} on {name}")

    for task, job, function, arguments in (
        ("solve", "solve", lambda *data: solve(*data)[1], data),
        ("backward pass", "derivative", lambda back, W: back(W), (pullback, weights)),
    ):
        for device in config.devices:
            program = _compile(function, arguments, device)
            totals = hlo.count(program.as_text() or "", trips)
            yield [
                *(name, task, device),
                *(f"{totals[key]:,.0f}" for key in ("launches", "library calls", "waits")),
                f"{totals['bytes'] / len(weights) / 1e6:.2f}",
                f"{_peak_bytes(program) / 1e6:,.0f}",
                redone[job],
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
    rows, cases = [], [(name, subjects.family, config.batch) for name in config.families]
    cases += [(name, subjects.model, config.model_batch) for name in config.models]
    for name, build, batch in tqdm(cases, "problems"):
        for row in _rows(config, name, build(name, np.random.default_rng(config.seed), batch)):
            rows.append(row)
            (out / "gpu_counts.md").write_text(harness.table(_HEADER, rows), encoding="utf-8")
        jax.clear_caches()
    print(harness.table(_HEADER, rows))
