"""What a sampler can keep of one path as it grows: all of its jumps, or only its statistics."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._data.counting import Counter
from ..._data.paths import Paths
from ..._jax.arrays import concrete, lookup
from ..._jax.status import Status
from ..query import Query
from .problem import Problem, Scope

Result = TypeVar("Result")

USUAL_CAPACITY = 32
_MOST_COMPARED = 64  # past this many times, bisection beats comparing with them all


class Move(NamedTuple):
    """A path stays in `state` for `elapsed`, and then, if `jumped`, one variable changes."""

    state: Int[Array, " variable"]
    cells: Int[Array, " variable"]
    elapsed: Float[Array, ""]
    jumped: Bool[Array, ""]
    time: Float[Array, ""]
    mover: Int[Array, ""]
    target: Int[Array, ""]
    counted: Bool[Array, ""]
    """Whether this is within the horizon."""


class Tracks(NamedTuple):
    """Each variable's own jumps: it enters `states[v, j + 1]` at `times[v, j]`.

    Spare times are infinite. `counts` goes on past the capacity, so it shows what would be enough.
    """

    times: Float[Array, "*batch variable jump"]
    states: Int[Array, "*batch variable jump+1"]
    counts: Int[Array, "*batch variable"]

    @classmethod
    def starting(cls, state: Int[Array, "*batch variable"], capacity: int) -> "Tracks":
        return cls(
            jnp.full((*state.shape, capacity), jnp.inf, float),
            jnp.pad(state[..., None], [(0, 0)] * state.ndim + [(0, capacity)]),
            jnp.zeros(state.shape, jnp.int32),
        )

    @property
    def capacity(self) -> int:
        return self.times.shape[-1]

    def jump(self, jumped: Array, time: Array, mover: Array, target: Array) -> "Tracks":
        place = jnp.where(jumped, lookup(self.counts, mover), self.capacity)
        return Tracks(
            self.times.at[mover, place].set(time, mode="drop"),
            self.states.at[mover, place + 1].set(target.astype(self.states.dtype), mode="drop"),
            self.counts + (jumped & (jnp.arange(len(self.counts)) == mover)),
        )

    def enter(
        self, time: Array, old: Int[Array, " variable"], new: Int[Array, " variable"]
    ) -> "Tracks":
        """A jump of each variable whose state differs."""
        moves, everyone = new != old, jnp.arange(len(new))
        place = jnp.where(moves, self.counts, self.capacity)
        return Tracks(
            self.times.at[everyone, place].set(time, mode="drop"),
            self.states.at[everyone, place + 1].set(new.astype(self.states.dtype), mode="drop"),
            self.counts + moves,
        )

    def widened(self, capacity: int) -> "Tracks":
        padding = [(0, 0)] * self.counts.ndim + [(0, capacity - self.capacity)]
        times = jnp.pad(self.times, padding, constant_values=jnp.inf)
        return Tracks(times, jnp.pad(self.states, padding), self.counts)

    def at(self, variable: Array, times: Float[Array, " time"]) -> Int[Array, " time"]:
        method = "compare_all" if self.capacity <= _MOST_COMPARED else "scan"
        passed = jnp.searchsorted(self.times[variable], times, side="right", method=method)
        return lookup(self.states[variable], passed)

    def statistics(self, problem: Problem, scope: Scope) -> Counter:
        horizon = problem.horizon

        def cells(offset: Array, family: Array, strides: Array, times: Array) -> Array:
            states = jax.vmap(self.at, (0, None))(family, times)
            return offset + jnp.sum(states * strides[:, None], 0, jnp.int32)

        def own(offset: Array, family: Array, strides: Array) -> tuple[Array, ...]:
            changes = jnp.where(strides[:, None] > 0, self.times[family], jnp.inf)
            starts = jnp.minimum(jnp.sort(jnp.append(changes, 0)), horizon)
            times, states = self.times[family[0]], self.states[family[0]]
            sources = cells(offset, family[1:], strides[1:], times) + states[:-1]
            stays = cells(offset, family, strides, starts)
            return stays, jnp.diff(starts, append=horizon), sources

        stays, lengths, sources = jax.vmap(own)(*map(jnp.asarray, scope.rates))
        real, segments = self.times <= horizon, problem.segments
        if scope.has_forcing:  # being put in a state is not a jump
            forcings = jnp.sort(jnp.where(segments.forces, segments.time, jnp.inf))
            real &= forcings[jnp.searchsorted(forcings, self.times)] != self.times
        entries = lookup(scope.cells.first_entries, sources) + self.states[:, 1:]
        counter = scope.blank_counter().stay(stays, lengths).jump(entries, real)
        if scope.circuit is None:
            return counter
        times, order = lax.sort_key_val(self.times.ravel(), jnp.arange(self.times.size))
        starts = jnp.minimum(jnp.append(0, times), horizon)
        states = jax.vmap(self.at, (0, None))(jnp.arange(len(self.times)), starts)
        jumps = order // self.capacity, self.states[:, 1:].ravel()[order], real.ravel()[order]
        jumps = (jnp.pad(part, (0, 1)) for part in jumps)
        return _with_rules(counter, scope, states, jnp.diff(starts, append=horizon), *jumps)


def _with_rules(
    counter: Counter,
    scope: Scope,
    states: Int[Array, "variable stay"],
    lengths: Float[Array, " stay"],
    movers: Int[Array, " stay"],
    targets: Int[Array, " stay"],
    jumped: Bool[Array, " stay"],
) -> Counter:
    """With the totals of a wide network's rules, over some stays and the jumps that end them."""
    circuit, cells = scope.circuit, scope.cells
    assert circuit is not None
    multiples = circuit.read(states).multiples
    made = jumped & (circuit.movers[:, None] == movers) & (circuit.targets[:, None] == targets)
    counter = counter.stay(cells.count + circuit.numbers, jnp.sum(multiples * lengths, 1))
    return counter.jump(cells.entries + circuit.numbers, jnp.sum(made & (multiples > 0), 1))


Record = Counter | Tracks | None


def noted(record: Record, move: Move, scope: Scope) -> Record:
    if isinstance(record, Counter):
        entry = lookup(scope.cells.first_entries, move.cells[move.mover]) + move.target
        record = record.stay(move.cells, move.elapsed * move.counted)
        record = record.jump(entry, made := move.jumped & move.counted)
        parts = move.state, move.elapsed * move.counted, move.mover, move.target, made
        return (
            _with_rules(record, scope, *(x[..., None] for x in parts)) if scope.circuit else record
        )
    return record and record.jump(move.jumped, move.time, move.mover, move.target)


def capacity_for(jumps: float) -> int:
    """A capacity, rounded up so that similar problems share one compiled kernel."""
    return max(16, 2 ** math.ceil(math.log2(max(jumps, 1))))


def grown(draw: Callable[[int], tuple[Result, Tracks]], capacity: int | None, guess: int) -> Result:
    """Draw again with more room until the tracks fit, unless the room is given or `jit` is on.

    No random number depends on the room, so this does not favour short paths.
    """
    length = capacity or guess
    while True:
        result, tracks = draw(length)
        counts = concrete(tracks.counts)
        if capacity or counts is None or counts.max() <= length:
            return result
        length = capacity_for(counts.max())


def as_paths(query: Query, tracks: Tracks, status: Int[Array, ""]) -> Paths:
    """The jumps of all the variables in order, up to the query's one time."""
    counts = concrete(tracks.counts)
    events = tracks.times[0].size if counts is None else int(counts.sum(1).max())
    return _merged(query, tracks, status, events)


@jax.jit(static_argnums=3)
def _merged(query: Query, tracks: Tracks, status: Array, events: int) -> Paths:
    horizon, complete = query.times[0], status == Status.OK
    kept = (tracks.times <= horizon) & complete
    movers = lax.broadcasted_iota(jnp.int32, kept.shape, 1)
    columns = [
        jnp.where(kept, column, blank).reshape(len(kept), -1)
        for column, blank in ((tracks.times, jnp.inf), (movers, -1), (tracks.states[..., 1:], -1))
    ]
    times, movers, states = (column[:, :events] for column in lax.sort(columns, num_keys=1))
    return Paths(
        variables=query.variables,
        initial=tracks.states[..., 0].astype(jnp.int32),
        times=times,
        movers=movers,
        states=states,
        num_events=kept.sum((1, 2), dtype=jnp.int32),
        complete=jnp.full(len(kept), complete),
        horizon=horizon,
    )


def tracks_bytes(scope: Scope, capacity: int) -> int:
    return len(scope.kept) * (capacity + 1) * (8 + scope.state_type.itemsize)
