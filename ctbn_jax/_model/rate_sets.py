"""Naming rates, as in `Pain=no->yes|Barometer=falling`, and finding their cells.

A cell is one entry of the rate stacks, which are numbered as if laid end to end.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Int

from .._errors import CTBNError, error_context, find, index_of, quoted
from .cases import case_index
from .structure import RateSet, Structure
from .variable import Variable, describe_setting, names_of

Rates = str | Mapping[str, str | Mapping[str, str]]
"""Text, or the keys `variable` and any of `from`, `to` and `given`."""

RATE_KEYS = ("variable", "given", "from", "to")


def cells_of(structure: Structure, sets: Iterable[RateSet]) -> Int[np.ndarray, " cell"]:
    """Among the stored tables, so for a variable with rules it is only the jump that counts."""
    found = [np.zeros(0, int)]
    for variable, case, source, target in sets:
        index = case_index((*case[: len(structure.table_parents[variable])], source, target))
        found.append(np.ravel(structure.rate_layout.numbers(variable)[index]))
    return np.unique(np.concatenate(found))


def parse_rates(structure: Structure, rates: Rates) -> RateSet:
    """`Pain` is all of its rates; `*` is any state; parents after the `|` narrow the choice."""
    fields = rates if isinstance(rates, Mapping) else _split(structure, str(rates))
    for key in fields:
        index_of(key, RATE_KEYS, "a known key")
    if "variable" not in fields:
        raise CTBNError("the key 'variable' is missing")
    index = structure.index(str(fields["variable"]))
    variable, parents = structure.variables[index], structure.select(structure.parents[index])
    case: list[int | None] = [None] * len(parents)
    given = fields.get("given") or {}
    if not isinstance(given, Mapping):
        raise CTBNError("'given' must map parents to states")
    for name, state in given.items():
        axis = index_of(name, names_of(parents), f"a parent of {variable.name}")
        case[axis] = parents[axis].index(str(state))
    source, target = (_state(variable, fields.get(key)) for key in ("from", "to"))
    if source == target and source is not None:
        raise CTBNError("a transition must change the state")
    return RateSet(index, tuple(case), source, target)


def overlap(first: RateSet, second: RateSet) -> bool:
    pairs = zip(*((own.variable, *own.case, *own[2:]) for own in (first, second)), strict=False)
    return all(a is None or b is None or a == b for a, b in pairs)


def find_parameter(structure: Structure, name: object) -> int | None:
    """The parameter that a name stands for, where it might also be that of some rates."""
    if not isinstance(name, str) or not structure.parameters:
        return None
    found = structure.parameters.get(name, structure.parameters.get(name.removeprefix("$")))
    if found is not None and name in structure.positions:
        raise CTBNError(
            f"{quoted(name)} is both a variable and a parameter; write ${name} for the parameter, "
            f"or {name}=*->* for the variable's rates"
        )
    if found is None and "=" not in name and find(name.strip(), structure.names) is None:
        known = [*structure.parameters, *structure.names]
        found = index_of(name, known, "a parameter or a variable of the model")
    return found


def parse_all(structure: Structure, rates: Rates | Iterable[Rates]) -> tuple[RateSet, ...]:
    found = []
    for item in [rates] if isinstance(rates, str | Mapping) else rates:
        with error_context(f"the rates {quoted(item)}"):
            found.append(parse_rates(structure, item))  # pyright: ignore[reportArgumentType]
    return tuple(found)


def rate_fields(structure: Structure, rates: RateSet) -> dict[str, Any]:
    """The inverse of `parse_rates`."""
    variable = structure.variables[rates.variable]
    pairs = zip(structure.select(structure.parents[rates.variable]), rates.case, strict=True)
    fields: dict[str, Any] = {"variable": variable.name}
    if given := {parent.name: parent.states[s] for parent, s in pairs if s is not None}:
        fields["given"] = given
    ends = {"from": rates.source, "to": rates.target}
    return fields | {key: variable.states[s] for key, s in ends.items() if s is not None}


def describe_rates(structure: Structure, sets: Iterable[RateSet]) -> str:
    texts = []
    for index, case, *ends in sets:
        variable = structure.variables[index]
        move = "->".join("*" if state is None else variable.states[state] for state in ends)
        given = describe_setting(structure.select(structure.parents[index]), case)
        texts.append(f"{variable.name}={move}" + (given and f"|{given}"))
    return " & ".join(texts)


def carry_over(old: Structure, new: Structure) -> dict[str, Any]:
    """What `old` says of its rates, matched by name to those of `new`."""

    def moved(sets: Iterable[RateSet]) -> tuple[RateSet, ...]:
        return parse_all(new, [rate_fields(old, rates) for rates in sets])

    fixed = [name for name, place in old.parameters.items() if place in old.rules.fixed]  # pyright: ignore[reportOptionalMemberAccess]
    kept = tuple(new.parameters[name] for name in fixed if name in new.parameters)
    return {
        "rules": new.rules and dataclasses.replace(new.rules, fixed=kept),
        "fixed": moved(old.fixed),
        "tied": tuple(map(moved, old.tied)),
        "covariates": old.covariates,
        "effects": tuple(effect._replace(rates=moved(effect.rates)) for effect in old.effects),
    }


def _state(variable: Variable, name: object) -> int | None:
    if name is None or (name == "*" and "*" not in variable.states):
        return None
    return variable.index(str(name))


def _split(structure: Structure, text: str) -> dict[str, Any]:
    if find(text, structure.names) is not None:
        return {"variable": text}
    head, _, tail = text.partition("|")
    name, equals, move = head.partition("=")
    source, arrow, target = move.partition("->")
    pairs = [part.partition("=") for part in tail.split(",") if tail]
    if (equals and not arrow) or not all(sign for _, sign, _ in pairs):
        raise CTBNError("expected VARIABLE=FROM->TO, with |PARENT=STATE,... after it if needed")
    ends = {"from": source.strip(), "to": target.strip()} if equals else {}
    given = {parent.strip(): state.strip() for parent, _, state in pairs}
    return {"variable": name.strip(), "given": given, **ends}
