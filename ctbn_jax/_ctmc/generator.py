"""A network's generator as an operator: applied to a vector without ever being built."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.factors import Factor, joint_sum, marginals, rearranged
from .._jax.tables import joint_strides, over_joint, unflattened
from .matvec import Family, Matvec, Tables, Vector
from .moves import Carry, fold_moves


class AbstractJumps(eqx.Module):
    """The off-diagonal part R of a generator: all that a solver may know of a process's rates."""

    entries: eqx.AbstractVar[Float[Array, " entry"]]
    """The rates. One entry may hold in many states."""

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @property
    @abc.abstractmethod
    def degree(self) -> int:
        """About the most jumps that lead out of a state, or into it."""

    @property
    def matrix(self) -> Float[Array, "joint joint"] | None:
        """R, if that is how the rates are held."""
        return None

    @abc.abstractmethod
    def like(self, rates: Any) -> Self:
        """The same jumps at other rates: entries, or what `Matvec.collect` gives."""

    def map(self, change: Callable[[Array], Array]) -> Self:
        """The same change to every rate."""
        return self.like(change(self.entries))

    @abc.abstractmethod
    def transpose(self) -> Self: ...

    @abc.abstractmethod
    def exit_rates(self) -> Vector:
        """R 1: the total rate of jumping out of each joint state."""

    @abc.abstractmethod
    def fastest(self) -> float:
        """On the host: the largest exit rate, or more."""

    @abc.abstractmethod
    def matvec(self) -> Any:
        """The function (x, diagonal=None) -> x R + x * diagonal. Make it outside a loop."""

    @abc.abstractmethod
    def dense(self) -> Float[Array, "joint joint"]: ...

    @abc.abstractmethod
    def fold(self, step: Callable[[Carry, Vector, Array], Carry], start: Carry) -> Carry:
        """`step(carry, rates, targets)` for each move: its rate in each state, and its end."""

    @abc.abstractmethod
    def numbered(self) -> Self:
        """In place of each rate a number from 1, shared by its copies; 0 if it cannot be opened."""

    @abc.abstractmethod
    def exposure(self, times: Vector) -> Float[Array, " entry"]:
        """The total of `times` over the states in which each entry holds."""

    @abc.abstractmethod
    def stopped(self, where: Array) -> tuple[Self, Bool[Array, " joint"]]:
        """The process that stops in a set of states, and that set as a vector."""

    def unstopped(self) -> tuple[Self, Bool[Array, " joint"] | bool]:
        """Jumps that may be quicker to use, and the states in which they hold. Not for derivatives.

        No other state has a jump.
        """
        return lax.stop_gradient(self), True

    def fixed_exit_rates(self) -> Vector:
        """`exit_rates`, with no derivative."""
        jumps, moving = self.unstopped()
        return jnp.where(moving, jumps.exit_rates(), 0)

    @abc.abstractmethod
    def with_counter(self, levels: int, rate: Float[Array, ""], where: Array) -> Self:
        """With one more variable, last, which counts up at this rate until the process stops."""


@final
class Jumps(AbstractJumps):
    """Jumps among all the joint states of some variables, in row-major order.

    `families[i]` gives the axes of `rates[i]`: its parents, and last the variable that jumps.
    """

    sizes: tuple[int, ...] = eqx.field(static=True)
    families: tuple[Family, ...] = eqx.field(static=True)
    entries: Float[Array, " entry"]
    """The tables end to end. Apart, each would take a kernel of its own at every step on a GPU."""
    before_stop: "tuple[Jumps, Vector] | None"
    """What these were `stopped` from, and 1 where they go on. Stopping widens every table."""

    def __init__(
        self,
        sizes: tuple[int, ...],
        families: tuple[Family, ...],
        rates: Tables | Any,
        before_stop: "tuple[Jumps, Vector] | None" = None,
    ) -> None:
        """From the tables, or from their entries."""
        self.sizes, self.families, self.before_stop = sizes, families, before_stop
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

    @property
    def degree(self) -> int:
        return sum(self.sizes)

    @property
    def matrix(self) -> Float[Array, "joint joint"] | None:
        return self.rates[0] if len(self.sizes) == 1 else None

    def like(self, rates: Any) -> "Jumps":
        return Jumps(self.sizes, self.families, rates)

    def transpose(self) -> "Jumps":
        """Rᵀ. No parent moves during a jump, so each table is transposed on its own."""

        def each(tables: Sequence[Any]) -> list[Any]:
            return [table.reshape(-1, *table.shape[-2:]).mT for table in tables]

        return Jumps(self.sizes, self.families, rearranged(each, self.rates))

    def exit_rates(self) -> Vector:
        factors, pairs = [], list(zip(self.families, self.rates, strict=True))
        for size in dict.fromkeys(self.sizes):  # one reduction for all tables of each size
            if own := [(family, rates) for family, rates in pairs if rates.shape[-1] == size]:
                sums = jnp.concatenate([rates.ravel() for _, rates in own]).reshape(-1, size).sum(1)
                tables = unflattened(lax.optimization_barrier(sums), [r.shape[:-1] for _, r in own])
                factors += map(Factor, (family for family, _ in own), tables)
        return joint_sum(factors, self.sizes)

    def fastest(self) -> float:
        return sum(float(table.sum(-1).max()) for table in self.rates)

    def matvec(self) -> Matvec:
        return Matvec(self.sizes, self.families, self.rates)

    def dense(self) -> Float[Array, "joint joint"]:
        pairs = zip(self.rates, self.families, strict=True)
        moves = [over_joint(rates, family, self.sizes) for rates, family in pairs]
        return joint_matrix(moves, joint_strides(self.sizes)[[f[-1] for f in self.families]])

    def fold(self, step: Callable[[Carry, Vector, Array], Carry], start: Carry) -> Carry:
        return fold_moves(step, start, self.sizes, self.families, self.entries)

    def numbered(self) -> "Jumps":
        tables = self.like(jnp.arange(1.0, len(self.entries) + 1)).rates
        return self.like(tuple(table * ~np.eye(table.shape[-1], dtype=bool) for table in tables))

    def exposure(self, times: Vector) -> Float[Array, " entry"]:
        pairs = zip(marginals(times, self.families, self.sizes), self.rates, strict=True)
        return self.like(tuple(jnp.broadcast_to(t[..., None], r.shape) for t, r in pairs)).entries

    def stopped(self, where: Array) -> tuple["Jumps", Bool[Array, " joint"]]:
        """`where` has an axis for each variable, of length 1 if that variable does not matter."""
        deciding = [axis for axis, size in enumerate(where.shape) if size > 1]
        where, families, tables = where.squeeze(), [], []
        for family, rates in zip(self.families, self.rates, strict=True):
            wider = (*sorted({*family[:-1], *deciding} - {family[-1]}), family[-1])
            sizes = [self.sizes[axis] for axis in wider]
            table, stops = (
                over_joint(part, [wider.index(axis) for axis in axes], sizes)
                for part, axes in ((rates, family), (where, deciding))
            )
            families.append(wider)
            tables.append(jnp.where(stops[:, None], 0, table).reshape(*sizes, -1))
        everywhere = over_joint(where, deciding, self.sizes)
        before = None
        if tuple(families) != self.families:
            jumps, moving = self.unstopped()
            before = jumps, (moving & ~everywhere).astype(self.entries.dtype)
        return Jumps(self.sizes, tuple(families), tuple(tables), before), everywhere

    def unstopped(self) -> tuple["Jumps", Bool[Array, " joint"] | bool]:
        if self.before_stop is None:
            return super().unstopped()
        jumps, moving = lax.stop_gradient(self.before_stop)
        return jumps, moving > 0

    def with_counter(self, levels: int, rate: Float[Array, ""], where: Array) -> "Jumps":
        families = (*self.families, (len(self.sizes),))
        both = Jumps((*self.sizes, levels), families, (*self.rates, rate * jnp.eye(levels, k=1)))
        return both.stopped(where[..., None])[0]


@final
class Generator(eqx.Module):
    """A process that may die: at the rate `killing`, and whenever it jumps out of `allowed`."""

    jumps: AbstractJumps
    killing: Vector | None = None
    allowed: Bool[Array, " joint"] | None = None

    def restrict(self, vector: Array) -> Array:
        return (
            vector
            if self.allowed is None
            else jnp.where(self.allowed, vector, jnp.zeros_like(vector))
        )

    def exit_rates(self) -> Vector:
        """Minus the diagonal: the rate of jumping or dying. It is 0 outside."""
        exit_rates = self.jumps.exit_rates()
        return self.restrict(exit_rates if self.killing is None else exit_rates + self.killing)

    def closure(
        self, start: Bool[Array, " joint"], backward: bool = False
    ) -> Bool[Array, " joint"]:
        """The states that positive rates lead to from `start`, or from which they lead to it.

        No path goes outside.
        """
        jumps, moving = self.jumps.unstopped()
        multiply = (jumps.transpose() if backward else jumps).map(jnp.sign).matvec()

        def grow(state: tuple[Array, Array]) -> tuple[Array, Array]:
            if backward:
                new = (multiply(state[0].astype(float)) > 0) & moving
            else:
                new = multiply((state[0] & moving).astype(float)) > 0
            reached = self.restrict(state[0] | new)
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
