"""The CPU as a stand-in for a card that has `JAXNT_GPU_KERNELS=fused`."""

from typing import NamedTuple

import jax
import numpy as np
import pytest

from jaxnt._common import unstable
from jaxnt._runtime import primitive
from jaxnt._runtime.fusion import Fusion, with_fusion

from ..properties.test_properties import rng  # noqa: F401
from . import emulator


class Launch(NamedTuple):
    ptx: str
    blocks: int
    instructions: int  # that were run, in all blocks


def emulate_launches(monkeypatch):
    """Have kernels run in the emulator. The list is of their launches."""
    launches = []

    def launch_ptx(ptx, _, blocks, threads, shared_bytes, inputs, outputs):
        def fill(inputs, outputs):
            counts, written = emulator.emulate(ptx, blocks, threads, shared_bytes, inputs, outputs)
            launches.append(Launch(ptx, blocks, int(counts.sum())))
            # The pool and scratch memory are plain bytes, with gaps.
            assert all(
                w.all() for w, x in zip(written, outputs, strict=True) if x.dtype != np.uint8
            )

        return unstable.call_host(fill, inputs, outputs)

    monkeypatch.setattr(unstable, "launch_ptx", launch_ptx)
    return launches


@pytest.fixture
def emulated(monkeypatch):
    if emulator.COMPILER is None:
        pytest.skip("the emulator needs a C++ compiler")
    return emulate_launches(monkeypatch)


@pytest.fixture
def card(emulated, monkeypatch):
    """Jitted programs are lowered as for a card. The host's share runs on NumPy."""
    monkeypatch.setattr(primitive, "can_call_back", lambda: False)
    monkeypatch.setattr(primitive, "takes_kernels", lambda platform: True)
    monkeypatch.setattr(primitive, "execution_mode", lambda: "numpy")
    with with_fusion(Fusion(wanted=True)):
        yield emulated
    jax.clear_caches()
