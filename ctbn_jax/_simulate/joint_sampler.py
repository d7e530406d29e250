"""Jumps of a small network, each drawn in constant time from a table over its joint states."""

import math
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.arrays import divide, float_type, lookup
from .._jax.backend import unfused
from .._jax.random import Words, add_in_order, draw, exponential, logarithm, uniform, unpack
from .._jax.tables import joint_strides
from .._model.cim import off_diagonal
from .._model.flat import rate_cells
from .._model.network import Network
from .._model.stacked import flatten
from .._model.structure import Structure
from .jumps import jump_type, pack_jumps

_MOST_WORK = 2**21  # to build the table, in joint states × columns²
_JUMP_BITS = 15


def fits_joint_table(structure: Structure) -> bool:
    sizes = structure.sizes
    is_small = math.prod(sizes) * _columns(sizes) ** 2 <= _MOST_WORK
    return is_small and jump_type(sizes).itemsize <= 2


def _columns(sizes: tuple[int, ...]) -> int:
    """The jumps that leave a joint state, rounded up to a power of two for bits to choose from."""
    return 1 << max(sum(sizes) - len(sizes) - 1, 1).bit_length()


@final
class JointSampler(eqx.Module):
    """Walker's alias method. A *column* is a joint state and one of equally likely positions.

    Each column has two *outcomes*: its own jump, below its threshold, and its alias above it.
    """

    sizes: tuple[int, ...] = eqx.field(static=True)
    mean_waits: Float[Array, " joint"]
    thresholds: Float[Array, " column"]
    arrivals: Int[Array, " outcome"]
    """The next joint state, above the `_JUMP_BITS` that hold the jump."""

    def __init__(self, net: Network) -> None:
        self.sizes, cells = net.structure.sizes, rate_cells(net.structure)
        columns = _columns(self.sizes)
        # Spare columns go from a state to itself, which has rate 0.
        moves = [(i, shift) for i, size in enumerate(self.sizes) for shift in range(1, size)]
        movers, shifts = np.array(moves + [(0, 0)] * (columns - len(moves)), np.int32).T
        joint = jnp.arange(math.prod(self.sizes), dtype=jnp.int32)[:, None]
        digits = joint // joint_strides(self.sizes) % cells.sizes
        targets = (digits[:, movers] + shifts) % cells.sizes[movers]
        entries = lookup(cells.first_entries, cells.locate(digits)[:, movers]) + targets
        rates = lookup(flatten([*map(off_diagonal, net.rate_stacks)]), entries)
        leaving = add_in_order(rates.T)
        self.mean_waits = 1 / leaving
        thresholds, aliases = _alias_table(divide(rates, leaving[:, None]).T * columns)
        self.thresholds = thresholds.T.ravel()
        following = joint + (targets - digits[:, movers]) * joint_strides(self.sizes)[movers]
        own = following << _JUMP_BITS | pack_jumps(movers, targets, self.sizes)
        self.arrivals = jnp.stack([own, jnp.take_along_axis(own, aliases.T, 1)], -1).ravel()

    @property
    def entry_cost(self) -> int:
        return 0

    @property
    def footprint(self) -> int:
        return 1

    def enter(self, states: Int[Array, "lane variable"]) -> Int[Array, " lane"]:
        return jnp.sum(states * joint_strides(self.sizes), -1, jnp.int32) << _JUMP_BITS

    def advance(
        self, position: Int[Array, " lane"], keys: Words, steps: Int[Array, "step lane"]
    ) -> tuple[Int[Array, " lane"], Float[Array, "step lane"], Int[Array, "step lane"]]:
        columns, drawn = _columns(self.sizes), unfused(draw, keys, steps, 0)
        marks = uniform(unpack(drawn))

        def jump(step: Array, walk: tuple[Array, Array]) -> tuple[Array, Array]:
            arrivals, thresholds = walk
            offset = (unpack(_row(drawn, step)).low & columns - 1).astype(jnp.int32)
            column = (_row(arrivals, step) >> _JUMP_BITS) * columns + offset
            threshold = lookup(self.thresholds, column)
            arrival = lookup(self.arrivals, 2 * column + (_row(marks, step) >= threshold))
            return _with_row(arrivals, arrival, step + 1), _with_row(thresholds, threshold, step)

        walk = jnp.broadcast_to(position, (len(steps) + 1, len(position))), jnp.zeros_like(marks)
        arrivals, thresholds = lax.fori_loop(np.int32(0), np.int32(len(steps)), jump, walk)
        means = lookup(self.mean_waits, arrivals[:-1] >> _JUMP_BITS)
        if float_type() == np.float32:
            waits = exponential(unpack(unfused(draw, keys, steps, 1))) * means
        else:
            waits = unfused(_waits, marks, thresholds, means)
        return arrivals[-1], waits, arrivals[1:] & 2**_JUMP_BITS - 1


def _row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)


def _with_row(array: Array, row: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def _waits(marks: Array, thresholds: Array, means: Array) -> Array:
    # Where a mark fell within its outcome's share is uniform again, and independent of the outcome.
    below = marks < thresholds
    share = jnp.where(below, thresholds, 1 - thresholds)
    return -logarithm(jnp.where(below, marks, 1 - marks), share) * means


def _alias_table(masses: Float[Array, "column joint"]) -> tuple[Array, Array]:
    """Thresholds and aliases for masses of mean 1: the fullest column tops up the emptiest.

    A small mass becomes a threshold as it is, so it keeps its relative accuracy, and a zero mass
    is never an alias.
    """
    column = np.arange(len(masses), dtype=np.int32)[:, None]
    slack = 4 * len(masses) * jnp.finfo(masses.dtype).eps

    def first_largest(values: Array, is_open: Array) -> Array:
        # Round rates make ties. If rounding broke them, each compiler would draw other paths.
        values = jnp.where(is_open, values, -jnp.inf)
        return jnp.argmax(values >= values.max(0) - slack, 0).astype(jnp.int32)

    def top_up(_: Array, table: tuple[Array, ...]) -> tuple[Array, ...]:
        masses, aliases, is_open = table
        emptiest = column == first_largest(-masses, is_open)
        is_open &= ~emptiest
        fullest = first_largest(masses, is_open)
        given = 1 - jnp.sum(masses, 0, where=emptiest)
        masses = jnp.where(column == fullest, masses - given, masses)
        return masses, jnp.where(emptiest, fullest, aliases), is_open

    table = (masses, jnp.broadcast_to(column, masses.shape), jnp.ones(masses.shape, bool))
    masses, aliases, is_open = lax.fori_loop(1, len(masses), top_up, table)
    return jnp.where(is_open, 1, jnp.clip(masses, 0, 1)), aliases
