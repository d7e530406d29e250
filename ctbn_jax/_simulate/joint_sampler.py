"""Jumps of a small network, each drawn in constant time from a table over its joint states."""

import functools
import math
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._jax.arrays import is_traced, lookup
from .._jax.backend import unfused
from .._jax.random import exponential, uniform_block, uniforms_for_wait
from .._jax.tables import joint_strides
from .._model.flat import rate_cells
from .._model.structure import Structure
from .log import STEPS, pack_jumps, padded, state_bits

_MOST_WORK = 2**21  # to build the table, in joint states × columns²
_JUMP_BITS = 15
_TABLE_SIZES = (2**15, 2**18)  # in columns; the second holds any table


def fits_joint_table(structure: Structure) -> bool:
    sizes = structure.sizes
    is_small = math.prod(sizes) * _columns(sizes) ** 2 <= _MOST_WORK
    return is_small and state_bits(sizes).itemsize <= 2


def _columns(sizes: tuple[int, ...]) -> int:
    """The jumps that leave a joint state, rounded up to a power of two for bits to choose from."""
    return 1 << max(sum(sizes) - len(sizes) - 1, 1).bit_length()


@final
class JointSampler(eqx.Module):
    """Walker's alias method. A *column* is a joint state and one of equally likely positions.

    Each column has two *outcomes*: its own jump, below its threshold, and its alias above it.
    """

    strides: Int[Array, " variable"]
    columns: Int[Array, ""]
    """For each joint state."""
    mean_waits: Float[Array, " joint"]
    thresholds: Float[Array, " column"]
    arrivals: Int[Array, " outcome"]
    """The next joint state, above the `_JUMP_BITS` that hold the jump."""

    @property
    def entry_cost(self) -> int:
        return 0

    @property
    def footprint(self) -> int:
        return 1

    def enter(self, states: Int[Array, "lane variable"]) -> Int[Array, " lane"]:
        return jnp.sum(states * self.strides, -1, jnp.int32) << _JUMP_BITS

    def advance(
        self, position: Int[Array, " lane"], keys: PRNGKeyArray
    ) -> tuple[Int[Array, " lane"], Float[Array, "step lane"], Int[Array, "step lane"]]:
        # In float64, one variate has bits enough for the column and for the mark within it.
        is_shared = self.thresholds.dtype == np.float64
        shape = (2 - is_shared + uniforms_for_wait(), STEPS)
        uniforms = uniform_block(keys, shape)

        def jump(step: Array, arrivals: Array) -> Array:
            drawn = lax.dynamic_index_in_dim(uniforms, step, 1, False, allow_negative_indices=False)
            scaled = drawn[0] * self.columns
            offset = jnp.minimum(scaled.astype(jnp.int32), self.columns - 1)
            mark = scaled - offset if is_shared else drawn[1]
            column = (lookup(arrivals, step) >> _JUMP_BITS) * self.columns + offset
            arrival = lookup(self.arrivals, 2 * column + (mark > lookup(self.thresholds, column)))
            return lax.dynamic_update_index_in_dim(
                arrivals, arrival, step + 1, 0, allow_negative_indices=False
            )

        arrivals = jnp.broadcast_to(position, (STEPS + 1, len(position)))
        arrivals = lax.fori_loop(np.int32(0), np.int32(STEPS), jump, arrivals)
        means = lookup(self.mean_waits, arrivals[:-1] >> _JUMP_BITS)
        waits = unfused(lambda u, mean: exponential(u[2 - is_shared :]) * mean, uniforms, means)
        return arrivals[-1], waits, arrivals[1:] & 2**_JUMP_BITS - 1


def joint_sampler(structure: Structure, rates: Float[Any, " entry"], width: int) -> JointSampler:
    """For states of `width` variables. Known rates give NumPy tables, in one of a few shapes."""
    xp, (entries, own) = jnp if is_traced(rates) else np, _moves(structure)
    rates = xp.asarray(rates)[entries]
    # NumPy and XLA must round alike: each has its own order for `sum`, and XLA divides this way.
    exits = functools.reduce(xp.add, rates)
    thresholds, aliases = alias_table(rates * (1 / xp.where(exits == 0, 1, exits)) * len(rates))
    arrivals = xp.stack([own, xp.take_along_axis(xp.asarray(own), aliases, 0)])
    size = next(size for size in _TABLE_SIZES if size >= entries.size)
    with np.errstate(divide="ignore", over="ignore"):
        tables = (
            (1 / exits, size // 8),
            (thresholds.T.ravel(), size),
            (arrivals.T.ravel(), 2 * size),
        )
    shared: Any = padded(joint_strides(structure.sizes), 0, width), np.int32(len(rates))
    return JointSampler(*shared, *(x if xp is jnp else padded(x, 0, n) for x, n in tables))


@functools.lru_cache(maxsize=32)
def _moves(
    structure: Structure,
) -> tuple[Int[np.ndarray, "column joint"], Int[np.ndarray, "column joint"]]:
    """The entry that holds each jump's rate, and its arrival."""
    sizes, cells, strides = structure.sizes, rate_cells(structure), joint_strides(structure.sizes)
    # Spare columns go from a state to itself, which has rate 0.
    moves = [(i, shift) for i, size in enumerate(sizes) for shift in range(1, size)]
    movers, shifts = np.array(moves + [(0, 0)] * (_columns(sizes) - len(moves)), np.int32).T
    joint = np.arange(math.prod(sizes), dtype=np.int32)[:, None]
    digits = joint // strides % cells.sizes
    targets = (digits[:, movers] + shifts) % cells.sizes[movers]
    entries = cells.first_entries[cells.locate(digits)[:, movers]] + targets
    following = joint + (targets - digits[:, movers]) * strides[movers]
    own = following << _JUMP_BITS | pack_jumps(movers, targets, state_bits(sizes))
    return np.ascontiguousarray(entries.T), np.ascontiguousarray(own.T)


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
