"""Drawing paths (paper §3.4): the public functions, and the checks on their input."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray

from .._data.paths import Paths
from .._data.statistics import Statistics, from_flat
from .._errors import CTBNError, warn_caller
from .._jax.arrays import as_key, as_times, as_whole, float_type, is_traced
from .._jax.backend import follows_device
from .._jax.devices import Devices, as_mesh
from .._jax.memory import require_memory
from .._model.network import Network, warn_if_unset
from .._model.schedule import Schedule, as_schedule, require_within
from .._model.terms import solving_structure
from .fixed import draw_fixed
from .gather import gather
from .lanes import AbstractRecorder
from .recorders import ROW, StatisticsRecorder
from .stream import EVENT_BYTES, MOST_EVENTS, STREAM_INSTEAD, Simulation, stream
from .tables import make_tables

_MOST_PATHS = 2**32


@follows_device
def simulate(
    net: Network | Schedule,
    key: PRNGKeyArray,
    *,
    horizon: Float[ArrayLike, ""],
    paths: int,
    max_events: int | None = None,
    first_path: Int[ArrayLike, ""] = 0,
    devices: Devices | None = None,
) -> Paths:
    """Draw sample paths exactly, with no time step, from time 0 to `horizon`.

    A path depends only on the model, the key and its index. A longer horizon extends it.

    Args:
        net: The network, or a schedule of networks.
        key: A JAX random key.
        horizon: The time at which the paths end.
        paths: The number of paths to draw.
        max_events: Under `jit` or `vmap` this is required. It is the capacity for each path's
            jumps, and `Paths.complete` is false for a path that had more. Outside, the capacity
            grows as needed, and paths may have this many events even if their early pace would have
            the run refused.
        first_path: The index of the first path. Calls with one key and separate ranges of indices
            give independent paths.
        devices: A mesh or a list of JAX devices, which share the work. By default one does it all.

    Returns:
        The paths.

    Raises:
        TooLargeError: If they would not fit in memory. `simulate_statistics`, `simulate_marginals`
            and `simulate_to_file` hold only a batch at once.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> paths = simulate(ctbn.load("drug"), jax.random.key(0), horizon=6.0, paths=1000)
        >>> paths.at([1.0, 2.0]).shape
        (1000, 2, 8)
    """
    plan, paths, first = prepare(net, key, horizon, paths, first_path)
    max_events = as_event_limit(max_events)
    variables = len(plan.structure.sizes)
    if not is_traced((plan, first)):
        least = paths * (4 * variables + 16 * EVENT_BYTES)
        require_memory(least, f"room for {paths:,} paths", STREAM_INSTEAD)
        mesh = mesh_for(plan, devices)
        parts = stream(plan, mesh, first, paths, events=True, held=paths, allowed=max_events)
        return _on_model_device(plan, gather(plan, parts, paths))
    if max_events is None:
        raise CTBNError("under jit or vmap, simulate needs max_events: the room for each path")
    mesh = None if devices is None else as_mesh(devices)
    share = -(-paths // (mesh.size if mesh else 1))
    needed = share * (EVENT_BYTES * (max_events + ROW) + 16 * variables)
    require_memory(needed, f"room for {share:,} × {max_events:,} events")
    return draw_fixed(
        plan.tables,
        plan.key,
        jnp.asarray(first, jnp.uint32),
        plan.structure.variables,
        paths,
        max_events,
        mesh,
    )


@follows_device
def simulate_statistics(
    net: Network | Schedule,
    key: PRNGKeyArray,
    *,
    horizon: Float[ArrayLike, ""],
    paths: int,
    max_events: int | None = None,
    first_path: int = 0,
    devices: Devices | None = None,
    progress: Callable[[int], object] | None = None,
) -> Statistics:
    """The sufficient statistics of any number of simulated paths, without keeping the paths.

    This is `simulate(...).statistics(net)` with only a batch in memory. The batches are driven from
    Python, so it is not for use under `jit`.

    Args:
        net: The network, or a schedule of networks.
        key: A JAX random key.
        horizon: The time at which the paths end.
        paths: The number of paths to draw.
        max_events: A run is refused if a path's early pace would take it past the limits on events
            and memory. Paths may have this many events whatever their pace.
        first_path: The index of the first path, as in `simulate`.
        devices: A mesh or a list of JAX devices, which share the work. By default one does it all.
        progress: Called with the number of paths in each finished batch. A `tqdm` bar's `update`
            will do.

    Returns:
        The time in each state and the count of each jump, summed over the paths.
    """
    plan, paths, first_path = prepare(net, key, horizon, paths, first_path)
    if is_traced((plan, first_path)):
        raise CTBNError("under jit or vmap, use simulate(..., max_events=...).statistics(net)")
    recorder = StatisticsRecorder(plan.structure)
    sums = added_up(plan, recorder, first_path, paths, max_events, devices, progress)
    return _on_model_device(plan, as_statistics(plan, sums))


def added_up(
    plan: Simulation,
    recorder: AbstractRecorder,
    first: int,
    paths: int,
    max_events: Any,
    devices: Devices | None,
    progress: Callable[[int], object] | None,
) -> Any:
    """The sum of what a recorder makes of each batch."""
    total, mesh, allowed = None, mesh_for(plan, devices), as_event_limit(max_events)
    batches = stream(plan, mesh, first, paths, recorder, allowed=allowed)
    for part in itertools.chain.from_iterable(batches):
        total = part.sums if total is None else jax.tree.map(np.add, total, part.sums)
        if progress is not None:
            progress(part.paths)
    return total


def as_statistics(plan: Simulation, sums: Any) -> Statistics:
    return from_flat(plan.structure, *(np.asarray(own, float_type()) for own in sums))


def prepare(
    net: Network | Schedule, key: Any, horizon: Any, paths: Any, first_path: Any
) -> tuple[Simulation, int, Any]:
    """The plan, the number of paths and the first index, checked as far as they are known."""
    schedule, horizon = as_schedule(net), as_times(horizon, "the horizon")
    warn_if_unset(*schedule.networks)
    require_within(schedule, horizon)
    if horizon.ndim:
        raise CTBNError("the horizon must be one number; for several, use jax.vmap")
    paths = as_whole(paths, "the number of paths", 1, _MOST_PATHS)
    if not is_traced(first_path):
        first_path = as_whole(first_path, "the first path's index", 0, _MOST_PATHS - paths)
    elif first_path.ndim or not jnp.issubdtype(first_path.dtype, jnp.integer):
        raise CTBNError("the first path's index must be one integer")
    key = jax.device_put(as_key(key, "simulate"))  # under `jit`, this traces even a constant
    tables = make_tables(schedule, horizon)
    placed = (x for x in jax.tree.leaves((schedule, key)) if isinstance(x, jax.Array))
    home = next((x.sharding for x in placed if not is_traced(x) and x.committed), None)
    plan = Simulation(solving_structure(schedule.networks[0].structure), tables, key, home)
    if not is_traced(tables):
        if not tables.valid:
            raise CTBNError(
                "a probability of the model is negative or not finite, or its rates do not have a "
                "finite sum"
            )
        _warn_of_coarse_times(float(tables.fastest), float(tables.bounds[-1]))
    return plan, paths, first_path


def as_event_limit(max_events: Any) -> int | None:
    return None if max_events is None else as_whole(max_events, "`max_events`", 1, MOST_EVENTS)


def mesh_for(plan: Simulation, devices: Devices | None) -> Mesh:
    if devices is None:
        home = plan.home or plan.key.sharding
        devices = sorted(home.device_set, key=lambda device: device.id)[:1]
    return as_mesh(devices)


def _on_model_device(plan: Simulation, result: Any) -> Any:
    """A result from the host. As in JAX, it stays on a device that the model was put on."""
    return jax.device_put(result, plan.home)


def _warn_of_coarse_times(fastest: float, horizon: float) -> None:
    spacing = float(np.spacing(float_type().type(horizon)))
    if fastest * spacing > 0.01:
        warn_caller(
            f"near the horizon, {float_type()} times are {spacing:.2g} apart, and some stays last "
            f"about {1 / fastest:.2g}: jumps keep their order, but their times are rounded and may "
            "coincide"
        )
