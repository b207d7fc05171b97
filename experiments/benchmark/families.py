"""Contests on problems in standard form. An answer is X, y and S, and the inputs are C and b."""

import contextlib
import functools
import io
import tempfile
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

import jaxnt
from jaxnt._cli import main as command
from jaxnt._runtime import cores

from ..generators import families
from .contest import Contest, Peer, Result, Run, Work
from .native_peers import SOLVERS

# An answer with a larger DIMACS error, computed again in NumPy, is not solved.
_WORST_ERROR = 1e-7
_BOTH = ("solve", "gradient")


class Family(Contest):
    BUILDERS = {
        "dense": lambda n: functools.partial(families.dense, n=n),
        "maxcut": lambda n: functools.partial(families.maxcut, n=n),
        "theta": lambda n: functools.partial(families.theta, n=n),
        "rotation-10": lambda: families.rotation,
    }
    INTERFACES = {
        **dict.fromkeys(("solve", "jit solve", "torch.solve"), _BOTH),
        **dict.fromkeys(("solve_lmi", "jit solve_lmi", "torch.solve_lmi"), _BOTH),
        "command": ("solve",),
    }

    def __init__(self, work: Work, rng: np.random.Generator) -> None:
        super().__init__(work, rng)
        self.C, self.A, self.b = self.builder(work.problems)()(rng, work.batch)
        weights = families.symmetric(rng.normal(size=self.C.shape))
        self.cotangent = weights if work.task == "gradient" else None

    def ours(self) -> Run:
        through = self.work.through
        if through == "command":
            return self._command()
        library = import_module("jaxnt.torch") if through.startswith("torch.") else jaxnt

        def solve(C: Any, b: Any) -> tuple[Any, Result]:
            found = library.solve(C, self.A, b)
            return found.X, Result((found.X, found.y, found.S), status=found.status)

        def solve_lmi(C: Any, b: Any) -> tuple[Any, Result]:
            """The dual problem, in x = −y."""
            found = library.solve_lmi(b, C, self.A)
            return found.Z, Result((found.Z, -found.x, found.slack), status=found.status)

        function = solve_lmi if through.endswith("solve_lmi") else solve
        return self.runner(function, (self.C, self.b), self.cotangent)

    def _command(self) -> Run:
        """`jaxnt solve` from one archive to another, without starting a process."""
        folder = tempfile.TemporaryDirectory()
        np.savez(Path(folder.name, "problems.npz"), C=self.C, A=self.A, b=self.b)

        def run() -> Result:
            problems, out = (f"{folder.name}/{name}.npz" for name in ("problems", "solutions"))
            with contextlib.redirect_stdout(io.StringIO()):
                command(["solve", problems, "--out", out])
            with np.load(out) as found:
                return Result((found["X"], found["y"], found["S"]), status=found["status"])

        return run

    def peer(self, name: str) -> Peer | None:
        solver = SOLVERS.get(name)
        if solver is None or self.work.task not in solver.tasks:
            return None

        def prepare(form: str, count: int) -> Run:
            cotangent = None if self.cotangent is None else self.cotangent[:count]
            return solver.prepare(self.C[:count], self.A, self.b[:count], form, cotangent)

        forms = [functools.partial(prepare, form) for form in solver.forms]
        credit = 1 if solver.threaded else min(cores(), self.work.batch)
        return Peer(forms, credit, solver.threaded)

    def values(self, result: Result) -> np.ndarray:
        X = np.asarray(result.answer[0])
        return (self.C[: len(X)] * X).sum((1, 2))

    def solved(self, result: Result) -> np.ndarray:
        errors = families.dimacs_error(self.C, self.A, self.b, *result.answer)
        return super().solved(result) & (errors <= _WORST_ERROR)
