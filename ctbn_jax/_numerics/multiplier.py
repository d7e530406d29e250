"""The kernel that multiplies a vector by a network's jump rates, straight from their tables.

A vector over the joint states is viewed as [*slow variables, row], where a row holds all the
states of the last few variables. A slow variable's jump then reads whole other rows, and a fast
one's reads the same vector at a fixed offset. Both are contiguous reads times a small table, so
XLA fuses a whole product into one vectorised, parallel loop, on a CPU or a GPU.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .arrays import matmul
from .batching import unfused
from .tables import spread

_SHORTEST_ROW, _LONGEST_ROW = 16, 128
_PARTIAL_SUMS = 3  # one long chain of additions would leave the processor waiting
_MOST_UNROLLED_STATES = 6  # past this, a variable's jumps are a matrix product
_FOLD = 8
_FEWEST_FOR_THREADS = 50_000

Vector = Float[Array, " joint"]
Padded = Float[Array, " padded"]
"""A vector with a row of zeros at each end, so that every offset can be read."""
Family = tuple[int, ...]
Tables = tuple[Float[Array, "*parents state state"], ...]


class Rows:
    """The view of a vector as [*slow variables, row]."""

    def __init__(self, sizes: tuple[int, ...]) -> None:
        self.sizes = sizes
        # Tables are laid out along a row, and must stay small beside the vector.
        longest = min(max(math.prod(sizes) // 16, _SHORTEST_ROW), _LONGEST_ROW)
        self.slow = next(n for n in range(len(sizes) + 1) if math.prod(sizes[n:]) <= longest)
        self.row = math.prod(sizes[self.slow :])
        self.shape = (*sizes[: self.slow], self.row)

    def spread(self, table: Array, family: Family) -> Array:
        """A table over a family, laid out to broadcast against this view."""
        table = spread(table, family, len(self.sizes))
        slow_shape = table.shape[: self.slow]
        if max(family) >= self.slow:
            table = jnp.broadcast_to(table, (*slow_shape, *self.sizes[self.slow :]))
        return table.reshape(*slow_shape, -1)

    def pad(self, vector: Vector) -> Padded:
        return jnp.pad(vector, self.row)

    def read(self, padded: Padded, offset: int = 0) -> Array:
        start = self.row + offset
        return padded[start : start + math.prod(self.shape)].reshape(self.shape)


class _Term(NamedTuple):
    """One way into each state: the rate of it, and where the jump comes from."""

    variable: int
    rates: Callable[[Array], Array]
    source: Callable[[Padded], Array]


class Multiplier:
    """x -> x R + x * diagonal. Make it outside a loop, since it lays the tables out."""

    def __init__(self, sizes: tuple[int, ...], families: Sequence[Family], tables: Tables) -> None:
        self.rows, self.families, self.tables = Rows(sizes), families, tables
        self.wide = [i for i, t in enumerate(tables) if t.shape[-1] > _MOST_UNROLLED_STATES]
        self.terms = [
            term for i in range(len(tables)) if i not in self.wide for term in self._terms(i)
        ]
        self.coefficients = self._coefficients(tables)

    def __call__(self, vector: Vector, diagonal: Vector | None = None, scale: Any = 1) -> Vector:
        rows = self.rows

        def fused(padded: Padded) -> Array:
            pairs = zip(self.terms, self.coefficients, strict=True)
            terms = [rates * term.source(padded) for term, rates in pairs]
            sums = (sum(terms[first::_PARTIAL_SUMS]) for first in range(_PARTIAL_SUMS))
            jumped = functools.reduce(jnp.add, sums, jnp.zeros(rows.shape))
            # XLA shares out the first axis of the result among its threads, so that must be long.
            total, own = (part.reshape(-1, rows.row) for part in (jumped, rows.read(padded)))
            return (total + own * (0 if diagonal is None else diagonal.reshape(own.shape))) * scale

        total = unfused(
            fused, rows.pad(vector), threaded=len(vector) > _FEWEST_FOR_THREADS
        ).reshape(-1)
        for index in self.wide:
            total = total + self._wide(index, vector, self.tables[index]) * scale
        return total

    def no_flows(self) -> Any:
        """The start of a sum for `add_flows`."""
        vector = jnp.zeros(math.prod(self.rows.shape))
        shapes = jax.eval_shape(self._flows, self.rows.pad(vector), vector)
        return jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), shapes)

    def add_flows(self, flows: Any, left: Vector, right: Vector) -> Any:
        """Add the derivative of `self(left, diagonal) · right` in the rates and the diagonal.

        It stays partly summed until `collect`: XLA's reductions cost ten products, and an
        unrolled sum of a few slices costs one.
        """
        new = unfused(self._flows, self.rows.pad(left), right.reshape(self.rows.shape))
        return jax.tree.map(jnp.add, flows, new)

    def collect(self, flows: Any) -> tuple[Tables, Vector]:
        narrow, wide, diagonal = flows

        def laid_out(tables: Tables) -> Any:
            pairs = zip(self._coefficients(tables), narrow, strict=True)
            return [jnp.broadcast_to(c, part.shape) for c, part in pairs], [
                tables[i] for i in self.wide
            ]

        return jax.vjp(laid_out, self.tables)[1]((narrow, wide))[0], diagonal.reshape(-1)

    def _flows(self, left: Padded, right: Array) -> Any:
        right = right.reshape(self.rows.shape)
        pairs = zip(self.terms, self.coefficients, strict=True)
        narrow = [_fold(term.source(left) * right, rates.shape[:-1]) for term, rates in pairs]
        wide = [
            jax.vjp(functools.partial(self._wide, i, self.rows.read(left).ravel()), self.tables[i])[
                1
            ](right.reshape(-1))[0]
            for i in self.wide
        ]
        return narrow, wide, self.rows.read(left) * right

    def _coefficients(self, tables: Tables) -> list[Array]:
        return [
            self.rows.spread(t.rates(tables[t.variable]), self.families[t.variable])
            for t in self.terms
        ]

    def _terms(self, index: int) -> list[_Term]:
        rows, axis = self.rows, self.families[index][-1]
        size, stride = rows.sizes[axis], math.prod(rows.sizes[axis + 1 :])
        target = np.arange(size)

        def from_state(state: int) -> _Term:
            return _Term(
                index,
                lambda table: table[..., state, :],
                lambda padded: lax.slice_in_dim(rows.read(padded), state, state + 1, axis=axis),
            )

        def from_shift(shift: int) -> _Term:
            def source(padded: Padded) -> Array:
                if axis < rows.slow:
                    return jnp.flip(rows.read(padded), axis)
                wraps = np.arange(rows.row) // stride % size + shift >= size
                return jnp.where(
                    wraps,
                    rows.read(padded, (shift - size) * stride),
                    rows.read(padded, shift * stride),
                )

            return _Term(index, lambda table: table[..., (target + shift) % size, target], source)

        if axis < rows.slow and size > 2:
            return [from_state(state) for state in range(size)]
        return [from_shift(shift) for shift in range(1, size)]

    def _wide(self, index: int, vector: Vector, table: Array) -> Vector:
        *parents, own = family = self.families[index]
        sizes = self.rows.sizes
        order = [*parents, *(axis for axis in range(len(sizes)) if axis not in family), own]
        moved = vector.reshape(sizes).transpose(order)
        product = matmul(moved.reshape(*table.shape[:-2], -1, table.shape[-1]), table)
        return product.reshape(moved.shape).transpose(np.argsort(order).tolist()).reshape(-1)


def _fold(array: Array, kept: tuple[int, ...]) -> Array:
    """Sum over some of the leading axes whose size in `kept` is 1."""
    choices: list[list[slice]] = []
    for size, wanted in zip(array.shape, kept, strict=False):
        parts = math.prod(map(len, choices))
        fold = wanted == 1 and parts * size <= 2 * _FOLD and parts < _FOLD
        choices.append([slice(i, i + 1) for i in range(size)] if fold else [slice(None)])
    return functools.reduce(jnp.add, (array[index] for index in itertools.product(*choices)))
