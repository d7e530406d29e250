"""XLA's own compiler for an NVIDIA H100, on a machine with no card.

Its passes are real, and so are its compile times, but nothing is executed or autotuned.
"""

import importlib.util
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax._src.lib import cuda_path
from jax.experimental import topologies

from ctbn_jax._jax.backend import as_accelerator

# The published figures of the SXM card, in the fields of XLA's GpuTargetConfigProto.
_CARD = """
platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  name: "NVIDIA H100 80GB HBM3"
  cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  device_memory_size: 84942979072 memory_bandwidth: 3352320000000 l2_cache_size: 52428800
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535 %s
}"""
_SINCE_JAX_0_11 = """
  thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64 dnn_version: "9.10.0"
  driver_version: "13.0.0" runtime_version: "13.0.0" compile_time_toolkit_version: "13.0.0" """
_USABLE_GB = "47"  # what the package allows itself on this card


def missing_tool() -> str | None:
    """What must be installed first, if anything."""
    if not any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)):
        return f"JAX's CUDA plugin: pip install jax-cuda13-plugin=={jax.__version__}"
    if not (shutil.which("ptxas") or (cuda_path and Path(cuda_path, "bin", "ptxas").exists())):
        return "CUDA's ptxas: pip install nvidia-cuda-nvcc"
    return None


def start() -> None:
    """Call this before JAX has made any array."""
    os.environ.update(JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1", CTBN_GPU_MEMORY_GB=_USABLE_GB)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)


def lower(function: Callable[..., Any], *arguments: Any) -> jax.stages.Lowered:
    """The function on the card, with an accelerator's settings, ready to compile."""
    config = _CARD % (_SINCE_JAX_0_11 if jax.__version_info__ >= (0, 11) else "")
    topology = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    card = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype, sharding=card), arguments
    )
    with as_accelerator():
        return jax.jit(function).lower(*shapes)
