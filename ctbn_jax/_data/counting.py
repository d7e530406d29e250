"""Sufficient statistics on the device: the counter, and a replay of recorded events into it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import IN_RANGE, lookup, sum_by
from .._jax.backend import lanes_for, unfused
from .._jax.loops import batch_max, until_done
from .._model.count_cells import count_cells
from .._model.flat import AbstractCells, rate_cells
from .._model.options import options_of
from .._model.structure import Structure
from .replay import Events, event_of

_MOST_LINKS_UNASKED = 32  # with more, a replay of known length would be mostly spare slots


class Counter(NamedTuple):
    """The time in each cell and the count of each entry, for the simulator and the samplers."""

    time: Float[Array, "*copy cell"]
    counts: Float[Array, "*copy entry"]

    @classmethod
    def empty(
        cls, cells: AbstractCells, dtype: Any = float, copies: tuple[int, ...] = (), rules: int = 0
    ) -> "Counter":
        """Totals of `rules` come last."""
        return cls(*(jnp.zeros((*copies, n + rules), dtype) for n in (cells.count, cells.entries)))

    def stay(self, cells: Int[Any, "*stay"], durations: Any, lane: Any = None) -> "Counter":
        """The lanes take the copies in turn."""
        return Counter(added(self.time, cells, durations, lane), self.counts)

    def jump(self, entries: Int[Any, "*jump"], made: Any, lane: Any = None) -> "Counter":
        entries = jnp.clip(entries, 0, self.counts.shape[-1] - 1)
        return Counter(self.time, added(self.counts, entries, made, lane))


def added(sums: Float[Array, "*copy place"], places: Any, amounts: Any, lane: Any) -> Array:
    if lane is not None and len(sums) > 1:
        places = places + lane % len(sums) * sums.shape[1]
    flat = sums.ravel().at[places].add(jnp.asarray(amounts, sums.dtype), **IN_RANGE)
    return flat.reshape(sums.shape)


class Counting:
    """The statistics of a structure: of its tables, and of its rules if it has any."""

    def __init__(self, structure: Structure) -> None:
        self._structure, self._cells = structure, rate_cells(structure)
        self._counted = count_cells(structure) if structure.rules else None
        self.size = 2 * len(structure.sizes)
        """About the numbers that a lane holds, beside any copy of the counters."""
        if structure.rules:
            self.size += options_of(structure).size // 4

    def blank(self, copies: int, dtype: Any) -> list[Counter]:
        counters = [Counter.empty(own, dtype, (copies,)) for own in self._all_cells]
        if self._structure.rules and not self._counted:
            rules = len(self._structure.rules.rules)
            counters.append(Counter(*jnp.zeros((2, copies, rules), dtype)))
        return counters

    def add(
        self, counters: list[Counter], record: Events, paths: Array, start: Array, limits: Array
    ) -> list[Counter]:
        pairs = zip(self._all_cells, counters, strict=False)
        found = [replay_cells(record, own, paths, start, limits, sums) for own, sums in pairs]
        if self._structure.rules and not self._counted:
            by_lane = _count_rules(record, self._structure, paths, start, limits)
            copy = np.arange(len(paths)) % len(counters[1].time)
            found.append(jax.tree.map(lambda x, y: x.at[copy].add(y), counters[1], by_lane))
        return found

    def totals(self, counters: list[Counter]) -> Counter:
        """For each copy, as `from_flat` takes them."""
        if self._counted and self._structure.rules:
            terms = self._counted.terms.select(self._counted.terms.rules >= 0)
            time = counters[1].time[:, self._counted.sources[terms.entries]] * terms.multiples
            parts, rules = (time, counters[1].counts[:, terms.entries]), self._structure.rules.rules
            counters = [counters[0], Counter(*(sum_by(x, terms.rules, len(rules)) for x in parts))]
        return Counter(*map(jnp.hstack, zip(*counters, strict=True)))

    @property
    def copy_size(self) -> int:
        return sum(own.count + own.entries for own in self._all_cells)

    @property
    def _all_cells(self) -> list[AbstractCells]:
        return [own for own in (self._cells, self._counted) if own]


def over_lanes(
    count: int, wanted: Any, lanes: int, function: Callable[[Array, Bool[Array, " lane"]], Any]
) -> Any:
    """The sum of `function(paths, is_wanted)` over the first `wanted` of `count` paths."""

    def add_chunk(number: Any, totals: Any) -> Any:
        paths = _chunk(count, lanes, number)
        found = function(paths, (paths >= number * lanes) & (paths < wanted))
        return jax.tree.map(jnp.add, totals, found)

    function = jax.jit(function)  # so that it is traced once
    shapes = jax.eval_shape(function, jnp.zeros(lanes, jnp.int32), jnp.zeros(lanes, bool))
    chunks = jnp.asarray(-(-wanted // lanes), jnp.int32)
    return lax.fori_loop(jnp.int32(0), chunks, add_chunk, jax.tree.map(jnp.zeros_like, shapes))


def _chunk(count: int, lanes: int, number: Array) -> Int[Array, " lane"]:
    """The last overlaps the one before."""
    return jnp.minimum(number * lanes, count - lanes) + np.arange(lanes, dtype=np.int32)


def count_events(record: Events, structure: Structure, per_path: bool) -> Counter:
    """With paths side by side in lanes."""
    counting, count, dtype = Counting(structure), len(record.initial), record.times.dtype
    # In float32, one running sum for many paths would lose its small terms.
    apart, start = per_path or dtype != np.float64, jnp.zeros((), dtype)
    lanes = lanes_for(count, counting.size + apart * counting.copy_size)
    blank = functools.partial(counting.blank, lanes if apart else 1, dtype)

    def in_lanes(paths: Array, wanted: Any) -> Counter:
        limits = jnp.where(wanted, jnp.inf, start)
        return counting.totals(counting.add(blank(), record, paths, start, limits))

    def summed(paths: Array, wanted: Array) -> Counter:
        return Counter(*(part.sum(0) for part in in_lanes(paths, wanted)))

    if not per_path:
        return over_lanes(count, count, lanes, summed)

    def put_chunk(number: Array, totals: Counter) -> Counter:
        paths = _chunk(count, lanes, number)
        pairs = zip(totals, in_lanes(paths, np.ones(lanes, bool)), strict=True)
        return Counter(*(lax.dynamic_update_slice_in_dim(t, s, paths[0], 0) for t, s in pairs))

    rules = len(structure.rules.rules) if structure.rules else 0
    totals = Counter.empty(rate_cells(structure), dtype, (count,), rules)
    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-count // lanes)), put_chunk, totals)


def _count_rules(
    record: Events, structure: Structure, paths: Array, start: Array, limits: Array
) -> Counter:
    options, lane = options_of(structure), np.arange(len(paths))

    def add(sums: Counter, states: Array, spent: Array, mover: Array, target: Array) -> Counter:
        multiples, own = options.circuit.read(states).multiples, options.rules_for(mover, target)
        made = (own >= 0) & (lookup(multiples, (jnp.maximum(own, 0), lane)) > 0)
        counts = sums.counts.at[jnp.maximum(own, 0), lane].add(made.astype(spent.dtype), **IN_RANGE)
        return Counter(sums.time + multiples * spent, counts)

    sums = Counter(*jnp.zeros((2, len(options.circuit.movers), len(lane)), limits.dtype))
    if len(options.circuit.movers):
        sums = replay_states(record, paths, start, limits, add, sums, options.state_type)
    return Counter(sums.time.T, sums.counts.T)


def _turns(record: Events, paths: Array, wanted: Array) -> Any:
    most = jnp.max(record.num_events[paths], where=wanted, initial=0)
    return np.int32(record.turns) if record.turns else batch_max(most.astype(jnp.int32))


def replay_states(
    record: Events,
    paths: Int[Array, " lane"],
    start: Float[Array, "#lane"],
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
        states, since, sums = carry
        happens, time, mover, state = event_of(record, paths, number)
        now = jnp.where(happens, jnp.clip(time, start, ends), ends)
        counted = jnp.where(happens & (time >= start) & (time < limits), mover, -1)
        sums = add(sums, states, now - since, counted, state)
        mover = jnp.where(happens, mover, len(states))
        return states.at[mover, lane].set(state.astype(state_type), mode="drop"), now, sums

    carry = record.initial[paths].T.astype(state_type), jnp.full(len(lane), start), sums
    return lax.fori_loop(np.int32(0), _turns(record, paths, limits > start) + 1, step, carry)[2]


def replay_cells(
    record: Events,
    cells: AbstractCells,
    paths: Int[Array, " lane"],
    start: Float[Array, "#lane"],
    limits: Float[Array, " lane"],
    counter: Any,
) -> Any:
    """Each jump closes the stays of its variable and of that variable's children.

    The counter has the methods of a `Counter`. A jump that has many children takes several turns.
    """
    lanes, variables, links = len(paths), len(cells.sizes), cells.links
    lane, most = np.arange(lanes, dtype=np.int32), int(links.degrees.max())
    width = most if record.turns and most <= _MOST_LINKS_UNASKED else links.best_width()
    ends = jnp.maximum(start, jnp.minimum(limits, record.horizon)).astype(start.dtype)

    def turn(number: Array, skipped: Any, source: Any, carry: Any) -> Any:
        where, since, counter = carry
        happens, time, mover, state = event_of(record, paths, number)
        now = jnp.where(happens, jnp.clip(time, start, ends), ends)
        cell = lookup(where, lane * variables + mover)
        source = jnp.where(skipped == 0, lookup(cells.own_states, cell), source)
        state = jnp.where(happens, state, source)
        reached, shifts, is_spare = links.moved(mover, source, state, skipped, width)
        places = lane * variables + reached
        old = lookup(where, places)
        # Unless the write depends on a read that is not fused, XLA copies the array at each turn.
        began = unfused(lookup, since, places)
        now, spent = jnp.maximum(now, began), jnp.where(is_spare, 0, now - began)
        entry = lookup(cells.first_entries, cell) + state
        made = happens & (time >= start) & (time < limits) & (skipped == 0)
        counter = counter.stay(old, spent, lane).jump(entry, made, lane)
        where = where.at[places].set(old + shifts, **IN_RANGE)
        goes_on = happens & (skipped + width < lookup(links.degrees, mover))
        place = number + (happens & ~goes_on), jnp.where(goes_on, skipped + width, 0), source
        return *place, (where, since.at[places].set(now, **IN_RANGE), counter)

    where = links.locate(record.initial[paths].T.astype(jnp.int32)).T.ravel()
    carry = where, jnp.repeat(jnp.broadcast_to(start, lanes), variables), counter
    if width == most:
        turns = _turns(record, paths, limits > start)
        carry = lax.fori_loop(np.int32(0), turns, lambda n, own: turn(n, 0, 0, own)[-1], carry)
    else:
        counts, zero = record.num_events[paths] * (limits > start), jnp.zeros(lanes, jnp.int32)
        state = zero, zero, zero, carry
        carry = until_done(lambda own: own[0] < counts, lambda own: turn(*own), state)[-1]
    where, since, counter = carry
    return counter.stay(where.reshape(lanes, -1).T, ends - since.reshape(lanes, -1).T, lane)
