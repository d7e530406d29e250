"""Cells for a wide network: a variable's rates depend on its parents only through a few counts.

A person with 100 contacts has 2¹⁰⁰ configurations of them, but only 101 numbers of infected ones.
"""

import collections
import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Bool

from .._jax.arrays import namespace, sum_by
from .condition import AtLeast, Condition, Evaluator, Is, Not
from .flat import AbstractCells, rate_cells
from .links import Links
from .options import options_of
from .structure import Structure
from .terms import Terms, is_stopped, joined, terms_at

_MOST_ENTRIES, _SHORT = 2**22, 5
_LINK_COST = 16  # to follow one, in the numbers of a circuit that evaluates every rule

_Count = tuple[tuple[int, tuple[int, ...]], ...]
"""Some variables, each with what each of its states adds."""


class _Counts(NamedTuple):
    """Those of one variable, each with its number of values. Its own state comes first."""

    sizes: dict[_Count, int]
    shortest: int
    """Fewer terms than this are not counted, but read from their variables' states."""

    @property
    def cells(self) -> int:
        return math.prod(self.sizes.values())


@final
class _AtCounts(Evaluator):
    """Conditions for one variable, given the value of each count."""

    def __init__(self, structure: Structure, variable: int, shortest: int, values: Any) -> None:
        super().__init__(lambda index: values[((index, tuple(range(structure.sizes[index]))),)])
        self._variable, self._shortest, self._values = variable, shortest, values

    def holds(self, condition: Condition) -> Bool[np.ndarray, " cell"]:
        if isinstance(condition, AtLeast):
            return self.count(condition.among) >= condition.needed
        term = self._shortest == 1 and self._term(condition)
        return self._values[(term,)] > 0 if term else super().holds(condition)

    def count(self, conditions: Iterable[Condition]) -> Any:
        pairs = [(self._term(condition), condition) for condition in conditions]
        terms = tuple(sorted(term for term, _ in pairs if term))
        if len(terms) < self._shortest:
            return super().count(condition for _, condition in pairs)
        return self._values[terms] + super().count(own for term, own in pairs if not term)

    def _term(self, condition: Condition, holds: bool = True) -> Any:
        if isinstance(condition, Not):
            return self._term(condition.part, not holds)
        if isinstance(condition, Is) and not condition.definition:
            adds = tuple(int(own == holds) for own in condition.states)
            return None if condition.index == self._variable else (condition.index, adds)
        return None


def _counts_of(structure: Structure, variable: int, shortest: int) -> _Counts:
    found: dict[_Count, Any] = collections.defaultdict(lambda: np.zeros(1, int))
    at, book = _AtCounts(structure, variable, shortest, found), structure.rules
    assert book is not None
    for member in (variable, *structure.table_parents[variable]):
        at.states(member)
    is_stopped(structure, at)
    for rule in book.of(variable):
        rule.multiple(at, structure.variables[variable])
        for condition, _ in rule.ratios:
            at.holds(condition)
    return _Counts({own: 1 + sum(max(adds) for _, adds in own) for own in found}, shortest)


@final
class CountCells(AbstractCells):
    """A *cell* is here a variable's state and the values of its counts."""

    def __init__(self, structure: Structure, counts: list[_Counts]) -> None:
        self.sizes, self.order = np.array(structure.sizes, np.int32), [*range(len(counts))]
        self.lengths = [own.cells for own in counts]
        self.count = sum(self.lengths)
        offsets, parts = np.cumsum([0, *self.lengths[:-1]]), []
        weights: dict[tuple[int, int], Any] = collections.defaultdict(
            lambda: np.zeros(self.sizes.max(), np.int32)
        )
        for variable, own in enumerate(counts):
            cell, stride, values = np.arange(self.lengths[variable]), 1, {}
            for count, size in own.sizes.items():
                values[count] = cell // stride % size
                for parent, adds in count:
                    weights[parent, variable][: len(adds)] += stride * np.array(adds, np.int32)
                stride *= size
            at = _AtCounts(structure, variable, own.shortest, values)
            firsts = self.first_entries[offsets[variable] + cell, None]
            entries = firsts + np.arange(self.sizes[variable])
            parts.append(terms_at(structure, variable, at, entries, is_stopped(structure, at)))
        parents, children = np.transpose([*weights])
        self._links = Links.sorted(offsets, parents, children, [*weights.values()])
        self.terms: Terms = joined(parts)

    @property
    def links(self) -> Links:
        return self._links

    def totals(self, structure: Structure, time: Any, counts: Any) -> tuple[Any, Any]:
        """From a time for each cell and a count for each entry: those of the stored tables, and
        then each rule's."""
        assert structure.rules is not None
        stored, cells = rate_cells(structure), []
        for variable, length in enumerate(self.lengths):
            # A cell's lowest digits are the variable's state, and then its table's parents'.
            family = [*self.sizes[[variable, *structure.table_parents[variable]]]]
            own, *digits = np.unravel_index(np.arange(length) % math.prod(family), family, "F")
            setting = np.ravel_multi_index([*digits, own], [*family[1:], family[0]])
            cells.append(stored.offsets[variable] + setting)
        cells, terms = np.concatenate(cells), self.terms.select(self.terms.rules >= 0)
        targets = np.arange(self.entries) - self.first_entries[self.sources]
        entries, rules = stored.first_entries[cells[self.sources]] + targets, structure.rules.rules
        applied = time[self.sources[terms.entries]] * terms.multiples.astype(time.dtype)
        parts = (
            (sum_by(time, cells, stored.count), sum_by(applied, terms.rules, len(rules))),
            (
                sum_by(counts, entries, stored.entries),
                sum_by(counts[terms.entries], terms.rules, len(rules)),
            ),
        )
        return tuple(namespace(pair).concatenate(pair) for pair in parts)


@functools.lru_cache(maxsize=8)
def count_cells(structure: Structure, any_links: bool = False) -> CountCells | None:
    """None if they are too many. Without `any_links`, also if a jump moves so many cells that it
    pays to read every rule."""
    book, counts, entries, links = structure.rules, [], 0, 0
    assert book is not None
    most_links = len(structure.sizes) * options_of(structure).size // _LINK_COST
    for variable, size in enumerate(structure.sizes):
        own = _counts_of(structure, variable, 1)
        if len(own.sizes) > 2:  # short counts of a few parents can have more values than those
            own = min(own, _counts_of(structure, variable, _SHORT), key=lambda own: own.cells)
        counts.append(own)
        rules = book.of(variable)
        factors = len(rules) * max((len(rule.parameters) for rule in rules), default=0)
        entries += own.cells * max(size, factors)
        links += len({parent for count in own.sizes for parent, _ in count})
        if entries > _MOST_ENTRIES or (links > most_links and not any_links):
            return None
    return CountCells(structure, counts)
