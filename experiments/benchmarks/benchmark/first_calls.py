"""A program that times its own first calls, and prints them as JSON: DATA.npz first|all.

It imports nothing of the experiments, so that it can run on an earlier jaxnt.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxnt

_ROUNDS = 5
_SCAN_LENGTH = 2


def _seconds(function: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start


def _later_calls(C: jax.Array, A: np.ndarray, b: jax.Array) -> dict[str, float]:
    def solve(C: Any, b: Any, **options: Any) -> jax.Array:
        return jaxnt.solve(C, A, b, **options).X

    def gradient(C: Any, b: Any) -> Any:
        X, pullback = jax.vjp(solve, C, b)
        return pullback(X)

    jitted, fewer = jax.jit(solve), len(C) * 3 // 4 + 1
    found = {
        "function": _seconds(jitted, C, b),
        "batch": _seconds(jitted, C[:fewer], b[:fewer]),
        "settings": _seconds(lambda: solve(C, b, tol=1e-7, max_steps=77)),
        "gradient": _seconds(gradient, C, b),
    }
    stacks = [jax.numpy.stack([x] * _SCAN_LENGTH) for x in (C, b)]
    ways = {
        "solve outside": (solve, C, b),
        "solve in jit": (jitted, C, b),
        "gradient outside": (gradient, C, b),
        "gradient in jit": (jax.jit(gradient), C, b),
        "gradient in scan": (jax.jit(lambda *x: jax.lax.map(lambda x: gradient(*x), x)), *stacks),
    }
    rounds = [{name: _seconds(*way) for name, way in ways.items()} for _ in range(1 + _ROUNDS)]
    found |= {name: min(times[name] for times in rounds) for name in ways}
    found["gradient in scan"] /= _SCAN_LENGTH
    return found


def main(path: str, extent: str) -> None:
    jax.config.update("jax_enable_x64", True)
    with np.load(path) as data:
        (C, b), A = jax.device_put((data["C"], data["b"])), data["A"]
    found = {"first": _seconds(jaxnt.solve, C, A, b)}
    print(json.dumps(found | (_later_calls(C, A, b) if extent == "all" else {})))


if __name__ == "__main__":
    main(*sys.argv[1:])
