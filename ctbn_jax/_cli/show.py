"""A model's variables, their parents and their rates. With --json, the model as a JSON model file.

example:
  ctbn show drug
"""

import argparse
import math
from collections.abc import Sequence
from typing import Any

import ctbn_jax as ctbn

from .._text import number, printable
from . import arguments as shared
from .output import print_json, print_table

_MOST_PARENTS = 24
_LARGEST_LOG = 709  # `math.exp` raises past this


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    shared.add_plot(parser, "the graph")


def run(arguments: argparse.Namespace) -> None:
    from .._jax.memory import format_count

    net = shared.load_model(arguments, keep_effects=True)
    model: dict[str, Any] = ctbn.to_dict(net)
    if arguments.plot:
        from .. import plot

        plot.save(plot.graph(net), arguments.plot)
    if arguments.json:
        print_json(model)
        return
    variables = model["variables"]
    states = format_count(math.prod(variable.size for variable in net.variables.values()))
    unit = f", rates per {net.time_unit}" if net.time_unit else ""
    count = f"{len(variables):,} variable{'s' * (len(variables) > 1)}"
    print(
        printable(f"{net.name or arguments.model}: {count}, {states} joint states{unit}"),
        end="\n\n",
    )
    print_table(
        ["variable", "states", "parents", "initial"],
        [
            [name, ", ".join(v["states"]), _listed(net.parents[name]), _start(v["initial"])]
            for name, v in variables.items()
        ],
    )
    _print_definitions(model)
    for name, variable in variables.items():
        states = variable["states"]
        if "transitions" in variable:
            print(f"\n{printable(name)}", *map(_rule, variable["transitions"]), sep="\n  ")
        for given, matrix in _cases(variable.get("intensities"), "matrix"):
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
    for column, outcome in model.get("outcomes", {}).items():
        _print_outcome(column, outcome)
    _print_annotations(net, model)


def _print_outcome(column: str, outcome: dict[str, Any]) -> None:
    def shifts(own: dict[str, Any]) -> str:
        effects = [*outcome.get("effects", {}).items(), *own.get("effects", {}).items()]
        return ", ".join(f"{number(value)} per {name}" for name, value in effects)

    fixed = " (fixed)" if outcome.get("fixed") else ""
    print(f"\n{printable(column)} measures {printable(outcome['variable'])}{fixed}")
    rows = [
        [state, *map(own.get, ("mean", "sd", "code")), shifts(own) if "mean" in own else ""]
        for state, own in outcome["states"].items()
    ]
    shifted = "mean shifts by" if any(row[-1] for row in rows) else ""
    print_table(["state", "mean", "sd", "code", shifted], rows, "  ")


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_PARENTS:,} more" * (len(names) > _MOST_PARENTS)
    return ", ".join(names[:_MOST_PARENTS]) + more or "-"


def _print_definitions(model: dict[str, Any]) -> None:
    for key, header in (
        ("parameters", ["parameter", "value"]),
        ("derived", ["derived", "condition"]),
    ):
        if key in model:
            print()
            print_table(header, [list(pair) for pair in model[key].items()])
    if "terminal" in model:
        print(f"\nNo variable jumps while {printable(model['terminal'])}")


def _rule(rule: dict[str, Any]) -> str:
    def value(given: Any) -> str:
        return given if isinstance(given, str) else number(given)

    sources = rule["from"] if isinstance(rule["from"], str) else ", ".join(rule["from"])
    parts = [f"{sources} -> {rule['to']} at {value(rule['rate'])}"]
    parts += [f"when {rule['when']}"] if "when" in rule else []
    parts += [f"for each of [{'; '.join(rule['per'])}]"] if "per" in rule else []
    parts += [f"times {value(ratio)} if {text}" for text, ratio in rule.get("ratios", {}).items()]
    return printable(", ".join(parts))


def _print_annotations(net: "ctbn.Network", model: dict[str, Any]) -> None:
    groups = [("fixed", model.get("fixed")), *(("tied", group) for group in model.get("tied", ()))]
    for title, group in groups:
        if group:
            print(f"\n{title}: {printable(_rate_names(group))}")
    covariates = model.get("covariates", {})
    rows = [
        [
            f"{name}={effect['level']}" if "level" in effect else name,
            _rate_names(effect["rates"]),
            math.exp(log) if (log := effect["log_hazard_ratio"]) < _LARGEST_LOG else math.inf,
        ]
        for name, covariate in covariates.items()
        for effect in covariate["effects"]
    ]
    if rows:
        print(f"\nThe rates above are at {shared.describe_covariates(net.references)}.")
        for name, step in net.growing.items():
            steps = f", in steps of at most {step:g}" * (step < math.inf)
            print(f"{printable(name)} grows with time{steps}.")
        if net.change_at:
            print(f"The period changes at {', '.join(map(number, net.change_at))}.")
        print()
        print_table(["covariate", "rates", "hazard ratio"], rows)


def _rate_names(group: list[Any]) -> str:
    return " & ".join(
        rates
        if isinstance(rates, str)
        else f"{rates['variable']}={rates.get('from', '*')}->{rates.get('to', '*')}"
        + (f"|{_setting(rates['given'])}" if "given" in rates else "")
        for rates in group
    )


def _setting(given: dict[str, Any]) -> str:
    return ", ".join(f"{name}={state}" for name, state in given.items())


def _start(initial: Any) -> str:
    if isinstance(initial, str):
        return initial
    return "see below" if isinstance(initial[0], dict) else ", ".join(map(number, initial))


def _cases(table: list[Any] | None, key: str) -> list[tuple[str, Any]]:
    if table is None:
        return []
    if not isinstance(table[0], dict):
        return [("", table)]
    settings = [_setting(case["given"]) for case in table]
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
