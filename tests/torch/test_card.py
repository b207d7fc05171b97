"""What PyTorch's users on a GPU rely on, as far as it shows without one."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax.numpy as jnp
import pytest
import torch

from jaxnt.torch import _memory

PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


@pytest.mark.parametrize(
    "chosen, expected",
    [
        ({}, "false"),
        ({PREALLOCATE: "true"}, "true"),
        ({"XLA_PYTHON_CLIENT_MEM_FRACTION": "0.2"}, "None"),
    ],
)
def test_jax_leaves_the_cards_memory_alone_unless_told_otherwise(chosen, expected):
    program = (
        "import os, jaxnt.torch\n"
        "from jaxnt._common import unstable\n"
        f"print(os.environ.get({PREALLOCATE!r}), unstable.has_started(True))"
    )
    plain = {name: x for name, x in os.environ.items() if not name.startswith("XLA_")}
    printed = subprocess.check_output(
        [sys.executable, "-c", program], env=plain | chosen, text=True
    )
    assert printed.split() == [expected, "False"]


def test_a_result_on_a_card_is_copied_before_jax_may_reuse_its_memory(monkeypatch):
    events, copy, array = [], _memory._copied, jnp.arange(5.0)
    stream = SimpleNamespace(synchronize=lambda: events.append("wait"))
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: stream)
    monkeypatch.setattr(_memory, "_copied", lambda x: events.append("copy") or copy(x))
    (tensor,) = _memory.as_tensors([array], [], torch.device("cuda:0"), copy=False)
    assert events == ["copy", "wait"]
    assert tensor.data_ptr() != array.unsafe_buffer_pointer() and tensor.tolist() == array.tolist()
