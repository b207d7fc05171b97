"""The second CPU client, whose one device runs the solver's compiled programs.

It shares no thread pool and no queue with JAX's own client. A jitted program can thus wait for
these programs from any of its threads, since they never wait for it. JAX does not promise the
function that makes a client. Without it, programs run on JAX's device, and nothing calls back.
"""

import os
from typing import Any

import jax

from .allowance import cores, visible_cores
from .cache import BackgroundTask

try:
    from jaxlib.xla_client import make_cpu_client
except ImportError:
    make_cpu_client = None


def has_own_client() -> bool:
    return make_cpu_client is not None


def _new_device() -> Any:
    if make_cpu_client is None:
        return jax.local_devices(backend="cpu")[0]
    # XLA reads the size of a client's pools from the environment, and only as it makes the client.
    earlier = os.environ.get("PJRT_NPROC")
    try:
        if cores() < visible_cores():
            os.environ["PJRT_NPROC"] = str(cores())
        # On this device a call returns when it has ended.
        return make_cpu_client(asynchronous=False, num_devices=1).local_devices()[0]
    finally:
        if earlier is None:
            os.environ.pop("PJRT_NPROC", None)
        else:
            os.environ["PJRT_NPROC"] = earlier


_device = BackgroundTask(_new_device)


def own_device() -> Any:
    return _device.result()
