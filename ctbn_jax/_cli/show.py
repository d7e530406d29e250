"""A model's variables, their parents and their rates. With --json, the model as a JSON model file.

example:
  ctbn show drug
"""

import argparse
import math
from typing import TYPE_CHECKING, Any

from . import arguments as shared
from .output import number, print_json, print_table, printable

if TYPE_CHECKING:
    from .._model.network import Network


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    shared.add_plot(parser, "the graph")


def run(arguments: argparse.Namespace) -> None:
    from .._io.model_writer import to_dict
    from .._jax.memory import format_count
    from .._plot.canvas import check_target, save_figure
    from .._plot.graph import graph

    check_target(arguments.plot)
    net = shared.load_model(arguments, keep_effects=True)
    model = to_dict(net)
    if arguments.plot:
        save_figure(graph(net), arguments.plot)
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
    _print_annotations(net)


def _print_annotations(net: "Network") -> None:
    import numpy as np

    from .._model.covariates import term_name
    from .._model.rate_sets import describe_rates

    structure = net.structure
    groups = [("fixed", structure.fixed), *(("tied", group) for group in structure.tied)]
    for title, group in groups:
        if group:
            print(f"\n{title}: {printable(describe_rates(structure, group))}")
    if structure.effects:
        baseline = ", ".join(f"{n}={(levels or [0])[0]}" for n, levels in structure.covariates)
        print(f"\nThe rates above are at {printable(baseline)}.\n")
        ratios = np.exp(np.asarray(net.log_hazard_ratios))
        rows = [
            [term_name(name, level), describe_rates(structure, rates), ratio]
            for (name, level, rates), ratio in zip(structure.effects, ratios, strict=True)
        ]
        print_table(["covariate", "rates", "hazard ratio"], rows)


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
