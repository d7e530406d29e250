"""Jumps of a small network, each drawn in constant time from a table over its joint states."""

import functools
import math
from collections.abc import Callable
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.arrays import is_traced, lookup
from .._jax.backend import is_accelerator, unfused
from .._jax.random import Streams, exponential, uniforms_for_wait
from .._jax.tables import joint_strides
from .._model.flat import rate_cells
from .._model.structure import Structure
from .sampler import AbstractSampler, Clock, Jumps, Packed, Steps, padded, state_bits

_MOST_WORK = 2**21  # to build the table, in joint states × columns²
_JUMP_BITS = 15
_MOST_UNROLLED = 16
_TABLE_SIZES = (2**15, 2**18)  # in columns; the second holds any table


def fits_joint_table(structure: Structure) -> bool:
    sizes = structure.sizes
    is_small = math.prod(sizes) * _columns(sizes) ** 2 <= _MOST_WORK
    return is_small and state_bits(sizes).itemsize <= 2


def _columns(sizes: tuple[int, ...]) -> int:
    """The jumps that leave a joint state, rounded up to a power of two for bits to choose from."""
    return 1 << max(sum(sizes) - len(sizes) - 1, 1).bit_length()


@final
class JointSampler(AbstractSampler):
    """Walker's alias method. A *column* is a joint state and one of equally likely positions.

    Each column has two *outcomes*: its own jump, below its threshold, and its alias above it.
    """

    strides: Int[Array, " variable"]
    columns: Int[Array, ""]
    """For each joint state."""
    bits: Int[Array, ""]
    digits: Int[Array, "joint variable"]
    mean_waits: Float[Array, " joint"]
    thresholds: Float[Array, " column"]
    arrivals: Int[Array, " outcome"]
    """The next joint state, above the `_JUMP_BITS` that hold the mover and its new state."""

    @property
    def footprint(self) -> int:
        return 1

    @property
    def numbers_states(self) -> bool:
        return True

    def pack(self, states: Int[Array, "variable lane"]) -> Packed:
        return jnp.sum(states * self.strides[:, None], 0, jnp.int32)[:, None]

    def unpack(self, states: Packed) -> Int[Array, "variable lane"]:
        return lookup(self.digits, states[:, 0]).T

    def advance(
        self, states: Packed, clock: Clock, streams: Streams, step: Array, end: Array, steps: int
    ) -> Steps:
        # In float64, one variate has bits enough for the column, the mark within it and the wait.
        is_shared = self.thresholds.dtype == np.float64
        numbers = step + np.arange(steps, dtype=np.int32)[:, None]
        uniforms = streams.uniform(numbers, (1 if is_shared else 2 + uniforms_for_wait(),))

        def split(drawn: Array) -> tuple[Array, Array]:
            scaled = drawn[0] * self.columns
            offsets = jnp.minimum(scaled.astype(jnp.int32), self.columns - 1)
            return offsets, scaled - offsets if is_shared else drawn[1]

        def column(arrival: Array, offset: Array) -> Array:
            return (arrival >> _JUMP_BITS) * self.columns + offset

        def jump(arrival: Array, offset: Array, mark: Array) -> Array:
            own = column(arrival, offset)
            return lookup(self.arrivals, 2 * own + (mark > lookup(self.thresholds, own)))

        offsets, marks = unfused(split, uniforms)
        arrivals = _accumulate(jump, states[:, 0] << _JUMP_BITS, offsets, marks)
        joints, fresh = arrivals >> _JUMP_BITS, uniforms[2:]
        if is_shared:
            thresholds = lookup(self.thresholds, column(arrivals[:-1], offsets))
            fresh = unfused(_within_outcome, marks, thresholds)[None]
        means = lookup(self.mean_waits, joints[:-1])
        waits = unfused(lambda own, means: exponential(own) * means, fresh, means)
        clocks = _accumulate(Clock.after, clock, waits)
        # The comparison is false for the infinite or NaN times of an absorbed path.
        times, lane = clocks.time[1:], np.arange(len(states), dtype=np.int32)
        count = jnp.sum(times < end, 0, jnp.int32)
        clock = Clock(*(lookup(part, (count, lane)) for part in clocks))
        codes = joints[:-1] << _JUMP_BITS | arrivals[1:] & 2**_JUMP_BITS - 1
        return Steps(
            times, codes, count, count < steps, lookup(joints, (count, lane))[:, None], clock
        )

    def decode(self, codes: Int[Array, "step lane"]) -> Jumps:
        bits = self.bits.astype(jnp.int32)
        movers = (codes & 2**_JUMP_BITS - 1) >> bits
        sources = lookup(self.digits, (codes >> _JUMP_BITS, movers)).astype(jnp.int32)
        return Jumps(movers, sources, codes & (1 << bits) - 1)

    def joint_states(self, codes: Int[Array, "step lane"]) -> Int[Array, "step lane"]:
        return codes >> _JUMP_BITS


def _within_outcome(marks: Array, thresholds: Array) -> Array:
    """Where a mark lies within the outcome that it chose, which is uniform again."""
    is_alias = marks > thresholds
    return (marks - is_alias * thresholds) / jnp.where(is_alias, 1 - thresholds, thresholds)


def _accumulate(after: Callable[..., Any], first: Any, *inputs: Array) -> Any:
    """Rows of lanes: the first, and then each from the one before and the next of each input."""
    if is_accelerator():  # there, each turn of a loop would be several launches

        def turn(row: Any, own: tuple[Array, ...]) -> tuple[Any, Any]:
            return (row := after(row, *own)), row

        rows = lax.scan(turn, first, inputs, unroll=_MOST_UNROLLED)[1]
        return jax.tree.map(lambda row, rest: jnp.concatenate([row[None], rest]), first, rows)
    # Arrays that each read the other would be copied at every step, so the parts share one.
    (parts, tree), steps = jax.tree.flatten(first), len(inputs[0])
    at = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)

    def add_row(step: Array, rows: Array) -> Array:
        new = after(tree.unflatten([*at(rows, step)]), *(at(array, step) for array in inputs))
        row, *others = jax.tree.leaves(new)
        for place, other in enumerate(others, 1):
            row = jnp.where(np.arange(len(parts))[:, None] == place, other, row)
        return lax.dynamic_update_index_in_dim(
            rows, jnp.atleast_2d(row), step + 1, 0, allow_negative_indices=False
        )

    rows = jnp.broadcast_to(jnp.stack(parts), (steps + 1, len(parts), len(parts[0])))
    rows = lax.fori_loop(jnp.int32(0), jnp.int32(steps), add_row, rows)
    return tree.unflatten([rows[:, place] for place in range(len(parts))])


def joint_sampler(structure: Structure, rates: Float[Any, " entry"], width: int) -> JointSampler:
    """For states of `width` variables. Known rates give NumPy tables, in one of a few shapes."""
    xp, (entries, own, digits) = jnp if is_traced(rates) else np, _moves(structure)
    rates = xp.asarray(rates)[entries]
    # NumPy and XLA must round alike: each has its own order for `sum`, and XLA divides this way.
    exits = functools.reduce(xp.add, rates)
    thresholds, aliases = alias_table(rates * (1 / xp.where(exits == 0, 1, exits)) * len(rates))
    arrivals = xp.stack([own, xp.take_along_axis(xp.asarray(own), aliases, 0)])
    size = next(size for size in _TABLE_SIZES if size >= entries.size)
    with np.errstate(divide="ignore", over="ignore"):
        tables = (
            (padded(digits, 1, width), size // 8),
            (1 / exits, size // 8),
            (thresholds.T.ravel(), size),
            (arrivals.T.ravel(), 2 * size),
        )
    strides = padded(joint_strides(structure.sizes), 0, width)
    shared: Any = strides, np.int32(len(rates)), state_bits(structure.sizes)
    return JointSampler(*shared, *(x if xp is jnp else padded(x, 0, n) for x, n in tables))


@functools.lru_cache(maxsize=32)
def _moves(
    structure: Structure,
) -> tuple[np.ndarray, ...]:
    """The entry of each jump's rate, and its arrival; and the digits of each joint state."""
    sizes, cells, strides = structure.sizes, rate_cells(structure), joint_strides(structure.sizes)
    # Spare columns go from a state to itself, which has rate 0.
    moves = [(i, shift) for i, size in enumerate(sizes) for shift in range(1, size)]
    movers, shifts = np.array(moves + [(0, 0)] * (_columns(sizes) - len(moves)), np.int32).T
    joint = np.arange(math.prod(sizes), dtype=np.int32)[:, None]
    digits = joint // strides % cells.sizes
    targets = (digits[:, movers] + shifts) % cells.sizes[movers]
    entries = cells.first_entries[cells.locate(digits)[:, movers]] + targets
    following = joint + (targets - digits[:, movers]) * strides[movers]
    own = following << _JUMP_BITS | movers << state_bits(sizes) | targets
    return np.ascontiguousarray(entries.T), np.ascontiguousarray(own.T), digits.astype(np.uint8)


def alias_table(
    masses: Float[Any, "column joint"],
) -> tuple[Float[Any, "column joint"], Int[Any, "column joint"]]:
    """Thresholds and aliases for masses of mean 1: the fullest column tops up the emptiest.

    A small mass becomes a threshold as it is, so it keeps its relative accuracy, and a zero mass
    is never an alias.
    """
    xp = jnp if is_traced(masses) else np
    column = np.arange(len(masses), dtype=np.int32)[:, None]
    slack = 4 * len(masses) * np.finfo(masses.dtype).eps

    def first_largest(values: Any, is_open: Any) -> Any:
        # Round rates make ties. If rounding broke them, each compiler would draw other paths.
        values = xp.where(is_open, values, -np.inf)
        return xp.argmax(values >= values.max(0) - slack, 0).astype(np.int32)

    def top_up(table: tuple[Any, ...], _: Any) -> tuple[Any, ...]:
        masses, aliases, is_open = table
        emptiest = column == first_largest(-masses, is_open)
        is_open = is_open & ~emptiest
        fullest = first_largest(masses, is_open)
        given = 1 - xp.where(emptiest, masses, 0).sum(0)
        masses = xp.where(column == fullest, masses - given, masses)
        return masses, xp.where(emptiest, fullest, aliases), is_open

    table = (masses, xp.broadcast_to(column, masses.shape), xp.ones(masses.shape, bool))
    if xp is jnp:
        table = lax.fori_loop(1, len(masses), lambda step, table: top_up(table, step), table)
    else:
        table = functools.reduce(top_up, range(1, len(masses)), table)
    masses, aliases, is_open = table
    return xp.where(is_open, 1, xp.clip(masses, 0, 1)), aliases
