"""Stand-ins for GPUs, made from their public hardware figures. XLA can compile for them."""

from typing import Any, NamedTuple

from jax.experimental import topologies


class Hardware(NamedTuple):
    name: str
    capability: int
    cores: int
    units_a_core: int
    gigahertz: float
    shared_kilobytes: int  # of a core; a block may have all but one
    bytes_a_second: int
    cache_megabytes: int


DEVICES = {
    "A100": Hardware("NVIDIA A100-SXM4-80GB", 8, 108, 64, 1.41, 164, 2039 * 10**9, 40),
    "H100": Hardware("NVIDIA H100 80GB HBM3", 9, 132, 128, 1.98, 228, 3352 * 10**9, 50),
}

# A stream_executor.GpuTargetConfigProto.
_TARGET = """
gpu_device_info {{
  cuda_compute_capability {{ major: {0.capability} }}
  core_count: {0.cores} fpus_per_core: {0.units_a_core} clock_rate_ghz: {0.gigahertz}
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  shared_memory_per_block: 49152 shared_memory_per_block_optin: {block}
  shared_memory_per_core: {core} registers_per_core_limit: 65536 registers_per_block_limit: 65536
  memory_bandwidth: {0.bytes_a_second} l2_cache_size: {cache} device_memory_size: 85000000000
}}
platform_name: "CUDA"
device_description_str: "{0.name}"
"""


def stand_in(name: str) -> Any:
    hardware = DEVICES[name]
    core, cache = hardware.shared_kilobytes * 2**10, hardware.cache_megabytes * 2**20
    target = _TARGET.format(hardware, block=core - 2**10, core=core, cache=cache)
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return topology.devices[0]
