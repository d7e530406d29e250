"""A network's rules as a circuit, for kernels that need all the rates of a joint state.

With negation pushed down to the terms, each gate asks whether enough of its inputs hold. A level
of gates is then one gather and one sum, however many there are. Lanes lie on the last axes.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import IN_RANGE, lookup, namespace, to_host
from .condition import AtLeast, Condition, Is, among
from .network import Network
from .structure import Structure

_Node = tuple[int, int]
"""A level, and a place in it. Level 0 is the terms."""


class Gates:
    """Conditions on the `kept` variables, whose states are rows in that order."""

    def __init__(self, structure: Structure, kept: Sequence[int]) -> None:
        self.width = max(structure.sizes[variable] for variable in kept)
        self._rows = {variable: row for row, variable in enumerate(kept)}
        self._levels: list[dict[Any, int]] = [{}]
        self._derived: dict[tuple[int, bool], _Node] = {}
        self.true, self.false = (self._term(kept[0], (x,) * self.width) for x in (True, False))

    def add(self, condition: Condition, holds: bool = True) -> _Node:
        if isinstance(condition, Is):
            mask = tuple(own == holds for own in condition.states)
            if condition.definition is None:
                return self._term(condition.index, mask)
            if mask[0] == mask[1]:
                return self.true if mask[0] else self.false
            if (key := (condition.index, mask[1])) not in self._derived:
                self._derived[key] = self.add(condition.definition, mask[1])
            return self._derived[key]
        if not isinstance(condition, AtLeast):
            return self.add(condition.parts[0], not holds)
        inputs = tuple(self.add(part, holds) for part in condition.among)
        needed = condition.needed if holds else len(inputs) + 1 - condition.needed
        level = 1 + max(level for level, _ in inputs)
        self._levels += [{}] * (level == len(self._levels))
        return level, self._levels[level].setdefault((needed, inputs), len(self._levels[level]))

    def places(self, nodes: Sequence[_Node]) -> Int[np.ndarray, " node"]:
        """Their rows in `values`, once all have been added."""
        levels, places = np.array(nodes, np.int32).reshape(-1, 2).T
        return np.cumsum([0, *map(len, self._levels)], dtype=np.int32)[levels] + places

    def values(
        self, states: Int[Array, "variable *lane"], unknown: bool | None = None
    ) -> Bool[Array, "node *lane"]:
        """With `unknown`, that is the value of a term whose variable has the state -1."""
        rows, masks, levels = self._tables
        own = lookup(states, rows)
        if self.width < 8 * own.dtype.itemsize:
            bits = (masks << np.arange(self.width)).sum(1).astype(own.dtype)
            values = column(bits, own) >> own & 1 > 0
        else:
            values = lookup(masks, (column(np.arange(len(masks)), own), jnp.maximum(own, 0)))
        if unknown is not None:
            is_open = column(masks.any(1) if unknown else masks.all(1), own)
            values = jnp.where(own < 0, is_open, values)
        for inputs, owners, needed in levels:
            gates = counts(values, inputs, owners, len(needed))
            values = jnp.concatenate([values, gates >= column(needed.astype(gates.dtype), own)])
        return values

    @property
    def size(self) -> int:
        """The inputs of all the gates."""
        return sum(len(level[0]) for level in self._tables[2])

    @functools.cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray, list[tuple[np.ndarray, ...]]]:
        rows, masks = map(np.array, zip(*self._levels[0], strict=True))
        levels = []
        for level in self._levels[1:]:
            needed, inputs = zip(*level, strict=True)
            levels.append((*self.grouped(inputs), np.array(needed)))
        return rows.astype(np.int32), masks, levels

    def grouped(self, groups: Sequence[Sequence[_Node]]) -> tuple[np.ndarray, np.ndarray]:
        """The places of some groups of nodes, and the group of each."""
        owners = np.repeat(np.arange(len(groups), dtype=np.int32), [*map(len, groups)])
        return self.places([node for group in groups for node in group]), owners

    def _term(self, variable: int, mask: tuple[bool, ...]) -> _Node:
        key = self._rows[variable], mask + (False,) * (self.width - len(mask))
        return 0, self._levels[0].setdefault(key, len(self._levels[0]))


def counts(values: Array, inputs: np.ndarray, owners: np.ndarray, count: int) -> Array:
    """How many inputs of each group hold, in the narrowest type that vectorises."""
    kind = np.int16 if np.bincount(owners, minlength=1).max() < 2**15 else np.int32
    totals = jnp.zeros((count, *values.shape[1:]), kind)
    held = lookup(values, inputs).astype(kind)
    return totals.at[owners].add(held, indices_are_sorted=True, **IN_RANGE)


def column(values: Any, like: Array) -> Any:
    """One value for each row of `like`, to broadcast over its lanes."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


class Conditions:
    """Some conditions, to be evaluated in a kernel."""

    def __init__(
        self, structure: Structure, kept: Sequence[int], conditions: Sequence[Condition]
    ) -> None:
        self._gates = Gates(structure, kept)
        self._places = self._gates.places([*map(self._gates.add, conditions)])
        self.size = self._gates.size + len(conditions)

    def __call__(self, states: Int[Array, "variable *lane"]) -> Bool[Array, "condition *lane"]:
        return lookup(self._gates.values(states), self._places)


class RuleNumbers(NamedTuple):
    """A network's numbers, as a circuit takes them."""

    rates: Float[Array, "*phase rule"]
    ratios: Float[Array, "*phase ratio"]
    floors: Float[Array, "*phase rule"] | None = None
    """The least that a rule gives if it gives anything."""


class Reading(NamedTuple):
    """What the conditions of the rules say in a joint state."""

    multiples: Int[Array, "rule *lane"]
    """How many times each rule applies; never, if the process has stopped."""
    ratios: Bool[Array, "ratio *lane"]
    moving: Bool[Array, "*lane"]


class Circuit:
    """The rules of the `kept` variables, which must include all their parents."""

    def __init__(self, structure: Structure, kept: tuple[int, ...]) -> None:
        book, rows = structure.rules, {variable: row for row, variable in enumerate(kept)}
        assert book is not None
        gates = self._gates = Gates(structure, kept)
        self.numbers = np.array([n for n, r in enumerate(book.rules) if r.variable in rows], int)
        """Of these rules, among the network's."""
        rules = [book.rules[number] for number in self.numbers]
        self.movers = np.array([rows[rule.variable] for rule in rules], np.int32)
        self.targets = np.array([rule.target for rule in rules], np.int32)
        self.parameters = np.array([rule.rate for rule in rules], np.int32)
        self.ratio_parameters = np.array([p for rule in rules for _, p in rule.ratios], np.int32)
        sources = [among(r.variable, structure.variables[r.variable], r.sources) for r in rules]
        nodes = (
            [*map(gates.add, sources)],
            [gates.add(rule.when) if rule.when else gates.true for rule in rules],
            [gates.add(book.terminal, False) if book.terminal else gates.true],
        )
        per = [[gates.true] if r.per is None else [*map(gates.add, r.per)] for r in rules]
        ratios = [[gates.add(condition) for condition, _ in rule.ratios] for rule in rules]
        self._sources, self._whens, (self._moving,) = map(gates.places, nodes)
        self._per, (self._ratios, self.ratio_rules) = gates.grouped(per), gates.grouped(ratios)
        self.size = len(gates.places(nodes[0])) + len(self._per[0]) + len(self._ratios)
        self.size += gates.size
        """About the numbers that a lane holds."""

    def numbers_of(self, net: Network) -> RuleNumbers:
        values, signs = to_host((net.parameter_values, net.rule_signs))
        rates = namespace(values, signs).where(signs[self.numbers] > 0, values[self.parameters], 0)
        return RuleNumbers(rates, values[self.ratio_parameters])

    def read(self, states: Int[Array, "variable *lane"], unknown: bool | None = None) -> Reading:
        values = self._gates.values(states, unknown)
        moving = values[self._moving]
        applies = lookup(values, self._sources) & lookup(values, self._whens) & moving
        multiples = counts(values, *self._per, len(self.movers)) * applies
        return Reading(multiples, lookup(values, self._ratios), moving)

    def rule_rates(self, numbers: RuleNumbers, reading: Reading) -> Float[Array, "rule *lane"]:
        """The reading may hold fractions. The numbers may have lanes of their own."""

        def lanes(values: Array) -> Array:
            return values if values.ndim > 1 else column(values, reading.multiples)

        rates = lanes(numbers.rates) * reading.multiples
        if len(self.ratio_rules):
            holds = reading.ratios.astype(rates.dtype)
            factors = holds * lanes(numbers.ratios) + (1 - holds)
            rates = rates.at[self.ratio_rules].mul(factors, indices_are_sorted=True, **IN_RANGE)
        if numbers.floors is not None:
            rates = jnp.where(rates > 0, jnp.maximum(rates, lanes(numbers.floors)), 0)
        return rates

    def by_jump(self, rates: Float[Array, "rule *lane"], count: int, width: int) -> Array:
        """Added up as `[variable, state, *lane]`, with this many of each."""
        totals = jnp.zeros((count * width, *rates.shape[1:]), rates.dtype)
        totals = totals.at[self.movers * width + self.targets].add(rates, **IN_RANGE)
        return totals.reshape(count, width, *rates.shape[1:])

    def guess(self, states: Int[Array, "variable *lane"]) -> Reading:
        """Where some states are -1, for unknown: in between, and positive if the truth may be."""
        least, most = self.read(states, False), self.read(states, True)
        multiples = least.multiples + (most.multiples - least.multiples) / self._gates.width
        return Reading(multiples, (1.0 * least.ratios + most.ratios) / 2, most.moving)


@functools.lru_cache(maxsize=16)
def circuit_of(structure: Structure, kept: tuple[int, ...] | None = None) -> Circuit:
    return Circuit(structure, tuple(range(len(structure.sizes))) if kept is None else kept)
