"""A network's generator as an operator: applied to a vector without ever being built.

A vector over the joint states is viewed as [*slow variables, row], where a row holds all the
states of the last few variables. A slow variable's jump then reads whole other rows, and a fast
one's reads the same vector at a fixed offset. Both are contiguous reads times a small table, so
XLA fuses a whole product into one vectorised, parallel loop, on a CPU or a GPU.
"""

import math
from collections.abc import Callable, Sequence
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .arrays import matmul
from .tables import spread, sum_to

_ROW = 256
_MOST_UNROLLED_STATES = 6  # past this, a variable's jumps are a matrix product

Vector = Float[Array, " joint"]


@final
class Jumps(eqx.Module):
    """The off-diagonal part R of a generator over joint states, in row-major order.

    `families[i]` gives the axes of `rates[i]`: its parents, and last the variable that jumps.
    """

    sizes: tuple[int, ...] = eqx.field(static=True)
    families: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    rates: tuple[Float[Array, "*parents state state"], ...]

    @property
    def size(self) -> int:
        return math.prod(self.sizes)

    def map(self, change: Callable[[Array], Array]) -> "Jumps":
        return Jumps(self.sizes, self.families, tuple(map(change, self.rates)))

    def transpose(self) -> "Jumps":
        """Rᵀ. No parent moves during a jump, so each table is transposed on its own."""
        return self.map(lambda rates: rates.mT)

    def over_joint(self, tables: Sequence[Float[Array, "*parents state"]]) -> Vector:
        """The sum of one table for each family, at every joint state."""
        layout = _Layout(self.sizes)
        total = sum(
            layout.spread(t, family) for t, family in zip(tables, self.families, strict=True)
        )
        return jnp.broadcast_to(total, layout.shape).reshape(-1)

    def leaving(self) -> Vector:
        """R 1: the total rate of jumping out of each joint state."""
        return self.over_joint([rates.sum(-1) for rates in self.rates])

    def multiplier(self) -> Callable[..., Vector]:
        """The function (x, diagonal=None) -> x R + x * diagonal. Make it outside a loop."""
        layout = _Layout(self.sizes)
        terms, wide = [], []
        for family, rates in zip(self.families, self.rates, strict=True):
            if rates.shape[-1] > _MOST_UNROLLED_STATES:
                wide.append((family, rates))
            else:
                terms.extend(layout.terms(family, rates))

        def multiply(vector: Vector, diagonal: Vector | None = None) -> Vector:
            def fused(vector: Vector, padded: Array) -> Vector:
                total = jnp.zeros_like(vector) if diagonal is None else vector * diagonal
                total = total.reshape(layout.shape)
                for coefficients, read in terms:
                    total = total + coefficients * read(vector.reshape(layout.shape), padded)
                return total.reshape(-1)

            total = _alone(fused, vector, jnp.pad(vector, layout.row))
            for family, rates in wide:
                total = total + _wide_jumps(vector, rates, family, self.sizes)
            return total

        return multiply

    def flows(self, left: Vector, right: Vector) -> "Jumps":
        """The derivative of left · R · right in every rate, the diagonals included."""
        count = len(self.sizes)
        left, right = left.reshape(self.sizes), right.reshape(self.sizes)
        tables = []
        for family in self.families:
            sources = [
                sum_to(
                    lax.slice_in_dim(left, state, state + 1, axis=family[-1]) * right, family, count
                )
                for state in range(self.sizes[family[-1]])
            ]
            tables.append(jnp.stack(sources, -2))
        return Jumps(self.sizes, self.families, tuple(tables))

    def dense(self) -> Float[Array, "joint joint"]:
        states = np.arange(self.size)[:, None]
        matrix = jnp.zeros((self.size, self.size))
        for family, rates in zip(self.families, self.rates, strict=True):
            own, stride = rates.shape[-1], math.prod(self.sizes[family[-1] + 1 :])
            rates = jnp.broadcast_to(spread(rates, family, len(self.sizes)), (*self.sizes, own))
            targets = states + (np.arange(own) - states // stride % own) * stride
            matrix = matrix.at[states, targets].add(rates.reshape(-1, own))
        return matrix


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

    def leaving(self) -> Vector:
        """Minus the diagonal: the rate of jumping or dying. It is 0 outside."""
        leaving = self.jumps.leaving()
        return self.restrict(leaving if self.killing is None else leaving + self.killing)

    def closure(self, start: Bool[Array, " joint"]) -> Bool[Array, " joint"]:
        """The states that positive rates lead to from `start`, without going outside."""
        multiply = lax.stop_gradient(self.jumps).map(jnp.sign).multiplier()

        def grow(state: tuple[Array, Array]) -> tuple[Array, Array]:
            reached = self.restrict(state[0] | (multiply(state[0].astype(float)) > 0))
            return reached, jnp.any(reached != state[0])

        return lax.while_loop(
            lambda state: state[1], grow, (self.restrict(start), jnp.array(True))
        )[0]


_Read = Callable[[Array, Array], Array]


class _Layout:
    def __init__(self, sizes: tuple[int, ...]) -> None:
        self.sizes = sizes
        self.slow = next(n for n in range(len(sizes) + 1) if math.prod(sizes[n:]) <= _ROW)
        self.row = math.prod(sizes[self.slow :])
        self.shape = (*sizes[: self.slow], self.row)

    def spread(self, table: Array, family: Sequence[int]) -> Array:
        table = spread(table, family, len(self.sizes))
        slow_shape = table.shape[: self.slow]
        if max(family) >= self.slow:
            table = jnp.broadcast_to(table, (*slow_shape, *self.sizes[self.slow :]))
        return table.reshape(*slow_shape, -1)

    def terms(self, family: tuple[int, ...], rates: Array) -> list[tuple[Array, _Read]]:
        """Coefficients, and how to read the entries they multiply, for one variable's jumps."""
        axis, size = family[-1], rates.shape[-1]
        if axis < self.slow and size > 2:
            return [
                (
                    self.spread(rates[..., source, :], family),
                    lambda x, _, source=source: lax.slice_in_dim(x, source, source + 1, axis=axis),
                )
                for source in range(size)
            ]
        target = np.arange(size)
        return [
            (
                self.spread(rates[..., (target + shift) % size, target], family),
                (lambda x, _: jnp.flip(x, axis))
                if axis < self.slow
                else self._shifted(axis, shift),
            )
            for shift in range(1, size)
        ]

    def _shifted(self, axis: int, shift: int) -> _Read:
        size, stride = self.sizes[axis], math.prod(self.sizes[axis + 1 :])
        wraps = np.arange(self.row) // stride % size + shift >= size

        def read(vector: Array, padded: Array) -> Array:
            def at(offset: int) -> Array:
                return padded[self.row + offset :][: vector.size].reshape(self.shape)

            return jnp.where(wraps, at((shift - size) * stride), at(shift * stride))

        return read


def _alone(function: Callable[..., Vector], *arguments: Array) -> Vector:
    return lax.optimization_barrier(function(*lax.optimization_barrier(arguments)))


def _wide_jumps(
    vector: Vector, rates: Array, family: tuple[int, ...], sizes: tuple[int, ...]
) -> Vector:
    others = [axis for axis in range(len(sizes)) if axis not in family]
    order = [*family[:-1], *others, family[-1]]
    moved = vector.reshape(sizes).transpose(order)
    product = matmul(moved.reshape(*rates.shape[:-2], -1, rates.shape[-1]), rates)
    return product.reshape(moved.shape).transpose(np.argsort(order).tolist()).reshape(-1)
