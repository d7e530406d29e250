"""Changing the named rates of a variable with rules, by adding ratios and rules to them."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._jax.arrays import float_type, from_host, namespace, to_host
from .cases import Case
from .condition import Condition, all_of, among, at_least
from .rule_book import BoundRule
from .structure import RateSet, Structure

_Cases = dict[Case, set[int]]
"""For each case of the parents, the states that are left."""


class Edit(NamedTuple):
    rates: Sequence[RateSet]
    """They may overlap, and each rate still changes once."""
    value: Any
    scales: bool
    """Whether the value is a factor, or else the new rate."""


def with_slots(
    structure: Structure, values: Any, signs: Any, edits: Sequence[Edit]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """A network's fields with a new parameter for each change: first idle, and then in force.

    The two have one structure, so a schedule can go from one to the other.
    """
    if (
        all(structure.has_table(r.variable) for edit in edits for r in edit.rates)
        or not structure.rules
    ):
        return {"parameter_values": values}, {"parameter_values": values}
    rules, added = list(structure.rules.rules), []
    numbers = {variable: list(own) for variable, own in structure.rules.by_variable.items()}

    def slot(idle: float, value: Any) -> int:
        added.append((idle, value))
        return len(values) + len(added) - 1

    for chosen, value, scales in edits:
        for (index, target), cases in _by_jump(structure, chosen).items():
            for number in numbers[index]:
                rule = rules[number]
                if rule.target == target and (
                    condition := _where(structure, index, rule.sources, cases)
                ):
                    ratio = condition, slot(1.0, value if scales else 0.0)
                    rules[number] = rule._replace(ratios=(*rule.ratios, ratio))
            if not scales:
                sources = tuple(sorted({source for own in cases.values() for source in own}))
                when = _where(structure, index, sources, cases)
                is_plain = all(state is None for case in cases for state in case)
                numbers[index].append(len(rules))
                new = index, sources, target, slot(0.0, value), None if is_plain else when
                rules.append(BoundRule(*new, None, ()))
    ratios = (len(values) + number for number, (idle, _) in enumerate(added) if idle)
    book = structure.rules
    book = dataclasses.replace(book, rules=tuple(rules), added=(*book.added, *ratios))
    shared_fields = {
        "structure": dataclasses.replace(structure, rules=book),
        "rule_signs": _appended(signs, np.ones(len(rules) - len(signs))),
    }
    idle, active = (_appended(values, [pair[side] for pair in added]) for side in (0, 1))
    return shared_fields | {"parameter_values": idle}, shared_fields | {"parameter_values": active}


def _by_jump(structure: Structure, chosen: Sequence[RateSet]) -> dict[tuple[int, int], _Cases]:
    """By variable and the state entered, for the variables that have rules."""
    found: dict[tuple[int, int], _Cases] = {}
    for index, case, source, target in (r for r in chosen if not structure.has_table(r.variable)):
        for start, end in itertools.permutations(range(structure.sizes[index]), 2):
            if source in (None, start) and target in (None, end):
                found.setdefault((index, end), {}).setdefault(case, set()).add(start)
    return found


def _where(
    structure: Structure, index: int, sources: Sequence[int], cases: _Cases
) -> Condition | None:
    """The condition under which a jump from one of `sources` is chosen; None if it never is."""
    alternatives = []
    for case, starts in cases.items():
        if shared := starts.intersection(sources):
            pairs = zip(structure.parents[index], case, strict=True)
            given = [among(v, structure.variables[v], [s]) for v, s in pairs if s is not None]
            is_implied = given and len(shared) == len(sources)
            own = [] if is_implied else [among(index, structure.variables[index], shared)]
            alternatives.append(all_of([*own, *given]))
    return at_least(1, alternatives) if alternatives else None


def _appended(old: Any, new: Any) -> Any:
    old, new = to_host((old, new))
    xp = namespace(old, new)
    return from_host(xp.concatenate([old, xp.asarray(new, float_type())]))
