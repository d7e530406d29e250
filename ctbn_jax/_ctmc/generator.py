"""A network's generator as an operator: applied to a vector without ever being built."""

import math
from collections.abc import Callable, Sequence
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.factors import Factor, joint_sum, rearranged
from .._jax.tables import joint_strides, over_joint, unflattened
from .matvec import Family, Matvec, Tables, Vector


@final
class Jumps(eqx.Module):
    """The off-diagonal part R of a generator over joint states, in row-major order.

    `families[i]` gives the axes of `rates[i]`: its parents, and last the variable that jumps.
    """

    sizes: tuple[int, ...] = eqx.field(static=True)
    families: tuple[Family, ...] = eqx.field(static=True)
    entries: Float[Array, " entry"]
    """The tables end to end. Apart, each would take a kernel of its own at every step on a GPU."""

    def __init__(
        self, sizes: tuple[int, ...], families: tuple[Family, ...], rates: Tables | Any
    ) -> None:
        """From the tables, or from their entries."""
        self.sizes, self.families = sizes, families
        if isinstance(rates, tuple):
            pairs = zip(rates, families, strict=True)
            flat = [table.reshape(*table.shape[: -len(family) - 1], -1) for table, family in pairs]
            rates = flat[0] if len(flat) == 1 else jnp.concatenate(flat, -1)
        self.entries = rates

    @property
    def size(self) -> int:
        return math.prod(self.sizes)

    @property
    def rates(self) -> Tables:
        shapes = [[self.sizes[axis] for axis in (*family, family[-1])] for family in self.families]
        return tuple(unflattened(self.entries, shapes))

    def map(self, change: Callable[[Array], Array]) -> "Jumps":
        """The same change to every rate."""
        return Jumps(self.sizes, self.families, change(self.entries))

    def transpose(self) -> "Jumps":
        """Rᵀ. No parent moves during a jump, so each table is transposed on its own."""

        def each(tables: Sequence[Any]) -> list[Any]:
            return [table.reshape(-1, *table.shape[-2:]).mT for table in tables]

        return Jumps(self.sizes, self.families, rearranged(each, self.rates))

    def exit_rates(self) -> Vector:
        """R 1: the total rate of jumping out of each joint state."""
        factors, pairs = [], list(zip(self.families, self.rates, strict=True))
        for size in dict.fromkeys(self.sizes):  # one reduction for all tables of each size
            if own := [(family, rates) for family, rates in pairs if rates.shape[-1] == size]:
                sums = jnp.concatenate([rates.ravel() for _, rates in own]).reshape(-1, size).sum(1)
                tables = unflattened(lax.optimization_barrier(sums), [r.shape[:-1] for _, r in own])
                factors += map(Factor, (family for family, _ in own), tables)
        return joint_sum(factors, self.sizes)

    def matvec(self) -> Matvec:
        """The function (x, diagonal=None) -> x R + x * diagonal. Make it outside a loop."""
        return Matvec(self.sizes, self.families, self.rates)

    def dense(self) -> Float[Array, "joint joint"]:
        pairs = zip(self.rates, self.families, strict=True)
        moves = [over_joint(rates, family, self.sizes) for rates, family in pairs]
        return joint_matrix(moves, joint_strides(self.sizes)[[f[-1] for f in self.families]])


@final
class Generator(eqx.Module):
    """A process that may die: at the rate `killing`, and whenever it jumps out of `inside`."""

    jumps: Jumps
    killing: Vector | None = None
    inside: Bool[Array, " joint"] | None = None

    def restrict(self, vector: Array) -> Array:
        return (
            vector
            if self.inside is None
            else jnp.where(self.inside, vector, jnp.zeros_like(vector))
        )

    def exit_rates(self) -> Vector:
        """Minus the diagonal: the rate of jumping or dying. It is 0 outside."""
        leaving = self.jumps.exit_rates()
        return self.restrict(leaving if self.killing is None else leaving + self.killing)

    def closure(self, start: Bool[Array, " joint"]) -> Bool[Array, " joint"]:
        """The states that positive rates lead to from `start`, without going outside."""
        multiply = lax.stop_gradient(self.jumps).map(jnp.sign).matvec()

        def grow(state: tuple[Array, Array]) -> tuple[Array, Array]:
            reached = self.restrict(state[0] | (multiply(state[0].astype(float)) > 0))
            return reached, jnp.any(reached != state[0])

        return lax.while_loop(
            lambda state: state[1], grow, (self.restrict(start), jnp.array(True))
        )[0]


def joint_matrix(
    moves: Sequence[Float[Array, "joint state"]], strides: Int[np.ndarray, " part"]
) -> Float[Array, "joint joint"]:
    """The matrix in which each part moves on its own, from its rates into each of its states."""
    size = len(moves[0])
    states, targets = np.arange(size)[:, None], []
    for rates, stride in zip(moves, strides, strict=True):
        own = rates.shape[-1]
        targets.append(states + (np.arange(own) - states // stride % own) * stride)
    return jnp.zeros((size, size)).at[states, np.hstack(targets)].add(jnp.hstack(moves))
