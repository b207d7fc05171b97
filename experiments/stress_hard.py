"""Answers and gradients of problems with no interior point, or with huge solutions."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from jaxnt import Status

from . import harness
from .generators.hard import KINDS, Hard

# For each precision, the error at which an answer is false, and at which a gradient is.
TOLERANCES = {"float64": (1e-8, 1e-6), "float32": (1e-4, 1e-3)}


@dataclass(frozen=True)
class Config:
    seed: int
    batch: int  # problems of each kind and precision


class Findings(NamedTuple):
    """For each problem. The errors are relative, and zero where there is no optimum."""

    status: np.ndarray
    error: np.ndarray
    gradient_error: np.ndarray


def _lengths(arrays: list[np.ndarray]) -> np.ndarray:
    return np.linalg.norm(np.concatenate([np.reshape(x, (len(x), -1)) for x in arrays], 1), axis=1)


def examine(problem: Hard, precision: str) -> Findings:
    """Compare each way to the answer with the closed form, which gets the same numbers."""
    data = [x.astype(np.result_type(precision, x.dtype.type(0).item())) for x in problem.data]
    exact, pull = jax.vjp(
        problem.exact, *(x.astype(y.dtype) for x, y in zip(data, problem.data, strict=True))
    )
    right = pull(np.ones(exact.shape))

    def solved(*data: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        status, *answers = problem.solved(*data)
        return answers, status

    answers, pull, status = jax.vjp(jax.jit(solved), *data, has_aux=True)
    optimal, errors = np.asarray(status) == Status.OPTIMAL, []
    for answer in answers:
        found = pull([(optimal & (x is answer)).astype(x.dtype) for x in answers])
        miss = _lengths([x - y for x, y in zip(found, right, strict=True)])
        errors.append((abs(answer - exact) / (1 + abs(exact)), miss / (1 + _lengths(right))))
    return Findings(np.asarray(status), *np.where(optimal, np.max(errors, 0), 0))


def run(config: Config, out: Path) -> dict[tuple[str, str], Findings]:
    """Solve and differentiate each kind of hard problem, and compare with its closed form."""
    rng, results, rows = np.random.default_rng(config.seed), {}, []
    for kind, make in tqdm(KINDS.items(), "stress"):
        problem = make(rng, config.batch)
        for precision, (tolerance, gradient_tolerance) in TOLERANCES.items():
            status, error, gradient_error = results[kind, precision] = examine(problem, precision)
            certified = np.isin(status, [Status.PRIMAL_INFEASIBLE, Status.DUAL_INFEASIBLE])
            false = certified | ~(error <= tolerance)
            counts = status != Status.OPTIMAL, false, gradient_error > gradient_tolerance
            counts = (mask.sum() for mask in (*counts, np.isnan(gradient_error)))
            worst = (f"{np.nanmax(x):.0e}" for x in (error, gradient_error))
            rows.append([kind, precision, *counts, *worst])
    header = ["not solved", "false claims", "wrong gradients", "NaN", "worst error", "of gradients"]
    harness.report(out / "stress_hard.md", ["kind", "precision", *header], rows)
    return results


if __name__ == "__main__":
    harness.main("stress_hard", Config, run)
