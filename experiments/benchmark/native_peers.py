"""Other solvers on problems in standard form, each through its own interface.

A peer takes C, a shared A, b and perhaps a cotangent of X, and returns a function to time. All
that can be done once for a batch is done before that function, so it is not counted.
"""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from .contest import TOLERANCE, Result, Run


@dataclass(frozen=True)
class Conic:
    """The problem as min qᵀx with Gx + s = h, s in the cones, and the multiplier z."""

    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    form: str  # "dual": x is y. "primal": x is X.
    by_rows: bool  # whether the solver reads the upper triangle by rows, or by columns

    @property
    def _triangle(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        i, j = (np.triu_indices if self.by_rows else np.tril_indices)(self.n)
        return i, j, np.where(i == j, 1, np.sqrt(2))

    @property
    def n(self) -> int:
        return self.C.shape[-1]

    @property
    def zeros(self) -> int:
        return len(self.A) if self.form == "primal" else 0

    def vector(self, M: np.ndarray) -> np.ndarray:
        i, j, weights = self._triangle
        return M[..., i, j] * weights

    def matrix(self, v: Any) -> np.ndarray:
        i, j, weights = self._triangle
        M = np.empty((len(v), self.n, self.n))
        M[:, i, j] = M[:, j, i] = np.asarray(v) / weights
        return M

    def data(self) -> tuple[np.ndarray, Any, np.ndarray]:
        """q, G and h."""
        c, a = self.vector(self.C), self.vector(self.A)
        if self.form == "dual":
            return -self.b, sparse.csc_matrix(a.T), c
        return c, sparse.csc_matrix(np.vstack([a, -np.eye(a.shape[1])])), np.hstack([self.b, 0 * c])

    def point(self, x: Any, s: Any, z: Any) -> tuple[Any, Any, Any]:
        x, s, z = map(np.asarray, (x, s, z))
        if self.form == "dual":
            return self.matrix(z), x, self.matrix(s)
        return self.matrix(x), -z[:, : self.zeros], self.matrix(z[:, self.zeros :])

    def cotangents(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of x and z."""
        w = self.vector(weights)
        return (0 * self.b, w) if self.form == "dual" else (w, np.hstack([0 * self.b, 0 * w]))

    def gradient(self, dq: Any, dh: Any) -> tuple[np.ndarray, np.ndarray]:
        dq, dh = np.asarray(dq), np.asarray(dh)
        if self.form == "dual":
            return self.matrix(dh), -dq
        return self.matrix(dq), dh[:, : self.zeros]


def clarabel(C: Any, A: Any, b: Any, form: str, cotangent: None) -> Run:
    library, conic = import_module("clarabel"), Conic(C, A, b, form, by_rows=False)
    q, G, h = conic.data()
    cones = [library.ZeroConeT(conic.zeros), library.PSDTriangleConeT(conic.n)][not conic.zeros :]
    settings, P = library.DefaultSettings(), sparse.csc_matrix((G.shape[1],) * 2)
    settings.verbose, settings.max_threads = False, 1

    def run() -> Result:
        found = [
            library.DefaultSolver(P, qk, G, hk, cones, settings).solve()
            for qk, hk in zip(q, h, strict=True)
        ]
        return Result(conic.point(*zip(*((r.x, r.s, r.z) for r in found), strict=True)))

    return run


def moreau(C: Any, A: Any, b: Any, form: str, cotangent: np.ndarray | None) -> Run:
    library, conic = import_module("moreau"), Conic(C, A, b, form, by_rows=False)
    q, G, h = conic.data()
    G, (rows, columns) = G.tocsr(), G.shape
    settings = library.Settings(device="cpu", batch_size=len(b), enable_grad=cotangent is not None)
    cones = library.Cones(num_zero_cones=conic.zeros, psd_dims=[conic.n])
    no_quadratic = np.zeros(columns + 1, int), []
    solver = library.CompiledSolver(
        columns, rows, *no_quadratic, G.indptr, G.indices, cones, settings
    )
    solver.setup(np.zeros(0), G.data)

    def run() -> Result:
        found, gradient = solver.solve(q, h), None
        if cotangent is not None:
            dx, dz = conic.cotangents(cotangent)
            pulled = solver.backward(dx, dz=dz)
            gradient = conic.gradient(pulled["dq"], pulled["db"])
        return Result(conic.point(found.x, found.s, found.z), gradient)

    return run


def scs(C: Any, A: Any, b: Any, form: str, cotangent: None) -> Run:
    library, conic = import_module("scs"), Conic(C, A, b, form, by_rows=True)
    q, G, h = conic.data()
    options = {"verbose": False, "eps_abs": TOLERANCE, "eps_rel": TOLERANCE}
    # One workspace keeps the factorisation of the shared A.
    solver = library.SCS(
        {"A": G, "b": h[0], "c": q[0]}, {"z": conic.zeros, "s": [conic.n]}, **options
    )

    def run() -> Result:
        found = []
        for qk, hk in zip(q, h, strict=True):
            solver.update(b=hk, c=qk)
            answer = solver.solve(warm_start=False)
            found.append([answer[name] for name in "xsy"])
        return Result(conic.point(*zip(*found, strict=True)))

    return run


def diffcp(C: Any, A: Any, b: Any, form: str, cotangent: np.ndarray) -> Run:
    library, conic = import_module("diffcp"), Conic(C, A, b, form, by_rows=True)
    (q, G, h), count = conic.data(), len(b)
    cones = [{"z": conic.zeros, "s": [conic.n]}] * count
    dx, dz = conic.cotangents(cotangent)

    def run() -> Result:
        x, z, s, _, adjoint = library.solve_and_derivative_batch(
            [G] * count, list(h), list(q), cones, n_jobs_forward=1, n_jobs_backward=1, eps=TOLERANCE
        )
        _, dh, dq = adjoint(list(dx), list(dz), list(0 * dz))
        return Result(conic.point(x, s, z), conic.gradient(dq, dh))

    return run


def _independent(A: np.ndarray) -> np.ndarray:
    """Which constraints to keep for a solver that needs them independent."""
    R: Any = np.linalg.qr(A.reshape(len(A), -1).T, mode="r")
    return abs(R.diagonal()) > 1e-10 * abs(R).max()


def _scatter(kept: np.ndarray, y: Any) -> np.ndarray:
    return np.reshape(y, (-1, kept.sum())) @ np.eye(len(kept))[kept]


def cvxopt(C: Any, A: Any, b: Any, form: str, cotangent: None) -> Run:
    matrix, solvers = import_module("cvxopt").matrix, import_module("cvxopt.solvers")
    kept = _independent(A)
    G = [matrix(A[kept].reshape(kept.sum(), -1).T.copy())]
    data = [(matrix(-bk[kept]), [matrix(Ck)]) for bk, Ck in zip(b, C, strict=True)]
    options = dict.fromkeys(("abstol", "reltol", "feastol"), TOLERANCE) | {"show_progress": False}

    def run() -> Result:
        found = [solvers.sdp(q, Gs=G, hs=h, options=options) for q, h in data]
        X, S = (np.array([answer[name][0] for answer in found]) for name in ("zs", "ss"))
        return Result((X, _scatter(kept, [np.array(answer["x"]) for answer in found]), S))

    return run


@contextlib.contextmanager
def silence() -> Iterator[None]:
    """SDPA warns, on standard output too, whatever its options say."""
    saved = os.dup(1)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def sdpa(C: Any, A: Any, b: Any, form: str, cotangent: None) -> Run:
    library, n, kept = import_module("sdpap"), C.shape[-1], _independent(A)
    rows = sparse.csc_matrix(A[kept].reshape(kept.sum(), -1))
    cones = library.SymCone(s=(n,)), library.SymCone(f=int(kept.sum()))
    options = {"print": "no", "numThreads": 1, "epsilonStar": TOLERANCE, "epsilonDash": TOLERANCE}

    @silence()
    def run() -> Result:
        X, y, seconds = [], [], 0.0
        for Ck, bk in zip(C, b, strict=True):
            columns = (sparse.csc_matrix(v.reshape(-1, 1)) for v in (bk[kept], Ck))
            primal, dual, _, times, _ = library.solve(rows, *columns, *cones, dict(options))
            X.append(primal.toarray().reshape(n, n))
            y.append(dual.toarray())
            # SDPA's own clock leaves out its Python wrapper, which takes longer than it does.
            seconds += times["sdpa"]
        y = _scatter(kept, y)
        return Result((np.array(X), y, C - np.tensordot(y, A, 1)), seconds=seconds)

    return run


class Solver(NamedTuple):
    prepare: Callable[..., Run]
    tasks: tuple[str, ...]
    forms: tuple[str, ...] = ("dual", "primal")
    threaded: bool = False


SOLVERS = {
    "Moreau": Solver(moreau, ("solve", "gradient"), threaded=True),
    "Clarabel": Solver(clarabel, ("solve",)),
    "SCS": Solver(scs, ("solve",)),
    "CVXOPT": Solver(cvxopt, ("solve",), ("dual",)),
    "SDPA": Solver(sdpa, ("solve",), ("primal",)),
    "diffcp": Solver(diffcp, ("gradient",)),
}
