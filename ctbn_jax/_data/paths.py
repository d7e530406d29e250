"""A batch of paths, each a start and a list of jumps."""

import functools
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._errors import CTBNError, position, quoted
from .._model.flat import rate_cells
from .._model.network import Network
from .._model.schedule import Schedule
from .._model.structure import Structure
from .._model.variable import Variable, names_of
from .._numerics.arrays import as_times, concrete, is_traced
from .._numerics.backend import follows_device
from .._numerics.memory import require_memory
from .path_rows import all_rows, column_names
from .replay import Record, states_at
from .statistics import Statistics, from_flat
from .tally import tally


@final
class Paths(eqx.Module):
    """Paths from time 0 to `horizon`. Variables and states go by their positions.

    At `times[p, e]`, the variable `movers[p, e]` of path `p` enters the state `states[p, e]`.
    Past a path's `num_events`, times are infinite and the other two are -1. Those two may be of a
    small integer type. Where `complete` is false, the path is known only up to its last event.
    """

    variables: tuple[Variable, ...] = eqx.field(static=True)
    initial: Int[Array, "path variable"]
    times: Float[Array, "path event"]
    movers: Int[Array, "path event"]
    states: Int[Array, "path event"]
    num_events: Int[Array, " path"]
    complete: Bool[Array, " path"]
    horizon: Float[Array, ""]

    @follows_device
    def at(self, times: Any, variable: str | None = None) -> Int[Array, "path ..."]:
        """The states at some times, as `[path, *time, variable]`, or `[path, *time]` for one name.

        A path is right-continuous. Asking past the horizon, or past the end of an incomplete path,
        is an error; under `jit` the state there is -1.
        """
        require_unbatched(self)
        column = None
        if variable is not None:
            column = position(variable, names_of(self.variables), "a variable of the paths")
        times = as_times(times, "the times")
        known, horizon = concrete(times), concrete(self.horizon)
        if known is not None and horizon is not None and (known > horizon).any():
            raise CTBNError(f"the time {known.max():g} is past the paths' horizon, {horizon:g}")
        read = len(self.variables) if column is None else 1
        require_memory(8 * len(self.num_events) * times.size * read, "reading these paths")
        states, all_known = _at(self, times, column)
        if (known := concrete(all_known)) is not None and not known:
            require_complete(self)
        return states

    @follows_device
    def statistics(self, net: Network | Schedule, *, per_path: bool = False) -> Statistics:
        """Time in state and counts of jumps, given the parents that each variable has in `net`.

        They are sums over the paths, or with `per_path` have a leading axis of paths. An
        incomplete path is an error; under `jit` it makes the statistics NaN.
        """
        net = net.networks[0] if isinstance(net, Schedule) else net
        if not isinstance(net, Network):
            raise CTBNError(f"expected a Network, not {quoted(net)}")
        require_variables(self, net)
        require_complete(self)
        if per_path:
            cells = rate_cells(net.structure)
            needed = 16 * len(self.num_events) * (cells.count + cells.entries)
            require_memory(needed, "a table of statistics for each path")
        return statistics_between(self, 0.0, np.inf, net.structure, per_path)

    def columns(
        self, *, first_id: int = 0, id: str = "id", time: str = "time"
    ) -> dict[str, np.ndarray]:
        """A table for `read_table`, pandas or Polars, with the states' names.

        Each path has a row at time 0, one for each jump, and one at the horizon.
        """
        names = column_names(self.variables, id, time)
        ids, times, states = all_rows(
            fetch(self), first_id, 24 * len(names), "save_paths needs less"
        )
        named = [
            np.array(v.states, object)[own] for v, own in zip(self.variables, states, strict=True)
        ]
        return dict(zip(names, [ids, times, *named], strict=True))


def fetch(paths: Paths) -> Paths:
    """Complete paths, with NumPy arrays."""
    require_unbatched(paths)
    if is_traced(paths):
        raise CTBNError("paths can be tabled, written or drawn only outside jit and vmap")
    require_complete(paths)
    return jax.device_get(paths)


def require_unbatched(paths: Paths) -> None:
    if not isinstance(paths, Paths):
        raise CTBNError(f"expected Paths, not {quoted(paths)}")
    if paths.times.ndim != 2:
        raise CTBNError("this is a batch of sets of paths; map over it with jax.vmap")


def require_variables(paths: Paths, net: Network) -> None:
    require_unbatched(paths)
    if net.structure.variables != paths.variables:
        raise CTBNError("the network must have the paths' variables and states, in their order")


def require_complete(paths: Paths) -> None:
    complete = concrete(paths.complete)
    if complete is not None and (missing := np.sum(~complete)):
        raise CTBNError(
            f"{missing:,} of the {paths.complete.size:,} paths are incomplete: they have more than "
            f"{paths.times.shape[-1]:,} events (raise max_events), or the model is not valid"
        )


@functools.partial(jax.jit, static_argnums=(3, 4))
def statistics_between(
    paths: Paths, start: Any, end: Any, structure: Structure, per_path: bool
) -> Statistics:
    """The statistics of the part of each path from `start` until just before `end`."""
    time, counts = tally(_record(paths), rate_cells(structure), start, end, per_path)
    whole = paths.complete[:, None] if per_path else paths.complete.all()
    mark = jnp.where(whole, 1, jnp.nan).astype(time.dtype)
    return from_flat(structure, time * mark, counts * mark)


@functools.partial(jax.jit, static_argnums=2)
def _at(paths: Paths, times: Array, column: int | None) -> tuple[Array, Bool[Array, ""]]:
    record, flat = _record(paths), times.ravel()
    last = jnp.take_along_axis(record.times, jnp.maximum(paths.num_events - 1, 0)[:, None], 1)
    reaches = paths.complete[:, None] | (flat < last) & (paths.num_events > 0)[:, None]
    known = reaches & (flat >= 0) & (flat <= paths.horizon)
    states = jnp.where(known[..., None], states_at(record, flat, column), -1)
    states = states.reshape(len(states), *times.shape, states.shape[-1])
    return states if column is None else states[..., 0], known.all()


def _record(paths: Paths) -> Record:
    (count, width), events = paths.times.shape, (paths.times, paths.movers, paths.states)
    if not width:  # an array with no column cannot be indexed
        blank = jnp.full((count, 1), -1, jnp.int32)
        events = jnp.full((count, 1), jnp.inf, paths.times.dtype), blank, blank
    return Record(
        paths.initial, *events, jnp.arange(count), 0, paths.num_events, paths.horizon, count
    )
