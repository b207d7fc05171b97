"""What a page of figures says of where they were measured."""

import platform
from pathlib import Path

import jax

from jaxnt._runtime.allowance import cores
from jaxnt._runtime.modes import execution_mode


def _processor() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
    except OSError:
        return platform.processor() or platform.machine()
    facts = {key.strip(): value.strip() for key, _, value in (x.partition(":") for x in lines)}
    # A virtual machine may hide all of the name but its brand.
    details = [f"{key} {facts[key]}" for key in ("cpu family", "model") if key in facts]
    details += ["AVX-512"] * ("avx512f" in facts.get("flags", ""))
    return facts.get("model name", platform.machine()) + f" ({', '.join(details)})" * bool(details)


def describe(*versions: str) -> str:
    way = "" if execution_mode() == "auto" else f" JAXNT_EXECUTION is {execution_mode()}."
    return (
        f"Device: {jax.devices()[0].device_kind}. Processor: {_processor()}. Cores: {cores()}. "
        f"{', '.join([f'JAX {jax.__version__}', *versions])}.{way}"
    )
