"""A model's variables, their parents and their rates. With --json, the model as a JSON model file.

example:
  ctbn show drug
"""

import argparse
import math
from typing import Any

from . import arguments as shared
from .output import number, print_json, print_table, printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)


def run(arguments: argparse.Namespace) -> None:
    from .._io.model_writer import to_dict
    from .._numerics.memory import format_count

    net = shared.load_model(arguments)
    model = to_dict(net)
    if arguments.json:
        print_json(model)
        return
    variables = model["variables"]
    states = format_count(math.prod(net.structure.sizes))
    unit = f", rates per {net.time_unit}" if net.time_unit else ""
    count = f"{len(variables):,} variable{'s' * (len(variables) > 1)}"
    print(
        printable(f"{net.name or arguments.model}: {count}, {states} joint states{unit}"),
        end="\n\n",
    )
    print_table(
        ["variable", "states", "parents", "initial"],
        [
            [name, ", ".join(v["states"]), ", ".join(v.get("parents", "-")), _start(v["initial"])]
            for name, v in variables.items()
        ],
    )
    for name, variable in variables.items():
        states = variable["states"]
        for given, matrix in _cases(variable["intensities"], "matrix"):
            _print_matrix(f"{name}{given}", "from \\ to", states, states, matrix)
        if isinstance(variable["initial"][0], dict):
            labels, rows = zip(*_cases(variable["initial"], "probabilities"), strict=True)
            _print_matrix(
                f"{name} at time 0", "", [label.strip() for label in labels], states, rows
            )
        if "misclassification" in variable:
            _print_matrix(
                f"{name} as recorded",
                "true \\ recorded",
                states,
                states,
                variable["misclassification"],
            )


def _start(initial: Any) -> str:
    if isinstance(initial, str):
        return initial
    return "see below" if isinstance(initial[0], dict) else ", ".join(map(number, initial))


def _cases(table: list[Any], key: str) -> list[tuple[str, Any]]:
    if not isinstance(table[0], dict):
        return [("", table)]
    settings = [
        ", ".join(f"{name}={state}" for name, state in case["given"].items()) for case in table
    ]
    return [
        (setting and f" given {setting}", case[key])
        for setting, case in zip(settings, table, strict=True)
    ]


def _print_matrix(
    title: str, corner: str, rows: list[str], columns: list[str], matrix: Any
) -> None:
    print(f"\n{printable(title)}")
    print_table(
        [corner, *columns], [[label, *row] for label, row in zip(rows, matrix, strict=True)], "  "
    )
