"""A network with rules as *switches*: jumps that each have one rate, while a condition holds.

A joint state is packed into a few words, and so is the set of switches that are on. The conditions
are then elementwise code with no gather. Only a network with few switches is worth compiling so.
"""

import collections
import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, UInt32

from .._jax.arrays import lookup
from .._jax.tables import members_by_group
from .circuit import circuit_of
from .condition import AtLeast, Condition, Evaluator, Is, Not, all_of, among
from .structure import Structure
from .terms import Terms, joined, table_size

WORD = 32
_MOST_SWITCHES, _MOST_GATES = 20 * WORD, 2**12


class _Switch(NamedTuple):
    mover: int
    source: int
    target: int
    conditions: tuple[Condition, ...]
    factors: tuple[int, ...]
    """The numbers whose product is its rate."""
    rule: int


@final
class Switches:
    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._switches = [own for own in _switches(structure) if own.source != own.target]
        self.widths = np.array([(size - 1).bit_length() for size in structure.sizes], np.uint32)
        places, end = [], 0
        for width in self.widths.tolist():
            end += -end % WORD if end % WORD + width > WORD else 0
            places.append(end if width else 0)
            end += width
        self.words, self.shifts = np.divmod(np.array(places, np.uint32), np.uint32(WORD))
        self.count = max(1, -(-len(self._switches) // WORD)) * WORD
        """With spare ones, which are never on."""
        jumps = np.zeros((self.count, 3), np.int32)
        jumps[: len(self._switches)] = np.reshape([own[:3] for own in self._switches], (-1, 3))
        self.movers, self.sources, self.targets = jumps.T
        self.flips = np.zeros((self.words.max() + 1, self.count), np.uint32)
        """The bits of each word of the state that each switch changes."""
        changed = (self.sources ^ self.targets).astype(np.uint32) << self.shifts[self.movers]
        self.flips[self.words[self.movers], np.arange(self.count)] = changed
        self.terms = joined(
            [
                Terms(*map(np.array, ([place], [1], [own.factors], [own.rule])))
                for place, own in enumerate(self._switches)
            ]
        )
        """Their entries are the switches."""

    def pack(self, states: Int[Array, "variable lane"]) -> UInt32[Array, "word lane"]:
        members = members_by_group(self.words.astype(int), len(self.flips))[..., None]
        fields = lookup(states, np.maximum(members[..., 0], 0)).astype(np.uint32)
        return jnp.where(members < 0, 0, fields << self.shifts[members]).sum(1, np.uint32)

    def unpack(self, words: UInt32[Array, "word lane"]) -> Int[Array, "variable lane"]:
        masks = (1 << self.widths[:, None]) - 1
        return (words[self.words] >> self.shifts[:, None] & masks).astype(np.int32)

    def on(self, words: UInt32[Array, "word lane"]) -> list[UInt32[Array, " lane"]]:
        """A bit for each switch."""
        at, zero = _AtWords(self, list(words)), jnp.zeros(words.shape[1], np.uint32)
        moving = self._structure.terminal and ~at.holds(self._structure.terminal)
        found = []
        for first in range(0, self.count, WORD):
            bits = [
                jnp.where(at.holds(all_of(own.conditions)), np.uint32(1 << bit), zero)
                for bit, own in enumerate(self._switches[first : first + WORD])
            ]
            word = functools.reduce(operator.or_, bits, zero)
            found.append(word if moving is None else jnp.where(moving, word, zero))
        return found


@final
class _AtWords(Evaluator):
    """Tests all the terms of an "and" or an "or" that lie in one word with one comparison."""

    def __init__(self, layout: Switches, words: Sequence[Array]) -> None:
        super().__init__(lambda v: words[layout.words[v]] >> layout.shifts[v] & self._mask(v))
        self._layout, self._words = layout, words
        self._known: dict[Condition, Array] = {}

    def holds(self, condition: Condition) -> Bool[Array, " lane"]:
        if condition not in self._known:
            self._known[condition] = self._holds(condition)
        return self._known[condition]

    def _holds(self, condition: Condition) -> Array:
        if isinstance(condition, AtLeast) and (condition.is_and or condition.needed == 1):
            every = self._all(condition.among, condition.is_and)
            return every if condition.is_and else ~every
        if isinstance(condition, Is) and condition.definition is None:
            if sum(condition.states) == 1:
                return self._all([condition], True)
            if len(condition.states) <= WORD:
                mask = sum(holds << state for state, holds in enumerate(condition.states))
                return np.uint32(mask) >> self.states(condition.index) & 1 > 0
        return super().holds(condition)

    def _all(self, parts: Sequence[Condition], value: bool) -> Array:
        """Whether all have this value."""
        layout, tests = self._layout, []
        wanted: dict[int, Any] = collections.defaultdict(lambda: np.zeros(2, np.uint32))
        for part in parts:
            if isinstance(part, Is) and not part.definition and part.states.count(value) == 1:
                field = np.array([self._mask(part.index), part.states.index(value)], np.uint32)
                field, own = field << layout.shifts[part.index], wanted[layout.words[part.index]]
                if not own[0] & field[0] or own[1] & field[0] == field[1]:
                    own |= field
                    continue
            tests.append(self.holds(part) if value else ~self.holds(part))
        tests += [self._words[word] & mask == bits for word, (mask, bits) in wanted.items()]
        return functools.reduce(operator.and_, tests)

    def _mask(self, variable: int) -> np.uint32:
        return np.uint32((1 << int(self._layout.widths[variable])) - 1)


def _switches(structure: Structure) -> Iterator[_Switch]:
    """A rule has one for each source, each term of `per` and each set of ratios that may hold."""
    book, first = structure.rules, structure.rate_layout.size
    assert book is not None

    def is_in(variable: int, state: int) -> Is:
        return among(variable, structure.variables[variable], [state])

    for number, rule in enumerate(book.rules):
        sides: Any = [((Not(own), ()), (own, (first + ratio,))) for own, ratio in rule.ratios]
        terms = [None] if rule.per is None else rule.per
        for source, term, ratios in itertools.product(
            rule.sources, terms, itertools.product(*sides)
        ):
            gates = [is_in(rule.variable, source), rule.when, term, *(c for c, _ in ratios)]
            factors = sum((own for _, own in ratios), (first + rule.rate,))
            jump = rule.variable, source, rule.target
            yield _Switch(*jump, tuple(filter(None, gates)), factors, number)
    for variable in filter(structure.has_table, range(len(structure.sizes))):
        family = (*structure.table_parents[variable], variable)
        for (*states, target), entry in np.ndenumerate(structure.rate_layout.numbers(variable)):
            conditions = tuple(map(is_in, family, states))
            yield _Switch(variable, states[-1], target, conditions, (int(entry),), -1)


@functools.lru_cache(maxsize=8)
def switches_of(structure: Structure) -> Switches | None:
    """None if they would be too many."""
    book, everyone = structure.rules, range(len(structure.sizes))
    assert book is not None
    count = sum(
        len(rule.sources) * len(rule.per or [0]) * 2 ** len(rule.ratios) for rule in book.rules
    )
    count += sum(
        table_size(structure, v, structure.table_parents[v])
        for v in filter(structure.has_table, everyone)
    )
    bits = sum(math.log2(size) for size in structure.sizes)
    if max(count, bits) > _MOST_SWITCHES or circuit_of(structure).size > _MOST_GATES:
        return None
    return Switches(structure)
