"""The programs in docs/examples run as a user would run them, and do what they say."""

import runpy

import jax
import numpy as np
import pytest

from ..conftest import ROOT


def run(name):
    jax.config.update("jax_enable_x64", False)
    try:
        return runpy.run_path(str(ROOT / "docs" / "examples" / name), run_name="__main__")
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("pose_equinox.py", marks=pytest.mark.thorough),
        pytest.param("pose_torch.py", marks=pytest.mark.torch),
    ],
)
def test_the_network_learns_to_ignore_wrong_matches(name):
    if "torch" in name:
        pytest.importorskip("torch")
    errors = run(name)["errors"]
    assert np.isfinite(errors).all() and np.mean(errors[-10:]) < errors[0] / 4


@pytest.mark.thorough
def test_lmis_agree_with_the_criterion_for_two_states():
    """Two stable 2 × 2 modes share a P just if A₁A₂ and A₁A₂⁻¹ have no negative eigenvalue."""
    found = run("lmi_batch.py")
    first, second = modes = found["modes"]
    values = np.linalg.eigvals([first @ second, first @ np.linalg.inv(second)])
    exists = ~((values.imag == 0) & (values.real < 0)).any((0, 2))
    assert exists.any() and not exists.all()
    assert np.array_equal(found["proved"], exists) and np.array_equal(found["refuted"], ~exists)
    P, A = found["P"], modes[:, exists]
    assert np.linalg.eigvalsh(P).min() > 0 > np.linalg.eigvalsh(A.mT @ P + P @ A).max()
