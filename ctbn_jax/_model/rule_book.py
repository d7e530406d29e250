"""All that is static in a network's rules. Variables, states and parameters go by position."""

import collections
import dataclasses
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from .condition import Condition, Evaluator, among
from .variable import Variable


class BoundRule(NamedTuple):
    variable: int
    sources: tuple[int, ...]
    target: int
    rate: int
    when: Condition | None
    per: tuple[Condition, ...] | None
    ratios: tuple[tuple[Condition, int], ...]

    @property
    def parameters(self) -> tuple[int, ...]:
        return (self.rate, *(parameter for _, parameter in self.ratios))

    @property
    def gates(self) -> tuple[Condition, ...]:
        """The conditions that can make it zero, whatever the parameters are."""
        return (*([self.when] if self.when else []), *(self.per or ()))

    def conditions(self) -> Iterator[Condition]:
        yield from self.gates
        yield from (condition for condition, _ in self.ratios)

    def multiple(self, at: Evaluator, variable: Variable) -> Any:
        """How many times the rule applies at some joint states."""
        applies = at.holds(among(self.variable, variable, self.sources))
        if self.when is not None:
            applies = applies & at.holds(self.when)
        return applies * (1 if self.per is None else at.count(self.per))


@dataclasses.dataclass(frozen=True)
class RuleBook:
    ruled: tuple[int, ...]
    """The variables that have rules in place of a table."""
    rules: tuple[BoundRule, ...]
    declared: tuple[str, ...]
    """The named parameters. After them comes one for each number written in a rule."""
    terminal: Condition | None
    fixed: tuple[int, ...] = ()
    added: tuple[int, ...] = ()
    """Ratios that stand for a change of some rates, and are neither ranked nor fitted."""
    beside_tables: bool = False
    """Whether rules add to tables of zeros, which give a derivative in each rate."""

    @cached_property
    def by_variable(self) -> dict[int, list[int]]:
        """The numbers of each ruled variable's rules."""
        found: dict[int, list[int]] = {variable: [] for variable in self.ruled}
        for number, rule in enumerate(self.rules):
            found[rule.variable].append(number)
        return found

    def of(self, variable: int) -> list[BoundRule]:
        """The rules of one variable; none if it has a table."""
        return [self.rules[number] for number in self.by_variable.get(variable, ())]

    @cached_property
    def ratios(self) -> frozenset[int]:
        """The parameters that some rule uses as a ratio."""
        return frozenset(parameter for rule in self.rules for _, parameter in rule.ratios)

    @property
    def dynamics(self) -> tuple[Any, ...]:
        """What two networks must share for the numbers of one to serve the other."""
        return self.ruled, self.rules, self.declared, self.terminal, self.beside_tables

    def names(self, variables: Sequence[Variable]) -> tuple[str, ...]:
        """Of all the parameters. A number is named after its place: `X: a->b if Y=on`."""
        names, seen = dict(enumerate(self.declared)), collections.Counter(self.declared)

        def name(parameter: int, text: str) -> str:
            seen[text] += 1
            text = text if seen[text] == 1 else f"{text} #{seen[text]}"
            names.setdefault(parameter, text)
            return text

        for rule in self.rules:
            own = variables[rule.variable]
            sources = ",".join(own.states[source] for source in rule.sources)
            jump = name(rule.rate, f"{own.name}: {sources}->{own.states[rule.target]}")
            for condition, parameter in rule.ratios:
                if parameter >= len(self.declared):
                    name(parameter, f"{jump} if {condition}")
        return tuple(names[parameter] for parameter in range(len(names)))
