"""Changing the named rates of a variable with rules, by adding ratios and rules to them."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._jax.arrays import float_type, from_host, namespace, to_host
from .condition import all_of, among
from .rule_book import BoundRule
from .structure import RateSet, Structure


class Edit(NamedTuple):
    rates: RateSet
    value: Any
    scales: bool
    """Whether the value is a factor, or else the new rate."""


def with_slots(
    structure: Structure, values: Any, signs: Any, edits: Sequence[Edit]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """A network's fields with a new parameter for each change: first idle, and then in force.

    The two have one structure, so a schedule can go from one to the other.
    """
    if not edits or structure.rules is None:
        return {"parameter_values": values}, {"parameter_values": values}
    rules, added = list(structure.rules.rules), []
    numbers = {variable: list(own) for variable, own in structure.rules.by_variable.items()}

    def slot(idle: float, value: Any) -> int:
        added.append((idle, value))
        return len(values) + len(added) - 1

    for (index, case, source, target), value, scales in edits:
        variable, pairs = (
            structure.variables[index],
            zip(structure.parents[index], case, strict=True),
        )
        given = [among(v, structure.variables[v], [s]) for v, s in pairs if s is not None]
        sources = range(variable.size) if source is None else [source]
        for number in numbers[index]:
            rule = rules[number]
            if target in (None, rule.target) and (shared := {*rule.sources} & {*sources}):
                is_implied = given and len(shared) == len(rule.sources)
                condition = all_of(
                    given if is_implied else [among(index, variable, shared), *given]
                )
                ratio = condition, slot(1.0, value if scales else 0.0)
                rules[number] = rule._replace(ratios=(*rule.ratios, ratio))
        for end in () if scales else range(variable.size) if target is None else [target]:
            if starts := tuple(state for state in sources if state != end):
                numbers[index].append(len(rules))
                when = all_of(given) if given else None
                rules.append(BoundRule(index, starts, end, slot(0.0, value), when, None, ()))
    ratios = (len(values) + number for number, (idle, _) in enumerate(added) if idle)
    book = structure.rules
    book = dataclasses.replace(book, rules=tuple(rules), added=(*book.added, *ratios))
    shared_fields = {
        "structure": dataclasses.replace(structure, rules=book),
        "rule_signs": _appended(signs, np.ones(len(rules) - len(signs))),
    }
    idle, active = (_appended(values, [pair[side] for pair in added]) for side in (0, 1))
    return shared_fields | {"parameter_values": idle}, shared_fields | {"parameter_values": active}


def _appended(old: Any, new: Any) -> Any:
    old, new = to_host((old, new))
    xp = namespace(old, new)
    return from_host(xp.concatenate([old, xp.asarray(new, float_type())]))
