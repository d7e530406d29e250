"""All the variables' tables end to end, for kernels that pick a variable at run time.

A *cell* is one setting of a variable's parents and its own state. An *entry* is a cell and a state
to jump to. The code that such a kernel compiles does not grow with the number of variables.
"""

import abc
import functools
import operator
from collections.abc import Sequence
from typing import Any, final

import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.arrays import namespace, to_host
from .links import Links
from .network import Network, on_host, rate_numbers, tabled, with_fields
from .stacked import StackLayout, Stacks, flatten
from .structure import Graph, Structure
from .terms import Terms, joined


class AbstractCells(abc.ABC):
    """Variable by variable in `order`, with the own state changing fastest. Arrays are NumPy's."""

    sizes: Int[np.ndarray, " variable"]
    order: list[int]
    lengths: list[int]
    count: int

    @property
    @abc.abstractmethod
    def links(self) -> Links: ...

    def by_cell(self, entries: Float[Any, " entry"], width: int) -> Float[Any, "cell state"]:
        """A row for each cell, cut or filled with zeros to this width."""
        states = np.arange(width, dtype=np.int32)
        real = states < self.sizes[self.owners, None]
        return entries[self.first_entries[:, None] + states * real] * real

    def exit_rates(self, rates: Float[Any, " entry"]) -> Float[Any, " cell"]:
        """Added in order, so that NumPy and JAX round alike."""
        return functools.reduce(operator.add, self.by_cell(rates, self.sizes.max()).T)

    @functools.cached_property
    def owners(self) -> Int[np.ndarray, " cell"]:
        return np.repeat(self.order, self.lengths).astype(np.int32)

    @functools.cached_property
    def own_states(self) -> Int[np.ndarray, " cell"]:
        firsts = np.repeat(np.cumsum(self.lengths) - self.lengths, self.lengths)
        within = (np.arange(self.count) - firsts).astype(np.int32)
        return within % self.sizes[self.owners]

    @functools.cached_property
    def first_entries(self) -> Int[np.ndarray, " cell"]:
        widths = self.sizes[self.owners]
        return np.cumsum(widths, dtype=np.int32) - widths

    @functools.cached_property
    def sources(self) -> Int[np.ndarray, " entry"]:
        """The cell that each entry leaves."""
        return np.repeat(np.arange(self.count, dtype=np.int32), self.sizes[self.owners])

    @functools.cached_property
    def entries(self) -> int:
        return int(self.sizes[self.owners].sum())


@final
class Cells(AbstractCells):
    """The cells of one graph, in the order of its stacks."""

    def __init__(self, sizes: Sequence[int], parents: Graph, layout: StackLayout) -> None:
        count, widest = len(sizes), 1 + max(map(len, parents))
        self.sizes = np.array(sizes, np.int32)
        self.offsets = np.zeros(count, np.int32)
        self.families = np.zeros((count, widest), np.int32)
        self.strides = np.zeros((count, widest), np.int32)
        self.order = [variable for members in layout.members for variable in members]
        self.lengths, self._layout = [], layout
        self.count = 0
        for variable in self.order:
            family = [variable, *reversed(parents[variable])]
            strides = np.cumprod([1, *self.sizes[family]])
            self.families[variable, : len(family)] = family
            self.strides[variable, : len(family)] = strides[:-1]
            self.offsets[variable] = self.count
            self.lengths.append(int(strides[-1]))
            self.count += int(strides[-1])

    def numbers(self, variable: int) -> Int[np.ndarray, "..."]:
        """Where each number of one variable's table lies, among all those laid end to end."""
        return self._layout.numbers(variable)

    def table(self, flat: Any, variable: int) -> Any:
        """One variable's table, from all those laid end to end."""
        return self._layout.take(self._layout.unflatten(flat), variable)

    def stacks(self, cells: Any, entries: Any) -> tuple[Stacks, Stacks]:
        """A number for each cell and one for each entry, grouped as the rates are."""
        return self._layout.unflatten(cells, -1), self._layout.unflatten(entries)

    def unstacked(self, stacks: Stacks, variable: int, *, per_cell: bool = False) -> Any:
        """One variable's part of either."""
        return self._layout.take(stacks, variable, -1 if per_cell else None)

    def locate(self, states: Int[Any, "*batch variable"]) -> Int[Any, "*batch variable"]:
        """The cell that each variable is in."""
        return (states[..., self.families] * self.strides).sum(-1, np.int32) + self.offsets

    @property
    def links(self) -> Links:
        children, places = np.nonzero(self.strides)
        weights = self.strides[children, places, None] * np.arange(self.sizes.max())
        return Links.sorted(self.offsets, self.families[children, places], children, weights)


@functools.lru_cache(maxsize=32)
def rate_cells(structure: Structure) -> Cells:
    return Cells(structure.sizes, structure.table_parents, structure.rate_layout)


@functools.lru_cache(maxsize=32)
def initial_cells(structure: Structure) -> Cells:
    return Cells(structure.sizes, structure.initial_parents, structure.initial_layout)


def flat_rates(net: Network) -> Float[Array, " entry"]:
    """The rate of each entry, and 0 from a state to itself. NumPy's, unless they are traced."""
    return stored_rates(tabled(net))


def stored_rates(net: Network) -> Float[Array, " entry"]:
    """Those of the tables as they are stored, to which any rules add."""
    return rate_numbers(net)[: net.structure.rate_layout.size]


def rate_ceilings(net: Network) -> Float[Array, " entry"]:
    """For each stored entry, the most that its rate can be. It is exact without rules."""
    if net.structure.rules is None:
        return stored_rates(net)
    structure, numbers = net.structure, rate_numbers(net)
    xp, first = namespace(numbers), structure.rate_layout.size
    both = xp.concatenate([numbers, xp.maximum(numbers[first:], 1)])
    return numbers[:first] + _ceiling_terms(structure).added_up(
        both, to_host(net.rule_signs), first
    )


@functools.lru_cache(maxsize=8)
def _ceiling_terms(structure: Structure) -> Terms:
    """Their ratios are a second copy of the parameters."""
    assert structure.rules is not None
    first, parts = structure.rate_layout.size, []
    for number, rule in enumerate(structure.rules.rules):
        entries = structure.rate_layout.numbers(rule.variable)[
            ..., rule.sources, rule.target
        ].ravel()
        ratios = [first + len(structure.parameters) + ratio for _, ratio in rule.ratios]
        factors = np.tile([first + rule.rate, *ratios], (len(entries), 1))
        multiples = np.full(len(entries), 1 if rule.per is None else len(rule.per))
        parts.append(Terms(entries, multiples, factors, np.full(len(entries), number)))
    return joined(parts)


def with_flat_rates(net: Network, rates: Float[Any, " entry"]) -> Network:
    assert net.structure.rules is None
    return with_fields(net, rate_stacks=net.structure.rate_layout.unflatten(rates))


def flat_initial(net: Network) -> Float[Array, " cell"]:
    """The initial probability of each of `initial_cells`, as given. NumPy's, unless traced."""
    stacks = on_host(net).initial_stacks
    return flatten(stacks).astype(stacks[0].dtype)
