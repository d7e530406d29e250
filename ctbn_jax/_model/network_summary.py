"""What a network prints: a row for each variable, and how its rates differ from another's.

`network.py` imports this file, so a network's type cannot be named here.
"""

from typing import Any

import numpy as np

from .._display import MOST_ROWS, Summary
from .._jax.arrays import to_host
from .._text import counted, number
from .cim import off_diagonal
from .condition_reader import condition_writer
from .printing import describe_range, describe_weights, known, listed, names_listed
from .structure import Structure
from .variable import describe_given


def summarise(net: Any) -> Summary:
    structure: Structure = net.structure
    title = f"Network {structure.name!r}" if structure.name else "Network"
    title += f" of {counted(len(structure.names), 'variables')}"
    title += f", with rates per {structure.time_unit}" if structure.time_unit else ""
    if not has_known_numbers(net):
        return Summary(title)
    rates, starts = to_host((net.rate_stacks, net.initial_stacks))
    rows = []
    for index, variable in enumerate(structure.variables[:MOST_ROWS]):
        if structure.rules and index in structure.rules.by_variable:
            jumps = counted(len(structure.rules.by_variable[index]), "rules")
        else:
            jumps = describe_range(_rates(structure, rates, index))
        if given := structure.select(structure.initial_parents[index]):
            start = f"given {names_listed(given)}"
        else:
            start = describe_weights(variable, structure.initial_layout.take(starts, index))
        parents = names_listed(structure.select(structure.parents[index]))
        rows.append([variable.name, listed(variable.states, variable.size), parents, jumps, start])
    header = ["variable", "states", "parents", "rates", "initial"]
    return Summary(title, header, rows, len(structure.names), _notes(net))


def has_known_numbers(net: Any) -> bool:
    """Whether it is one network, whose arrays are neither traced nor replaced."""
    structure: Structure = net.structure
    layouts = (structure.rate_layout, structure.initial_layout)
    arrays = [
        known(stack, (len(members), *shape))
        for layout, stacks in zip(layouts, (net.rate_stacks, net.initial_stacks), strict=True)
        for stack, members, shape in zip(stacks, layout.members, layout.shapes, strict=True)
    ]
    if structure.rules:
        arrays.append(known(net.parameter_values, (len(structure.parameters),)))
        arrays.append(known(net.rule_signs, (len(structure.rules.rules),)))
    return all(array is not None for array in arrays)


def differences(before: Any, after: Any) -> list[str]:
    """For each variable or parameter that differs: its new value, or how many of its rates do."""
    structure: Structure = after.structure
    old, new = to_host((before.rate_stacks, after.rate_stacks))
    found, differing = [], []
    for members, first, second in zip(structure.rate_layout.members, old, new, strict=True):
        differing += np.compress(
            (first != second).reshape(len(members), -1).any(1), members
        ).tolist()
    for index in sorted(differing):
        variable, rates = structure.variables[index], _rates(structure, new, index)
        cells = np.argwhere(rates != _rates(structure, old, index))
        if len(cells) == 1:
            *setting, source, target = cells[0]
            given = describe_given(structure.select(structure.table_parents[index]), setting)
            jump = f"{variable.name}={variable.states[source]}->{variable.states[target]}"
            found.append(f"{jump}{given}: {number(rates[tuple(cells[0])])}")
        else:
            found.append(f"{counted(len(cells), 'rates')} of {variable.name}")
    if structure.rules and before.structure.rules:
        names, values = list(structure.parameters), np.asarray(after.parameter_values)
        for index in np.flatnonzero(values != np.asarray(before.parameter_values)):
            found.append(f"{names[index]}: {number(values[index])}")
        switched = np.flatnonzero(np.asarray(after.rule_signs) != np.asarray(before.rule_signs))
        owners = dict.fromkeys(structure.rules.rules[rule].variable for rule in switched)
        found += [f"the rules of {structure.names[owner]}" for owner in owners]
    return found


def _rates(structure: Structure, stacks: Any, index: int) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return off_diagonal(structure.rate_layout.take(stacks, index))


def _notes(net: Any) -> list[str]:
    structure: Structure = net.structure
    values = np.asarray(net.parameter_values) if structure.rules else ()
    pairs = zip(structure.parameters, values, strict=True)
    lists = {
        "parameters": [f"{name} = {number(value)}" for name, value in pairs],
        "derived": list(structure.derived_by_name),
        "terminal": [condition_writer(structure)(structure.terminal)] if structure.terminal else [],
        "covariates": [own.name for own in structure.covariates],
        "misclassified": [structure.names[index] for index in structure.misclassified],
        "outcomes": [own.column for own in structure.outcomes],
    }
    return [f"{label}: {listed(texts, len(texts))}" for label, texts in lists.items() if texts]
