"""`jaxnt demo`."""

from typing import Any

import jax
import numpy as np

from .._api import solve
from .._runtime import cores, execution_mode
from .._status import Status
from .console import Exit, timed
from .families import maxcut

_GRAPHS, _VERTICES = 4096, 8
# Central differences err by the step squared and by the solver's error over the step.
_DIFFERENCE_STEP = 1e-5
_COMPILED = "A first call compiles, unless an earlier run left its program in the cache."
_ON_NUMPY = "JAXNT_EXECUTION chooses NumPy, which is far slower than the compiled solver."


def _speed(first: float, second: float) -> str:
    return f"{_GRAPHS / second:,.0f} problems a second, after a first call of {first:.1f} s"


def describe_device(device: Any) -> str:
    if device.platform != "cpu":
        return f"{device.device_kind} ({device.platform})"
    return f"cpu, {cores()} core{'s' * (cores() > 1)}"


def demo() -> Exit:
    rng, n = np.random.default_rng(0), _VERTICES
    C, A, b = maxcut(rng, _GRAPHS, n)
    print(f"Solving the max-cut relaxations of {_GRAPHS:,} random graphs on {n} vertices.")
    print(_ON_NUMPY if execution_mode() == "numpy" else _COMPILED, flush=True)
    solution, *seconds = timed(lambda: solve(C, A, b))
    optimal = np.count_nonzero(np.asarray(solution.status) == Status.OPTIMAL)
    print(f"  device       {describe_device(*solution.X.devices())}")
    print(f"  optimal      {optimal:,} of {_GRAPHS:,}")
    print(f"  worst error  {np.asarray(solution.error).max():.1e}")
    print(f"  iterations   {np.asarray(solution.iterations).mean():.1f} on average")
    print(f"  throughput   {_speed(*seconds)}")

    def agreement(C: Any) -> Any:
        """Near 1 if the first two vertices are on the same side of the cut, and −1 if not."""
        return solve(C, A, b).X[:, 0, 1]

    print("Differentiating an entry of each solution with respect to its cost matrix.", flush=True)
    gradient, *seconds = timed(lambda: jax.grad(lambda C: agreement(C).sum())(C))
    direction = rng.normal(size=C.shape)
    ahead, behind = (np.asarray(agreement(C + s * _DIFFERENCE_STEP * direction)) for s in (1, -1))
    expected = (ahead - behind) / (2 * _DIFFERENCE_STEP)
    miss = abs((np.asarray(gradient) * direction).sum((1, 2)) - expected) / (1 + abs(expected))
    print(f"  median error {np.median(miss):.1e} against finite differences")
    print(f"  throughput   {_speed(*seconds)}")
    return Exit.SOLVED if optimal == _GRAPHS else Exit.NOT_SOLVED
