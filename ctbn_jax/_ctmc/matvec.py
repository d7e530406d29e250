"""The kernel that multiplies a vector by a network's jump rates, straight from their tables.

A vector over the joint states is viewed as [slow states, row], where a row holds all the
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

from .._jax.arrays import matmul
from .._jax.backend import settings, unfused
from .._jax.factors import each_marginal, rearranged
from .._jax.tables import around, expand, in_joint_order, merged, reorder, unflattened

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


class RowView:
    """The view of a vector as [slow states, row]."""

    def __init__(self, sizes: tuple[int, ...]) -> None:
        self.sizes = sizes
        # Tables are laid out along a row, and must stay small beside the vector.
        longest = min(max(math.prod(sizes) // 16, _SHORTEST_ROW), _LONGEST_ROW)
        self.slow = next(n for n in range(len(sizes) + 1) if math.prod(sizes[n:]) <= longest)
        self.row = math.prod(sizes[self.slow :])
        self.shape = (math.prod(sizes[: self.slow]), self.row)

    def lay_out(self, table: Array, family: Family) -> Float[Array, "setting #row"]:
        """A table over a family, with a row for each setting of its slow members."""
        flat = in_joint_order(table, family)
        if max(family) < self.slow:
            return flat[:, None]
        axes = [axis for axis in range(len(self.sizes)) if axis in family or axis >= self.slow]
        members = [axes.index(axis) for axis in family]
        return expand(flat, members, [self.sizes[axis] for axis in axes]).reshape(-1, self.row)

    def laid_out_shape(self, family: Family) -> tuple[int, int]:
        rows = math.prod(self.sizes[axis] for axis in family if axis < self.slow)
        return rows, 1 if max(family) < self.slow else self.row

    def times(self, array: Array, laid_out: Array, family: Family) -> Array:
        runs = merged(family, self.sizes[: self.slow])
        view = array.reshape(*(length for length, _ in runs), self.row)
        factor = laid_out.reshape(*(length if allowed else 1 for length, allowed in runs), -1)
        return (view * factor).reshape(self.shape)

    def foldable(self, family: Family) -> Family:
        """The first few slow axes outside a family."""
        axes: list[int] = []
        for axis in range(self.slow):
            parts = math.prod(self.sizes[chosen] for chosen in axes)
            if axis not in family and parts < _FOLD and parts * self.sizes[axis] <= 2 * _FOLD:
                axes.append(axis)
        return tuple(axes)

    def fold(self, array: Array, axes: Family) -> Array:
        """The sum over some slow axes, as a sum of slices."""
        runs = merged(axes, self.sizes[: self.slow])
        view = array.reshape(*(length for length, _ in runs), self.row)
        choices = (range(length) if folded else [slice(None)] for length, folded in runs)
        slices = (view[index] for index in itertools.product(*choices))
        return functools.reduce(jnp.add, slices).reshape(-1, self.row)

    def pad(self, vector: Vector) -> Padded:
        # Without the barrier, a GPU would compute the vector again for each term that reads it.
        if settings().stores_padding:
            return lax.optimization_barrier(jnp.pad(vector, self.row))
        return jnp.pad(lax.optimization_barrier(vector), self.row)

    def read(self, padded: Padded, offset: int = 0) -> Array:
        start = self.row + offset
        return padded[start : start + math.prod(self.shape)].reshape(self.shape)


class _Term(NamedTuple):
    """One way into each state: the rate of it, and where the jump comes from."""

    variable: int
    family: Family
    rates: Callable[[Array], Array]
    source: Callable[[Padded], Array]


class Matvec:
    """x -> (x R + x * diagonal) * scale. Make it outside a loop, since it lays the tables out."""

    def __init__(self, sizes: tuple[int, ...], families: Sequence[Family], tables: Tables) -> None:
        self.rows, self.families, self.tables = RowView(sizes), families, tables
        self.wide = [i for i, t in enumerate(tables) if t.shape[-1] > _MOST_UNROLLED_STATES]
        self.narrow = [i for i in range(len(tables)) if i not in self.wide]
        self.terms = [term for index in self.narrow for term in self._terms(index)]
        self.laid_out = self._rearranged(self._lay_out, tables)

    def __call__(self, vector: Vector, diagonal: Vector | None = None, scale: Any = 1) -> Vector:
        return self._product(vector, self.rows.pad(vector), diagonal, scale)

    def _product(
        self, vector: Vector, padded: Padded, diagonal: Vector | None, scale: Any
    ) -> Vector:
        rows = self.rows

        def fused(padded: Padded) -> Array:
            own = 0 if diagonal is None else diagonal.reshape(rows.shape)
            factor = scale.reshape(rows.shape) if jnp.ndim(scale) else scale
            return (self._narrow(padded) + rows.read(padded) * own) * factor

        threaded = len(vector) > _FEWEST_FOR_THREADS
        # A kernel of its own is compiled once, however many places use it.
        total = lax.optimization_barrier(unfused(fused, padded, threaded=threaded))
        total = total.reshape(-1)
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

    def with_flows(
        self, flows: Any, left: Vector, right: Vector, diagonal: Vector
    ) -> tuple[Vector, Any]:
        """`self(left, diagonal)` and `add_flows`, for a `right` that comes from `unfused`.

        The sums then need no branch of their own, and so are made in place.
        """
        padded = unfused(self.rows.pad, left)
        flows = jax.tree.map(jnp.add, flows, self._flows(padded, right))
        return self._product(left, padded, diagonal, 1), flows

    def collect(self, flows: Any) -> tuple[Tables, Vector]:
        narrow, wide, diagonal = flows
        groups: dict[Family, list[int]] = {}
        for number, term in enumerate(self.terms):
            groups.setdefault(self.rows.foldable(term.family), []).append(number)
        sums = {}
        for folded, members in groups.items():
            sizes = [1 if axis in folded else size for axis, size in enumerate(self.rows.sizes)]
            parts = [narrow[number].reshape(-1) for number in members]
            found = each_marginal(parts, [self.terms[number].family for number in members], sizes)
            sums.update(zip(members, found, strict=True))

        def used(tables: Tables) -> Any:
            return self._rearranged(self._rates, tables), [tables[index] for index in self.wide]

        entries = jnp.concatenate([jnp.zeros(0), *(sums[n].ravel() for n in sorted(sums))])
        return jax.vjp(used, self.tables)[1]((entries, wide))[0], diagonal.reshape(-1)

    def _narrow(self, padded: Padded) -> Array:
        rows, shapes = self.rows, [self.rows.laid_out_shape(term.family) for term in self.terms]
        pairs = zip(self.terms, unflattened(self.laid_out, shapes), strict=True)
        terms = [rows.times(term.source(padded), rates, term.family) for term, rates in pairs]
        sums = (sum(terms[first::_PARTIAL_SUMS]) for first in range(_PARTIAL_SUMS))
        return functools.reduce(jnp.add, sums, jnp.zeros(rows.shape))

    def _flows(self, left: Padded, right: Array) -> Any:
        rows, right = self.rows, right.reshape(self.rows.shape)
        narrow = [rows.fold(t.source(left) * right, rows.foldable(t.family)) for t in self.terms]
        wide = [
            jax.vjp(functools.partial(self._wide, i, self.rows.read(left).ravel()), self.tables[i])[
                1
            ](right.reshape(-1))[0]
            for i in self.wide
        ]
        return narrow, wide, self.rows.read(left) * right

    def _rearranged(self, function: Callable[..., list[Any]], tables: Tables) -> Array:
        narrow = [tables[index] for index in self.narrow]
        return rearranged(function, narrow) if self.terms else jnp.zeros(0)

    def _rates(self, narrow: Sequence[Any]) -> list[Any]:
        return [term.rates(narrow[self.narrow.index(term.variable)]) for term in self.terms]

    def _lay_out(self, narrow: Sequence[Any]) -> list[Any]:
        pairs = zip(self._rates(narrow), self.terms, strict=True)
        return [self.rows.lay_out(rates, term.family) for rates, term in pairs]

    def _terms(self, index: int) -> list[_Term]:
        rows, family = self.rows, self.families[index]
        axis, slow_sizes = family[-1], rows.sizes[: rows.slow]
        size, stride = rows.sizes[axis], math.prod(rows.sizes[axis + 1 :])
        target = np.arange(size)

        def from_state(state: int) -> _Term:
            def source(padded: Padded) -> Array:
                view = around(rows.read(padded), axis, slow_sizes)
                return jnp.broadcast_to(view[:, state : state + 1], view.shape).reshape(rows.shape)

            return _Term(index, family, lambda table: table[..., state, :], source)

        def from_shift(shift: int) -> _Term:
            def source(padded: Padded) -> Array:
                if axis < rows.slow:
                    view = around(rows.read(padded), axis, slow_sizes)
                    return jnp.flip(view, 1).reshape(rows.shape)
                wraps = np.arange(rows.row) // stride % size + shift >= size
                return jnp.where(
                    wraps,
                    rows.read(padded, (shift - size) * stride),
                    rows.read(padded, shift * stride),
                )

            def rates(table: Array) -> Array:
                flat = table.reshape(-1, size, size)[:, (target + shift) % size, target]
                return flat.reshape(table.shape[:-1])

            return _Term(index, family, rates, source)

        if axis < rows.slow and size > 2:
            return [from_state(state) for state in range(size)]
        return [from_shift(shift) for shift in range(1, size)]

    def _wide(self, index: int, vector: Vector, table: Array) -> Vector:
        *parents, own = family = self.families[index]
        sizes = self.rows.sizes
        order = [*parents, *(axis for axis in range(len(sizes)) if axis not in family), own]
        table = table.reshape(-1, sizes[own], sizes[own])
        moved = reorder(vector, sizes, order).reshape(len(table), -1, sizes[own])
        product = matmul(moved, table).reshape(-1)
        return reorder(product, [sizes[axis] for axis in order], np.argsort(order).tolist())
