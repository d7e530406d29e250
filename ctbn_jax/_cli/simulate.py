"""Draw paths from a model, summarise them, and write them as a table.

The table has a row at time 0, one for each jump and one at the horizon; `ctbn fit` reads it with
--observed complete. If a run with --out is stopped, the same command takes it up where it was.

examples:
  ctbn simulate drug --paths 100000 --horizon 6 --seed 1
  ctbn simulate drug --paths 1000 --horizon 24 --seed 1 --out paths.csv --plot paths.png
"""

import argparse
import contextlib
from typing import Any

import ctbn_jax as ctbn

from .._text import number, printable
from . import arguments as shared
from .output import print_json, print_table, progress

_PATHS_TO_DRAW = 4
_PATHS_FOR_A_CORE = 20_000
_MOST_LINES = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    add = parser.add_argument
    add("--paths", type=_whole, required=True, metavar="N", help="how many paths to draw")
    add("--horizon", type=float, required=True, metavar="T", help="the time at which they end")
    add("--seed", type=_whole, default=0, metavar="S", help="default: 0")
    add("--out", metavar="FILE", help="write the paths to a .csv, .tsv or .parquet file")
    add("--id", default="id", metavar="NAME", help="the name of its column of paths")
    add("--time", default="time", metavar="NAME", help="the name of its column of times")
    shared.add_plot(parser, f"the first {_PATHS_TO_DRAW} paths")
    add = parser.add_argument_group("large runs").add_argument
    add("--first-path", type=_whole, default=0, metavar="I", help="the first index, to split a run")
    add(
        "--devices",
        type=_whole,
        metavar="N",
        help="GPUs or cores (default: all GPUs, or up to 8 cores)",
    )
    add(
        "--max-events", type=_whole, metavar="N", help="let a path reach N events whatever its pace"
    )


def run(arguments: argparse.Namespace) -> None:
    from .runtime import use_devices

    shared.check_out(arguments.out, arguments.model)
    devices = use_devices(arguments.devices, 1 + arguments.paths // _PATHS_FOR_A_CORE)
    net, key = shared.load_model(arguments), shared.read_key(arguments)
    first, limit = arguments.first_path, arguments.max_events or None
    run: dict[str, Any] = {"horizon": arguments.horizon, "first_path": first, "max_events": limit}
    if arguments.plot:
        from .. import plot

        count = min(arguments.paths, _PATHS_TO_DRAW)
        few = ctbn.simulate(net, key, paths=count, **run)
        plot.save(plot.paths(few, time_unit=net.time_unit, first_id=first), arguments.plot)
    with progress("simulating", arguments.paths, " paths") as advance:
        run |= {"paths": arguments.paths, "devices": devices, "progress": advance}
        if arguments.out:
            columns = {"id": arguments.id, "time": arguments.time}
            total = ctbn.simulate_to_file(net, key, arguments.out, **columns, **run)
        else:
            total = ctbn.simulate_statistics(net, key, **run)
    summary = _summary(net, total, arguments)
    print_json(summary) if arguments.json else _print(summary, net.time_unit)


def _whole(text: str) -> int:
    """Also from `1e6`."""
    with contextlib.suppress(ValueError, OverflowError):
        value = int(text) if text.isdecimal() else float(text)
        if value >= 0 and value == int(value):
            return int(value)
    raise argparse.ArgumentTypeError(
        f"must be a whole number that is not negative, not {text[:40]!r}"
    )


def _summary(
    net: "ctbn.Network", total: "ctbn.Statistics", arguments: argparse.Namespace
) -> dict[str, Any]:
    import jax

    total = jax.device_get(total)
    count, variables, events = arguments.paths, {}, 0
    for variable in net.variables.values():
        time = total.time[variable.name].reshape(-1, variable.size).sum(0)
        entries = total.counts[variable.name].reshape(-1, variable.size).sum(0)
        events += int(entries.sum())
        variables[variable.name] = {
            state: {
                "share_of_time": spent / time.sum() if time.any() else None,
                "entries_per_path": made / count,
            }
            for state, spent, made in zip(variable.states, time, entries, strict=True)
        }
    return {
        "paths": count,
        "events": events,
        "horizon": arguments.horizon,
        "seed": arguments.seed,
        "out": arguments.out,
        "states": variables,
    }


def _print(summary: dict[str, Any], unit: str | None) -> None:
    paths, events = summary["paths"], summary["events"]
    until = f"time {number(summary['horizon'])}" + (f" ({printable(unit)})" if unit else "")
    each = f"{events / paths:,.2f} a path"
    print(f"{_counted(paths, 'path')} to {until}: {_counted(events, 'event')}, {each}\n")
    rows = [
        ["" if place else name, state, *(x and float(f"{x:.4g}") for x in figures.values())]
        for name, states in summary["states"].items()
        for place, (state, figures) in enumerate(states.items())
    ]
    print_table(["variable", "state", "share of time", "entries per path"], rows[:_MOST_LINES])
    if rows[_MOST_LINES:]:
        print(f"and {len(rows) - _MOST_LINES:,} more states, which --json lists")
    if summary["out"]:
        print(f"\nwrote {printable(summary['out'])}")


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
