"""The settings that the command, unlike the library, makes for itself."""

import contextlib
import os
from typing import Any

import jax

from .._errors import CTBNError

_MOST_CORES = 8  # unless more are asked for, since each holds its own batch
_MOST_DEVICES = 1024


def configure_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    # JAX would take three quarters of a GPU at once, and leave no room for a second command.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def use_devices(asked: int | None, useful: int = 1) -> list[Any]:
    """The devices for `--devices`. Without it: every GPU, or as many cores as are `useful`.

    JAX sees all of a CPU's cores as one device, unless it is told otherwise before it starts.
    """
    if asked is not None and not 1 <= asked <= _MOST_DEVICES:
        raise CTBNError(f"--devices must be from 1 to {_MOST_DEVICES}, not {asked}")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if (count := asked or min(cores or 1, _MOST_CORES, useful)) > 1:
        with contextlib.suppress(RuntimeError):  # it has started
            jax.config.update("jax_num_cpu_devices", count)
    if asked is not None and asked > jax.local_device_count():
        raise CTBNError(f"--devices is {asked}, but JAX has {jax.local_device_count()}")
    return jax.local_devices()[:asked]
