"""Jumps among a list of states, by a table of neighbours.

The graph is data here, so one compiled kernel serves every process of the same padded shape, and
the states need not be all those of a product.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, final

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.arrays import lookup
from .generator import AbstractJumps, Carry, Vector

_MOST_UNROLLED = 16


@final
class ListedJumps(AbstractJumps):
    """Entry `move * size + state` is the rate from `state` to `neighbours[move, state]`.

    Each state is a neighbour of its neighbours. A spare move leads to the state itself, at rate 0.
    """

    entries: Float[Array, " entry"]
    neighbours: Int[Array, "move state"]
    reverse: Int[Array, " entry"]
    """The entry of the jump back."""
    numbers: Int[Array, " entry"]

    @property
    def size(self) -> int:
        return self.neighbours.shape[-1]

    @property
    def degree(self) -> int:
        return self.neighbours.shape[-2]

    @property
    def table(self) -> Float[Array, "move state"]:
        return self.entries.reshape(self.neighbours.shape)

    def like(self, rates: Any) -> "ListedJumps":
        return dataclasses.replace(self, entries=rates)

    def transpose(self) -> "ListedJumps":
        entries, numbers = (lookup(part, self.reverse) for part in (self.entries, self.numbers))
        return dataclasses.replace(self, entries=entries, numbers=numbers)

    def exit_rates(self) -> Vector:
        return self.table.sum(0)

    def fastest(self) -> float:
        return float(self.table.sum(0).max())

    def matvec(self) -> "_Matvec":
        return _Matvec(self)

    def dense(self) -> Float[Array, "joint joint"]:
        matrix = jnp.zeros((self.size, self.size), self.entries.dtype)
        return matrix.at[jnp.arange(self.size), self.neighbours].add(self.table)

    def fold(self, step: Callable[[Carry, Vector, Array], Carry], start: Carry) -> Carry:
        moves = (self.table, self.neighbours)
        return lax.scan(lambda carry, move: (step(carry, *move), None), start, moves)[0]

    def numbered(self) -> "ListedJumps":
        return self.like(self.numbers.astype(self.entries.dtype))

    def exposure(self, times: Vector) -> Float[Array, " entry"]:
        return jnp.tile(times, self.degree)

    def stopped(self, where: Array) -> tuple["ListedJumps", Array]:
        return self.like(jnp.where(where, 0, self.table).reshape(-1)), where

    def with_counter(self, levels: int, rate: Float[Array, ""], where: Array) -> "ListedJumps":
        size, level = self.size * levels, jnp.arange(levels, dtype=jnp.int32)
        state = jnp.arange(size, dtype=jnp.int32).reshape(-1, levels)
        up, down = level < levels - 1, level > 0
        first = self.degree * size  # the entries of the moves up, and then of those down

        def joined(own: Array, *counting: Array) -> Array:
            return jnp.concatenate([part.ravel() for part in (own, *counting)])

        ticks = rate * (up & ~where[:, None])
        neighbours = joined(self.neighbours[..., None] * levels + level, state + up, state - down)
        reverse = joined(
            self.reverse[:, None] * levels + level,
            first + state + up * (size + 1),
            first + size + state - down * (size + 1),
        )
        entries = joined(jnp.repeat(self.entries, levels), ticks, jnp.zeros_like(ticks))
        return ListedJumps(entries, neighbours.reshape(-1, size), reverse, 0 * reverse)


class _Matvec:
    """As `Matvec`."""

    def __init__(self, jumps: ListedJumps) -> None:
        self.neighbours, self.arriving = jumps.neighbours, jumps.transpose().table

    def __call__(self, vector: Vector, diagonal: Vector | None = None, scale: Any = 1) -> Vector:
        if len(self.neighbours) > _MOST_UNROLLED:
            total = jnp.sum(lookup(vector, self.neighbours) * self.arriving, 0)
        else:
            moves = zip(self.neighbours, self.arriving, strict=True)
            total = sum(lookup(vector, sources) * rates for sources, rates in moves)
        return (total if diagonal is None else total + vector * diagonal) * scale  # pyright: ignore[reportReturnType]

    def no_flows(self) -> Any:
        return jnp.zeros_like(self.arriving), jnp.zeros_like(self.arriving[0])

    def add_flows(self, flows: Any, left: Vector, right: Vector) -> Any:
        return flows[0] + left * lookup(right, self.neighbours), flows[1] + left * right

    def with_flows(
        self, flows: Any, left: Vector, right: Vector, diagonal: Vector
    ) -> tuple[Vector, Any]:
        return self(left, diagonal), self.add_flows(flows, left, right)

    def collect(self, flows: Any) -> tuple[Float[Array, " entry"], Vector]:
        return flows[0].reshape(-1), flows[1]
