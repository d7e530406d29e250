"""All the ways for a wide network to jump: its rules, and then the moves of its tables."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.arrays import lookup
from .._jax.tables import members_by_group
from .circuit import Reading, RuleNumbers, circuit_of
from .flat import rate_cells, stored_rates
from .network import Network
from .structure import Structure


class OptionNumbers(NamedTuple):
    rules: RuleNumbers
    tables: Float[Array, "*phase entry"]


class Options:
    def __init__(self, structure: Structure) -> None:
        self.circuit, self._cells = circuit_of(structure), rate_cells(structure)
        sizes = structure.sizes
        tabled = filter(structure.has_table, range(len(sizes)))
        moves = [(variable, state) for variable in tabled for state in range(sizes[variable])]
        self._movers, self._targets = np.array(moves, np.int32).reshape(-1, 2).T
        self.movers = np.append(self.circuit.movers, self._movers)
        self.targets = np.append(self.circuit.targets, self._targets)
        self.size = self.circuit.size + len(moves)
        self.state_type = np.int16 if max(sizes) < 2**15 else np.int32
        jumps = (self.circuit.movers + 1) * max(sizes) + self.circuit.targets
        rules = members_by_group(jumps, (len(sizes) + 1) * max(sizes))
        self._rules = rules.reshape(len(sizes) + 1, max(sizes), -1)
        self.ratios = members_by_group(self.circuit.ratio_rules, len(self.circuit.movers))
        """Those of each rule, and then -1."""

    def rules_for(self, mover: Array, target: Array) -> Int[Array, "rival lane"]:
        """The rules for each lane's jump, and then -1. A mover of -1 has none."""
        return lookup(self._rules, (mover + 1, target)).T

    def numbers_of(self, net: Network) -> OptionNumbers:
        return OptionNumbers(self.circuit.numbers_of(net), stored_rates(net))

    def entries(self, states: Int[Array, "variable lane"]) -> Int[Array, "move lane"]:
        """Of the tables' moves."""
        cells, movers = self._cells, self._movers
        members = lookup(states, cells.families[movers]) * cells.strides[movers, :, None]
        own = members.sum(1, np.int32) + cells.offsets[movers, None]
        return lookup(cells.first_entries, own) + self._targets[:, None]

    def rates(
        self, numbers: OptionNumbers, states: Int[Array, "variable lane"]
    ) -> tuple[Float[Array, "option lane"], Reading]:
        reading = self.circuit.read(states)
        rates = self.circuit.rule_rates(numbers.rules, reading)
        if len(self._movers):
            tables = jnp.where(reading.moving, lookup(numbers.tables, self.entries(states)), 0)
            rates = jnp.concatenate([rates, tables])
        return rates, reading


options_of = functools.lru_cache(maxsize=16)(Options)
