"""Contests on CVXPY models, whose inputs are the parameters.

A solve's answer is the optimal value. A gradient's is the first variable, which is what
cvxpylayers gives.
"""

from importlib import import_module
from typing import Any

import cvxpy as cp
import numpy as np

import jaxnt.cvxpy
from jaxnt._runtime import cores

from ..generators import applications, control
from ..generators.cvxpy_models import Model, hermitian_part, max_cut
from .contest import Contest, Peer, Result, Run, Work, in_jax, in_torch
from .cvxpy_peers import SOLVERS, one_at_a_time, reported

# cvxpylayers' argument `solver` for each of its backends.
_BACKENDS = {"cvxpylayers/diffcp": "DIFFCP", "cvxpylayers/Moreau": "MOREAU"}
# A variable is less accurate than an optimal value, and cvxpylayers has its own tolerances.
_VARIABLES_AGREEMENT = 1e-2


def _by_jaxnt(problem: cp.Problem) -> float:
    problem.solve(solver=jaxnt.cvxpy.Solver())
    return reported(problem)


class CvxpyModel(Contest):
    BUILDERS = {
        "sos": applications.sum_of_squares,
        "pep": applications.performance_estimation,
        "diamond": applications.diamond,
        "tomography": applications.tomography,
        "correlation": applications.correlation,
        "simplex": applications.simplex,
        "portfolio": applications.portfolio,
        "theta": applications.theta,
        "kmeans": applications.k_means,
        "maxcut": max_cut,
        "lyapunov": control.lyapunov,
        "mpc": control.predictive_control,
        "policy": control.policy,
        "hinf": control.h_infinity,
        "steering": control.steering,
        "power": control.power_flow,
    }
    INTERFACES = {
        **dict.fromkeys(("Layer", "jit Layer", "torch.Layer"), ("solve", "gradient")),
        "Solver": ("solve",),
    }

    def __init__(self, work: Work, rng: np.random.Generator) -> None:
        super().__init__(work, rng)
        self.model: Model = self.builder(work.problems)()
        self.inputs, self.cotangent = self.model.draw(rng, work.batch), None
        self.is_torch = work.through == "torch.Layer"
        if work.task == "gradient":
            self.cotangent = rng.normal(size=(work.batch, *self.model.variables[0].shape))
            self.agreement = _VARIABLES_AGREEMENT

    def ours(self) -> Run:
        problem, parameters, variables, _ = self.model
        if self.work.through == "Solver":
            return one_at_a_time(_by_jaxnt, problem, parameters, self.inputs)(self.work.batch)
        library = import_module("jaxnt.torch") if self.is_torch else jaxnt.cvxpy
        layer = library.Layer(problem, parameters, variables)

        def solve(*inputs: Any) -> tuple[Any, Result]:
            found = layer.solve(*inputs)
            return None, Result(found.objective, status=found.status, unread=found.variables)

        function = solve if self.cotangent is None else _calling(layer)
        return self.runner(function, self.inputs, self.cotangent)

    def peer(self, name: str) -> Peer | None:
        problem, parameters, *_ = self.model
        if self.cotangent is not None:
            return self._cvxpylayers(_BACKENDS[name]) if name in _BACKENDS else None
        # SDPA has no quadratic objective.
        if name not in SOLVERS or (name == "SDPA" and not problem.objective.expr.is_affine()):
            return None
        # `Solver` too takes one problem at a time.
        credit = 1 if self.work.through == "Solver" else min(cores(), self.work.batch)
        return Peer([one_at_a_time(SOLVERS[name], problem, parameters, self.inputs)], credit)

    def _cvxpylayers(self, backend: str) -> Peer:
        library = import_module(f"cvxpylayers.{'torch' if self.is_torch else 'jax'}")
        cotangent: Any = self.cotangent
        # Its layer on diffcp cannot be jitted.
        jit = self.work.through.startswith("jit ") and backend == "MOREAU"

        def prepare(count: int) -> Run:
            layer = library.CvxpyLayer(*self.model[:3], solver=backend)

            def symmetrised(*inputs: Any) -> Any:
                """cvxpylayers reads one triangle. This gives it the gradient that jaxnt has."""
                symmetric = (p.ndim and p.is_symmetric() for p in self.model.parameters)
                pairs = zip(inputs, symmetric, strict=True)
                return layer(*(hermitian_part(x) if flag else x for x, flag in pairs))

            call = _calling(symmetrised), [x[:count] for x in self.inputs], cotangent[:count]
            return in_torch(*call) if self.is_torch else in_jax(*call, jit=jit)

        return Peer([prepare], threaded=True)


def _calling(layer: Any) -> Any:
    def call(*inputs: Any) -> tuple[Any, Result]:
        first = layer(*inputs)[0]
        return first, Result(first)

    return call
