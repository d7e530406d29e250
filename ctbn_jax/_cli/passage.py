"""The wait until a condition first holds: its distribution, its mean, and whether it ever ends.

The wait starts at time 0 or, with observations, at the last of them. If the condition may never
hold, the mean is infinite.

example:
  ctbn passage drug Pain=no --at 0.5,1,2,6 --quantiles 0.5,0.9
"""

import argparse
import math
from typing import Any

import ctbn_jax as ctbn

from .._errors import CTBNError, error_context, index_of
from .._text import number, printable
from . import arguments as shared
from . import method_flags
from .output import marginal_rows, marginals, print_json, print_table, working


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser, hold=True, grows=True)
    parser.add_argument(
        "conditions", metavar="VAR=STATES", nargs="+", help="the condition; several must all hold"
    )
    shared.add_times(parser, required=False)
    parser.add_argument("--quantiles", metavar="LEVELS", help="such as 0.5,0.9")
    parser.add_argument(
        "--arrival",
        metavar="VAR",
        action="append",
        default=[],
        help="also give this variable's state at the moment the wait ends; repeatable",
    )
    shared.add_observations(parser)
    parser.add_argument(
        "--after", type=float, metavar="T", help="start the wait at this time, after any evidence"
    )
    shared.add_plot(parser, "the distribution of the wait")
    parser.add_argument(
        "--method", choices=("exact", "clique-tree"), default="exact", help="default: exact"
    )
    method_flags.add_solve(parser)
    method_flags.add_tree(parser)
    parser.epilog = f"{shared.CONDITIONS}\n\n{parser.epilog}"


def run(arguments: argparse.Namespace) -> None:
    times, target = shared.read_times(arguments.at), shared.all_of(arguments.conditions)
    with error_context("--quantiles"):
        levels = _levels(arguments.quantiles)
    evidence = ctbn.Evidence.parse(*arguments.observe)
    options: dict[str, Any] = {"after": arguments.after, "method": _read_method(arguments)}
    last = max((seen.end or seen.time for seen in evidence.observations), default=0.0)
    start = last if arguments.after is None else arguments.after
    exact = {"method": options["method"]} if arguments.method == "exact" else {}
    with working("solving"):
        marks = [start + wait for wait in (0, *times, math.inf)]
        net, model = shared.load_over_time(arguments, marks, evidence, until=target, **exact)
    with error_context(arguments.model), working("solving"):
        for name in arguments.arrival:
            index_of(name, [*net.variables, *net.derived], "a variable of the model")
        wait = ctbn.passage(model, target, evidence, **options)
        mean = float(wait.mean())
        found: dict[str, Any] = {
            "start": start,
            "times": times,
            "cdf": wait.cdf(times).tolist(),
            "mean": mean,
            "probability": 1.0 if math.isfinite(mean) else float(wait.probability()),
            "approximate": arguments.method != "exact",
            "levels": levels,
            "quantiles": wait.quantile(levels).tolist() if levels else [],
        }
        if arguments.arrival:
            moment = ctbn.arrival(model, target, evidence, variables=arguments.arrival, **options)
            found["arrival"] = marginals(moment, arguments.arrival)
        if arguments.plot:
            from .. import plot

            last = max(times, default=0) or None
            figure = plot.passage(wait, last, title=target, time_unit=net.time_unit)
            plot.save(figure, arguments.plot)
    if arguments.json:
        print_json(found)
    else:
        _print(found, target, net)


def _read_method(arguments: argparse.Namespace) -> Any:
    flags = {
        "exact": method_flags.defaults_of(method_flags.add_solve) | {"arrival": []},
        "clique-tree": method_flags.defaults_of(method_flags.add_tree),
    }
    method_flags.refuse_foreign_flags(arguments, flags)
    return (method_flags.read_exact if arguments.method == "exact" else method_flags.read_tree)(
        arguments
    )


def _levels(text: str | None) -> list[float]:
    levels = [] if text is None else [shared.read_number(part) for part in text.split(",")]
    for level in levels:
        if not 0 <= level <= 1:
            raise CTBNError(f"a level must be from 0 to 1, not {level:g}")
    return levels


def _print(found: dict[str, Any], target: str, net: "ctbn.Network") -> None:
    unit = f" ({net.time_unit})" if net.time_unit else ""
    print(printable(f"the wait{unit} from time {number(found['start'])} until {target}"))
    print(f"mean: {number(found['mean']) if math.isfinite(found['mean']) else 'infinite'}")
    print(f"probability that it ends: {number(found['probability'])}")
    tables = (
        (["wait", "cdf"], list(zip(found["times"], found["cdf"], strict=True))),
        (["level", "quantile"], list(zip(found["levels"], found["quantiles"], strict=True))),
        (["at its end", "state", "probability"], marginal_rows(found.get("arrival", {}))),
    )
    for header, rows in tables:
        if rows:
            print()
            print_table(header, rows)
    if found["approximate"]:
        print("\nThese figures are approximate (clique-tree).")
