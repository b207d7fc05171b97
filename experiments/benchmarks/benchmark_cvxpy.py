"""Solve-and-gradient through `jaxnt.cvxpy.Layer`, cvxpylayers, and the direct call."""

from pathlib import Path
from typing import Any

from cvxpylayers.jax import CvxpyLayer
from tqdm import tqdm

import jaxnt
from jaxnt.cvxpy import Layer

from .. import harness
from ..generators.cvxpy_models import MODELS, Model, max_cut
from .benchmark.timing import race
from .layer_timing import Config, Entry, direct_max_cut, jax_entry, symmetrised

# The `solver` argument of each of cvxpylayers' backends.
_BACKENDS = {"diffcp": "DIFFCP", "Moreau": "MOREAU"}
_HEADER = (
    "model",
    "solver",
    "batch",
    "µs a problem",
    "time / Layer's",
    "compile s",
    "value difference",
    "gradient difference",
    "standard form",
)


def _cells(entry: Entry, reference: Entry) -> list[Any]:
    return [
        entry.name,
        entry.count,
        f"{entry.microseconds:.0f}",
        entry.ratio(reference),
        f"{entry.compile_seconds:.1f}",
        *(["", ""] if entry is reference else entry.differences(reference)),
    ]


def _compare(
    config: Config, title: str, model: Model, rivals: dict[str, Any], batch: int
) -> list[list[Any]]:
    """Rows for the layer, and for `rivals` on the first `batch` of its problems."""
    layer, data = Layer(*model[:3]), config.draw(model)
    ours = jax_entry("jaxnt Layer", symmetrised(layer, model), data)
    entries, failures = [ours], []
    for name, rival in rivals.items():
        try:
            entries.append(jax_entry(name, symmetrised(rival, model), [x[:batch] for x in data]))
        except Exception as error:
            # A rival's failure is a result, and belongs in the table.
            cause = str(error).strip().splitlines()[-1:] or [type(error).__name__]
            failures.append([title, name, batch, f"fails ({cause[0]})", *[""] * (len(_HEADER) - 4)])
    race(entries, config.rounds)
    return [[title, *_cells(e, ours), layer if e is ours else ""] for e in entries] + failures


def run(config: Config, out: Path) -> None:
    """Time a solve and its gradient through CVXPY layers. Differences are median / worst."""
    config.check()
    rows = []
    with tqdm(total=len(config.cases) + 1, unit="model") as progress:
        for case in config.cases:
            model = MODELS[case.model](case.n)
            peers = {
                f"cvxpylayers, {name}": CvxpyLayer(*model[:3], solver=solver)
                for name, solver in _BACKENDS.items()
            }
            rows += _compare(config, f"{case.model}, n = {case.n}", model, peers, config.peer_batch)
            progress.update()

        n = config.direct_n
        direct = {"jaxnt.solve": direct_max_cut(jaxnt.solve, n)}
        rows += _compare(config, f"max_cut, n = {n}", max_cut(n), direct, config.batch)
        progress.update()
    harness.report(out / "benchmark_cvxpy.md", _HEADER, rows)


if __name__ == "__main__":
    harness.main("benchmark_cvxpy", Config, run)
