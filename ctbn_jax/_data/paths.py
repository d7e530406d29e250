"""A batch of paths, each a start and a list of jumps."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._display import MOST_ROWS, Printable, Summary
from .._errors import CTBNError, index_of, quoted
from .._jax.arrays import as_times, concrete, is_traced
from .._jax.backend import follows_device
from .._jax.memory import require_host_memory, require_memory
from .._jax.readable import is_readable
from .._model.flat import rate_cells
from .._model.network import Network
from .._model.schedule import Schedule
from .._model.structure import Structure
from .._model.terms import solving_structure
from .._model.variable import Variable, names_of, sizes_of
from .counting import count_events
from .replay import Events, states_at
from .statistics import Statistics, from_flat
from .table import Table
from .tidy import from_columns

if TYPE_CHECKING:
    from pandas import DataFrame

_BLOCK_CELLS = 2**20


@final
class Paths(Printable, eqx.Module):
    """Sample paths from time 0 to a horizon, each an initial state and a list of jumps.

    `simulate` and `posterior_paths` return these. Variables and states go by their positions: at
    `times[p, e]`, the variable `movers[p, e]` of path `p` enters the state `states[p, e]`. `movers`
    and `states` may be of a small integer type, so convert them before arithmetic.
    """

    variables: tuple[Variable, ...] = eqx.field(static=True)
    """The variables, in the order that positions refer to."""
    initial: Int[Array, "path variable"]
    """The state of each variable at time 0."""
    times: Float[Array, "path event"]
    """The time of each jump. It is infinite past a path's `num_events`."""
    movers: Int[Array, "path event"]
    """The variable that makes each jump. It is -1 past a path's `num_events`."""
    states: Int[Array, "path event"]
    """The state that each jump enters. It is -1 past a path's `num_events`."""
    num_events: Int[Array, " path"]
    """The number of jumps held for each path."""
    complete: Bool[Array, " path"]
    """False for a path that is known only up to its last event, as when it passed `max_events`."""
    horizon: Float[Array, ""]
    """The time at which the paths end."""

    @follows_device
    def at(
        self, times: Float[ArrayLike, "*time"] | Sequence[float], variable: str | None = None
    ) -> Int[Array, "path ..."]:
        """The state of each path at some times. At the time of a jump, it is the new state.

        Args:
            times: A time, or an array of them in any order.
            variable: The name of the one variable to read. By default, all are read.

        Returns:
            Positions of states, with the axes `[path, *time, variable]`, or `[path, *time]` for one
            variable.

        Raises:
            CTBNError: If a time is past the horizon, or past the end of an incomplete path. Under
                `jit` the state there is -1.
        """
        _require_unbatched(self)
        column = None
        if variable is not None:
            column = index_of(variable, names_of(self.variables), "a variable of the paths")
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
        """The sufficient statistics: the time in each state, and the count of each jump.

        Args:
            net: A model with the paths' variables. Each variable's statistics are split by the
                states of the parents that it has here. The rates are not used.
            per_path: Whether to keep a leading axis of paths. By default they are summed over.

        Returns:
            The statistics from time 0 to the horizon.

        Raises:
            CTBNError: If a path is incomplete. Under `jit` the statistics are NaN.
        """
        net = net.networks[0] if isinstance(net, Schedule) else net
        if not isinstance(net, Network):
            raise CTBNError(f"expected a Network, not {quoted(net)}")
        require_variables(self, net)
        require_complete(self)
        structure = solving_structure(net.structure)
        if per_path:
            cells = rate_cells(structure)
            rules = len(structure.rules.rules) if structure.rules else 0
            needed = 16 * len(self.num_events) * (cells.count + cells.entries + 2 * rules)
            require_memory(needed, "a table of statistics for each path")
        return _statistics(self, structure, per_path)

    def columns(
        self, *, first_id: int = 0, id: str = "id", time: str = "time"
    ) -> dict[str, np.ndarray]:
        """The paths as a table for `read_table`, pandas or Polars, with the states' names.

        Each path has a row at time 0, one for each jump, and one at the horizon.

        Args:
            first_id: The id of the first path. The others count on from it.
            id: The name of the column of ids.
            time: The name of the column of times.

        Returns:
            An array for each column: the ids, the times, and each variable's states.

        Raises:
            CTBNError: If a path is incomplete, or under `jit` or `vmap`.
        """
        names = column_names(self.variables, id, time)
        ids, times, states = _all_rows(
            fetch(self), first_id, 24 * len(names), "save_paths needs less"
        )
        named = [
            np.array(v.states, object)[own] for v, own in zip(self.variables, states, strict=True)
        ]
        return dict(zip(names, [ids, times, *named], strict=True))

    def to_frame(self, *, first_id: int = 0, id: str = "id", time: str = "time") -> "DataFrame":
        """The table of `columns` as a pandas frame.

        Args:
            first_id: The id of the first path. The others count on from it.
            id: The name of the column of ids.
            time: The name of the column of times.

        Returns:
            A frame with a row for each path's start, for each of its jumps, and for its end.
        """
        return from_columns(self.columns(first_id=first_id, id=id, time=time))

    def _summary(self) -> Summary:
        title = f"Paths(variables={len(self.variables):,})"
        if not (
            is_readable(self.times, self.movers, self.states, ndim=2)
            and is_readable(self.num_events, self.complete, ndim=1)
            and is_readable(self.horizon, ndim=0)
            and (rows := _first_jumps(self)) is not None
        ):
            return Summary(title)
        count, jumps = len(self.num_events), int(np.asarray(self.num_events).sum(dtype=np.int64))
        incomplete = count - np.count_nonzero(np.asarray(self.complete))
        return Summary(
            f"Paths(paths={count:,}, variables={len(self.variables):,}, jumps={jumps:,}, "
            f"horizon={float(self.horizon):g})",
            ("path", "time", "variable", "enters"),
            rows,
            jumps,
            [f"Incomplete paths: {incomplete:,}"] if incomplete else [],
        )


def _first_jumps(paths: Paths) -> list[tuple[int, float, str, str]] | None:
    """The rows that are printed, or None if the arrays do not describe paths."""
    counts, events = np.asarray(paths.num_events), (paths.times, paths.movers, paths.states)
    if not all(np.issubdtype(part.dtype, np.integer) for part in (counts, *events[1:])):
        return None
    chosen = np.flatnonzero(counts > 0)[:MOST_ROWS]
    if paths.times.size > _BLOCK_CELLS:  # a slice compiles, but spares copying all from a GPU
        events = (part[: chosen.max(initial=0) + 1, :MOST_ROWS] for part in events)
    (times, movers, states), rows = map(np.asarray, events), []
    for path in chosen.tolist():
        jumps = zip(times[path], movers[path], states[path], strict=True)
        for time, mover, state in itertools.islice(jumps, min(int(counts[path]), MOST_ROWS)):
            if not (0 <= mover < len(paths.variables) and 0 <= state < paths.variables[mover].size):
                return None
            variable = paths.variables[mover]
            rows.append((path, time, variable.name, variable.states[state]))
    return rows[:MOST_ROWS]


def fetch(paths: Paths) -> Paths:
    """Complete paths, with NumPy arrays."""
    _require_unbatched(paths)
    if is_traced(paths):
        raise CTBNError("paths can be tabled, written or drawn only outside jit and vmap")
    require_complete(paths)
    return jax.device_get(paths)


def _require_unbatched(paths: Paths) -> None:
    if not isinstance(paths, Paths):
        raise CTBNError(f"expected Paths, not {quoted(paths)}")
    if paths.times.ndim != 2:
        raise CTBNError("this is a batch of sets of paths; map over it with jax.vmap")


def require_variables(paths: Paths, net: Network) -> None:
    _require_unbatched(paths)
    if net.structure.variables != paths.variables:
        raise CTBNError("the network must have the paths' variables and states, in their order")


def require_complete(paths: Paths) -> None:
    complete = concrete(paths.complete)
    if complete is not None and (missing := np.sum(~complete)):
        raise CTBNError(
            f"{missing:,} of the {paths.complete.size:,} paths are incomplete: they have more than "
            f"{paths.times.shape[-1]:,} events (raise `max_events`), or the model is not valid"
        )


@functools.partial(jax.jit, static_argnums=(1, 2))
def _statistics(paths: Paths, structure: Structure, per_path: bool) -> Statistics:
    time, counts = count_events(as_events(paths), structure, per_path)
    whole = paths.complete[:, None] if per_path else paths.complete.all()
    one_or_nan = jnp.where(whole, 1, jnp.nan).astype(time.dtype)
    return from_flat(structure, time * one_or_nan, counts * one_or_nan)


@functools.partial(jax.jit, static_argnums=2)
def _at(paths: Paths, times: Array, column: int | None) -> tuple[Array, Bool[Array, ""]]:
    record, flat = as_events(paths), times.ravel()
    last = jnp.take_along_axis(record.times, jnp.maximum(paths.num_events - 1, 0)[:, None], 1)
    reaches = paths.complete[:, None] | (flat < last) & (paths.num_events > 0)[:, None]
    known = reaches & (flat >= 0) & (flat <= paths.horizon)
    states = jnp.where(known[..., None], states_at(record, flat, column), -1)
    states = states.reshape(len(states), *times.shape, states.shape[-1])
    return states if column is None else states[..., 0], known.all()


def as_events(paths: Paths) -> Events:
    (count, width), events = paths.times.shape, (paths.times, paths.movers, paths.states)
    if not width:  # an array with no column cannot be indexed
        blank = jnp.full((count, 1), -1, jnp.int32)
        events = jnp.full((count, 1), jnp.inf, paths.times.dtype), blank, blank
    return Events(paths.initial, *events, paths.num_events, paths.horizon)


class Rows(NamedTuple):
    ids: Int[np.ndarray, " row"]
    times: Float[np.ndarray, " row"]
    states: Int[np.ndarray, "variable row"]


def column_names(variables: Sequence[Variable], id: str, time: str) -> list[str]:
    names = names_of(variables)
    for name, flag, others in ((id, "id", (*names, time)), (time, "time", names)):
        if not name.strip() or name in others:
            raise CTBNError(
                f"the {flag} column cannot be called {quoted(name)}, which is blank or taken; "
                f"give it another name with `{flag}=`"
            )
    return [id, time, *names]


def _all_rows(paths: Paths, first_id: int, row_bytes: int, advice: str = "") -> Rows:
    """Refused unless the caller's `row_bytes` for each row would fit in memory."""
    count = int(np.sum(paths.num_events)) + 2 * len(paths.initial)
    require_host_memory(count * row_bytes, f"a table of {count:,} rows", advice)
    return Rows(*(np.concatenate(c, -1) for c in zip(*row_blocks(paths, first_id), strict=True)))


def paths_table(paths: Paths) -> Table:
    """What `read_table` would make of the paths' columns, without going through their names."""
    sizes = sizes_of(paths.variables)
    ids, times, states = _all_rows(paths, 0, 100 + 6 * len(sizes) + sum(sizes))
    return Table(
        variables=paths.variables,
        subjects=tuple(map(str, range(len(paths.initial)))),
        starts=np.searchsorted(ids, np.arange(len(paths.initial) + 1)),
        times=times,
        masks={
            v.name: np.eye(v.size, dtype=bool).take(own, 0)
            for v, own in zip(paths.variables, states, strict=True)
        },
        covariates={},
        lines=np.arange(len(ids)),
        source="the paths",
        line_word="row",
        _closed=True,
    )


def row_blocks(paths: Paths, first_id: int) -> Iterator[Rows]:
    """The rows in order, a bounded number at a time. The paths hold NumPy arrays."""
    count, width = paths.times.shape
    variables, size = len(paths.variables), max(1024, _BLOCK_CELLS // len(paths.variables))
    together = max(1, size // (width + 2))
    dtype = np.min_scalar_type(-max(sizes_of(paths.variables)))
    for first in range(0, count, together):
        owners, times, movers, targets = _events(paths, slice(first, first + together))
        owners += first
        begins, held = np.diff(owners, prepend=-1) > 0, np.zeros(variables, dtype)
        for start in range(0, len(times), size):
            rows = slice(start, start + size)
            is_set = (movers[rows] == np.arange(variables)[:, None]) | begins[rows]
            is_set[:, 0] = True
            given = np.tile(targets[rows].astype(dtype), (variables, 1))
            given[:, 0] = np.where(movers[start] == np.arange(variables), targets[start], held)
            given[:, begins[rows]] = np.asarray(paths.initial)[owners[rows][begins[rows]]].T
            # Each state that is set holds until the next one in its variable's row.
            places = np.flatnonzero(is_set)
            states = np.repeat(given.ravel()[places], np.diff(places, append=given.size))
            states = states.reshape(given.shape)
            held = states[:, -1]
            yield Rows(owners[rows] + first_id, times[rows], states)


def _events(paths: Paths, chosen: slice) -> tuple[np.ndarray, ...]:
    """For each row: its path among those chosen, its time, and its jump or -1."""
    counts, sides = np.asarray(paths.num_events)[chosen, None], ((0, 0), (1, 1))
    times = np.pad(np.asarray(paths.times)[chosen].astype(np.float64), sides)
    column = np.arange(times.shape[1])
    times[column > counts] = paths.horizon
    # Rows at one time would read back as one row. So a jump whose time was rounded onto the one
    # before moves to the next float64, which has the next bit pattern.
    times = (np.maximum.accumulate(times.view(np.int64) - column, 1) + column).view(np.float64)
    used = column <= counts + (paths.horizon > 0)
    jumps = (
        np.pad(np.asarray(a)[chosen], sides, constant_values=-1)
        for a in (paths.movers, paths.states)
    )
    return np.nonzero(used)[0], times[used], *(array[used] for array in jumps)
