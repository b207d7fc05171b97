"""Published optima of SDPLIB 1.2 (B. Borchers, 1999), in the SDPA format's sign convention."""

import pytest

import jaxnt
from jaxnt import Status

pytestmark = pytest.mark.thorough
OPTIMA = {
    "arch0": 0.56651727,
    "control1": 17.784627,
    "control2": 8.3,
    "gpp100": -44.943551,
    "hinf1": 2.0326,
    "hinf4": 274.764,
    "hinf9": 236.25,
    "mcp100": 226.15735,
    "qap5": -436.0,
    "theta1": 23.0,
    "truss1": -8.9999963,
    "truss2": -123.38036,
    "truss4": -9.0099963,
    "truss7": -900.0014,
}


def solve(folder, name):
    return jaxnt.solve(*jaxnt.read_sdpa(folder / f"{name}.dat-s"))


@pytest.mark.parametrize("name", OPTIMA)
def test_optimum(name, sdplib):
    solution, ill_posed = solve(sdplib, name), name.startswith("hinf")
    assert solution.status == Status.OPTIMAL or (ill_posed and solution.status == Status.INACCURATE)
    assert -solution.primal_objective == pytest.approx(OPTIMA[name], 2e-4 if ill_posed else 1e-6)


def test_infeasible_problems(sdplib):
    # The format's primal is our dual.
    assert solve(sdplib, "infp1").status == Status.DUAL_INFEASIBLE
    assert solve(sdplib, "infd1").status == Status.PRIMAL_INFEASIBLE
