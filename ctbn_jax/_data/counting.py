"""Sufficient statistics on the device: the counter, and a replay of recorded events into it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.arrays import IN_RANGE, lookup
from .._jax.backend import lanes_for
from .._jax.loops import batch_max
from .._model.flat import Cells, rate_cells
from .._model.options import options_of
from .._model.structure import Structure
from .replay import Events, event_of


class Counter(NamedTuple):
    """The time in each cell and the count of each entry, for the simulator and the samplers."""

    time: Float[Array, "*batch cell"]
    counts: Float[Array, "*batch entry"]

    @classmethod
    def empty(cls, cells: Cells, dtype: Any = float, copies: int = 1, rules: int = 0) -> "Counter":
        """Totals of `rules` come last."""
        return cls(*(jnp.zeros(copies * n + rules, dtype) for n in (cells.count, cells.entries)))

    def stay(self, cells: Int[Any, "*stay"], durations: Any, row: Any = None) -> "Counter":
        """`row` is the copy that each lane adds to."""
        cells = cells if row is None else cells + len(self.time) // len(row) * row
        return Counter(self.time.at[cells].add(durations, **IN_RANGE), self.counts)

    def jump(self, entries: Int[Any, "*jump"], made: Any, row: Any = None) -> "Counter":
        entries = entries if row is None else entries + len(self.counts) // len(row) * row
        made = made.astype(self.counts.dtype)
        return Counter(self.time, self.counts.at[entries].add(made, mode="clip"))


def over_lanes(record: Events, lanes: int, function: Callable[[Array, Array], Any]) -> Any:
    """The sum of `function(paths, wanted)` over the record's paths, a few at a time."""

    def add_chunk(number: Any, totals: Any) -> Any:
        paths = _chunk(record, lanes, number)
        found = function(paths, (paths >= number * lanes) & (paths < record.paths))
        return jax.tree.map(jnp.add, totals, found)

    function = jax.jit(function)  # so that it is traced once
    shapes = jax.eval_shape(function, jnp.zeros(lanes, jnp.int32), jnp.zeros(lanes, bool))
    chunks = jnp.asarray(-(-record.paths // lanes), jnp.int32)
    return lax.fori_loop(jnp.int32(0), chunks, add_chunk, jax.tree.map(jnp.zeros_like, shapes))


def _chunk(record: Events, lanes: int, number: Array) -> Int[Array, " lane"]:
    """The last overlaps the one before."""
    first = jnp.minimum(number * lanes, len(record.initial) - lanes)
    return first + np.arange(lanes, dtype=np.int32)


def count_events(record: Events, structure: Structure, per_path: bool) -> Counter:
    """With paths side by side in lanes."""
    cells, count, dtype = rate_cells(structure), len(record.initial), record.times.dtype
    # In float32, one running sum for many paths would lose its small terms.
    apart, start = per_path or dtype != np.float64, jnp.zeros((), dtype)
    held = 2 * len(cells.sizes) + apart * (cells.count + cells.entries)
    lanes = lanes_for(count, held + (options_of(structure).size // 4 if structure.rules else 0))

    def in_lanes(paths: Array, wanted: Any) -> Counter:
        limits, rows = jnp.where(wanted, jnp.inf, start), lanes if apart else 1
        blank = Counter.empty(cells, dtype, rows)
        found = replay_cells(record, cells, paths, start, limits, blank, apart=apart)
        found = Counter(*(part.reshape(rows, -1) for part in found))
        if not structure.rules:
            return found
        rules = _count_rules(record, structure, paths, limits)
        rules = rules if apart else (part.sum(0, keepdims=True) for part in rules)
        return Counter(*map(jnp.hstack, zip(found, rules, strict=True)))

    if not per_path:
        return over_lanes(record, lanes, lambda *own: Counter(*(x.sum(0) for x in in_lanes(*own))))

    def put_chunk(number: Array, totals: Counter) -> Counter:
        paths = _chunk(record, lanes, number)
        pairs = zip(totals, in_lanes(paths, np.ones(lanes, bool)), strict=True)
        return Counter(*(lax.dynamic_update_slice_in_dim(t, s, paths[0], 0) for t, s in pairs))

    blank = Counter.empty(cells, dtype, rules=len(structure.rules.rules) if structure.rules else 0)
    blank = Counter(*(jnp.zeros((count, len(part)), dtype) for part in blank))
    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-count // lanes)), put_chunk, blank)


def _count_rules(record: Events, structure: Structure, paths: Array, limits: Array) -> Counter:
    options, lane = options_of(structure), np.arange(len(paths))

    def add(sums: Counter, states: Array, spent: Array, mover: Array, target: Array) -> Counter:
        multiples, own = options.circuit.read(states).multiples, options.rules_for(mover, target)
        made = (own >= 0) & (lookup(multiples, (jnp.maximum(own, 0), lane)) > 0)
        counts = sums.counts.at[jnp.maximum(own, 0), lane].add(made.astype(spent.dtype), **IN_RANGE)
        return Counter(sums.time + multiples * spent, counts)

    sums = Counter(*jnp.zeros((2, len(options.circuit.movers), len(lane)), limits.dtype))
    if len(options.circuit.movers):
        start = jnp.zeros((), limits.dtype)
        sums = replay_states(record, paths, start, limits, add, sums, options.state_type)
    return Counter(sums.time.T, sums.counts.T)


def _last_event(record: Events, paths: Array, wanted: Array) -> Int[Array, ""]:
    return batch_max(jnp.max(record.num_events[paths], where=wanted, initial=0).astype(jnp.int32))


def replay_states(
    record: Events,
    paths: Int[Array, " lane"],
    start: Float[Array, ""],
    limits: Float[Array, " lane"],
    add: Callable[..., Any],
    sums: Any,
    state_type: Any,
) -> Any:
    """`add(sums, states, spent, mover, target)` for each stay from `start` to before `limits`.

    The states are `[variable, lane]`, and the mover is -1 if no jump that counts ends the stay.
    """
    ends, lane = jnp.maximum(start, jnp.minimum(limits, record.horizon)), np.arange(len(paths))

    def step(number: Array, carry: Any) -> Any:
        (states, since, sums), (happens, time, mover, state) = (
            carry,
            event_of(record, paths, number),
        )
        now = jnp.where(happens, jnp.clip(time, start, ends), ends)
        counted = jnp.where(happens & (time >= start) & (time < limits), mover, -1)
        sums = add(sums, states, now - since, counted, state)
        mover = jnp.where(happens, mover, len(states))
        return states.at[mover, lane].set(state.astype(state_type), mode="drop"), now, sums

    carry = record.initial[paths].T.astype(state_type), jnp.full(len(lane), start), sums
    return lax.fori_loop(jnp.int32(0), _last_event(record, paths, limits > start) + 1, step, carry)[
        2
    ]


def replay_cells(
    record: Events,
    cells: Cells,
    paths: Int[Array, " lane"],
    start: Float[Array, ""],
    limits: Float[Array, " lane"],
    counter: Any,
    *,
    apart: bool,
) -> Any:
    """Each jump closes the stays of its variable and of that variable's children.

    The counter has the methods of a `Counter`, and if `apart` a copy for each lane.
    """
    lanes, variables = len(paths), len(cells.sizes)
    lane = np.arange(lanes, dtype=np.int32)[:, None]
    row, (reached, strides) = lane if apart else None, cells.reach
    is_spare = (reached == reached[:, :1]) & (np.arange(reached.shape[1]) > 0)
    ends = jnp.maximum(start, jnp.minimum(limits, record.horizon)).astype(start.dtype)

    def step(number: Array, carry: Any) -> Any:
        (where, since, counter), (happens, time, mover, state) = (
            carry,
            event_of(record, paths, number),
        )
        now = jnp.where(happens, jnp.clip(time, start, ends), ends)[:, None]
        places = lane * variables + lookup(reached, mover)
        old = lookup(where, places)
        spent = jnp.where(lookup(is_spare, mover), 0, now - lookup(since, places))
        entry = lookup(cells.first_entries, old[:, :1]) + state[:, None]
        made = happens & (time >= start) & (time < limits)
        counter = counter.stay(old, spent, row).jump(entry, made[:, None], row)
        shift = jnp.where(happens, state - lookup(cells.own_states, old[:, 0]), 0)[:, None]
        where = where.at[places].set(old + shift * lookup(strides, mover), **IN_RANGE)
        return where, since.at[places].set(now, **IN_RANGE), counter

    where = cells.locate(record.initial[paths].astype(jnp.int32)).ravel()
    carry, last = (
        (where, jnp.full(len(where), start), counter),
        _last_event(record, paths, limits > start),
    )
    where, since, counter = lax.fori_loop(jnp.int32(0), last, step, carry)
    return counter.stay(where.reshape(lanes, -1), ends[:, None] - since.reshape(lanes, -1), row)
