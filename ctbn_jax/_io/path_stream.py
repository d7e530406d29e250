"""Simulating straight into a file, in a run that can be resumed."""

import hashlib
import itertools
import json
import os
import time as clock
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from .. import __version__
from .._data.paths import Rows, row_blocks
from .._data.statistics import Statistics
from .._errors import CTBNError, warn_caller
from .._jax.arrays import as_key, is_traced
from .._jax.backend import follows_device
from .._jax.devices import Devices
from .._jax.random import GENERATOR
from .._model.network import Network
from .._model.schedule import Schedule, as_schedule
from .._simulate.gather import on_host
from .._simulate.recorders import StatisticsRecorder
from .._simulate.simulate import as_event_limit, as_statistics, mesh_for, prepare
from .._simulate.stream import stream
from .files import PathLike
from .model_writer import to_dict
from .path_writer import Parquet, table_format, write_rows
from .resumable import resumable

_CHECKPOINT_SECONDS = 2.0
_DRAWS = 2  # goes up when a key comes to give other paths
_SETTINGS = (  # they change what a key means, or how a time's last digit is rounded
    "jax_default_matmul_precision",
    "jax_disable_jit",
    "jax_disable_most_optimizations",
    "jax_enable_x64",
    "jax_exec_time_optimization_effort",
    "jax_optimization_level",
    "jax_threefry_partitionable",
)


@follows_device
def simulate_to_file(
    net: Network | Schedule,
    key: PRNGKeyArray,
    file: PathLike,
    *,
    horizon: Float[ArrayLike, ""],
    paths: int,
    max_events: int | None = None,
    first_path: int = 0,
    id: str = "id",
    time: str = "time",
    devices: Devices | None = None,
    progress: Callable[[int], object] | None = None,
) -> Statistics:
    """Simulate paths straight into a file, with only a batch of them in memory at a time.

    The file is the one that `save_paths(simulate(...), file)` would write. The work is kept in the
    folder `<file>.partial`, and replaces `file` at the end. If it is stopped, the same call resumes
    it, with a warning. It cannot run under `jit`, `grad` or `vmap`.

    Args:
        net: The network, or a schedule of networks.
        key: A JAX random key.
        file: The `.csv`, `.tsv` or `.parquet` file to write.
        horizon: The time at which every path ends. They begin at time 0.
        paths: The number of paths.
        max_events: The most events that a path may have. By default, as many as it needs.
        first_path: The index of the first path, from which the ids count. A path depends only on
            the model, the key and its index.
        id: The name of the column of ids.
        time: The name of the column of times.
        devices: The devices that share the work. By default, one does it all.
        progress: Called after each batch with the number of paths in it.

    Returns:
        The sufficient statistics of all the paths.
    """
    plan, paths, first_path = prepare(net, key, horizon, paths, first_path)
    if is_traced((plan, first_path)):
        raise CTBNError("simulate_to_file cannot run under jit, grad or vmap")
    max_events = as_event_limit(max_events)
    schedule, mesh = as_schedule(net), mesh_for(plan, devices)
    variables = tuple(schedule.networks[0].variables.values())
    form, report = table_format(file, variables, id, time), progress or (lambda _: None)
    done, sums = 0, [np.zeros(())] * 2

    def blocks(after_batch: Callable[[], None] = lambda: None) -> Iterator[Rows]:
        nonlocal done, sums
        wanted: Any = {"events": True, "allowed": max_events}
        recorder = StatisticsRecorder(plan.structure)
        batches = stream(plan, mesh, first_path + done, paths - done, recorder, **wanted)
        for part in itertools.chain.from_iterable(batches):
            yield from row_blocks(on_host(plan, part), first_path + done)
            done, sums = done + part.paths, [*map(np.add, part.sums, sums)]
            report(part.paths)
            after_batch()

    def checkpoint() -> None:
        nonlocal due
        if clock.monotonic() >= due or done == paths:
            draft.checkpoint([done, *(leaf.tolist() for leaf in sums)])
            due = clock.monotonic() + _CHECKPOINT_SECONDS

    if Path(file).exists() and not Path(file).is_file():  # a pipe cannot be resumed
        write_rows(form, blocks(), file)
    else:
        device = mesh.devices.flat[0].device_kind
        end = float(np.asarray(horizon))
        job = _digest(schedule, key, [end, paths, first_path, id, time, device])
        with resumable(file, job, form.convert if isinstance(form, Parquet) else None) as draft:
            if draft.saved is None:
                draft.file.write(form.header)
            else:
                done, *sums = draft.saved
                warn_caller(f"resuming {file} after {done:,} paths")
                report(done)
            due = clock.monotonic() + _CHECKPOINT_SECONDS
            draft.file.writelines(map(form.encode, blocks(checkpoint)))
    return jax.device_put(as_statistics(plan, sums))


def _digest(schedule: Schedule, key: PRNGKeyArray, arguments: list[Any]) -> str:
    """Of all that the file's content depends on."""
    key = as_key(key, "simulate")
    numbers = [*jax.tree.leaves(schedule), jax.random.key_data(key)]
    parts = [
        [to_dict(schedule.networks[0]), schedule.forced, str(jax.random.key_impl(key)), arguments],
        [np.asarray(array).tolist() for array in numbers],
        [
            GENERATOR,
            _DRAWS,
            __version__,
            jax.__version__,
            jaxlib.__version__,
            os.environ.get("XLA_FLAGS", ""),
        ],
        [str(getattr(jax.config, name, None)) for name in _SETTINGS],
    ]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()
