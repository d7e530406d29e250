"""Draw paths from a model, summarise them, and write them as a table.

With --at, the summary is each state's probability at those times, with its standard error.
The table has a row at time 0, one for each jump and one at the horizon; `ctbn fit` reads it with
--observed complete. If a run with --out is stopped, the same command takes it up where it was.

examples:
  ctbn simulate drug --paths 100000 --horizon 6 --seed 1
  ctbn simulate drug --paths 1000 --horizon 24 --seed 1 --out paths.csv --plot paths.png
  ctbn simulate drug --paths 100000 --at 0:6:0.5 --variables Pain --hold Eating=no
"""

import argparse
import math
from typing import Any

import ctbn_jax as ctbn

from .._errors import CTBNError, warn_caller
from .._text import counted, number, printable
from . import arguments as shared
from .output import columns, figure, print_json, print_marginals, print_table, progress

_PATHS_TO_DRAW = 4
_MOST_LINES = 60
_MOST_PANELS = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser, hold=True, grows=True)
    add = parser.add_argument
    add("--paths", type=shared.whole, required=True, metavar="N", help="how many paths to draw")
    add("--horizon", type=float, metavar="T", help="when they end (default: the last of --at)")
    shared.add_times(parser, required=False)
    add("--variables", metavar="VAR", nargs="+", help="with --at: those to report (default: all)")
    add("--seed", type=shared.whole, default=0, metavar="S", help="default: 0")
    add("--out", metavar="FILE", help="write the paths to a .csv, .tsv or .parquet file")
    add("--id", default="id", metavar="NAME", help="the name of its column of paths")
    add("--time", default="time", metavar="NAME", help="the name of its column of times")
    shared.add_plot(parser, f"the first {_PATHS_TO_DRAW} paths, or with --at the probabilities,")
    add = parser.add_argument_group("large runs").add_argument
    add(
        "--first-path",
        type=shared.whole,
        default=0,
        metavar="I",
        help="the first index, to split a run",
    )
    add(
        "--devices",
        type=shared.whole,
        metavar="N",
        help="GPUs or cores (default: all GPUs, or up to 8 cores)",
    )
    add(
        "--max-events",
        type=shared.whole,
        metavar="N",
        help="let a path reach N events whatever its pace",
    )


def run(arguments: argparse.Namespace) -> None:
    from .runtime import devices_for_paths

    shared.check_out(arguments.out, arguments.model)
    devices = devices_for_paths(arguments.devices, arguments.paths)
    first, limit = arguments.first_path, arguments.max_events or None
    (times, horizon), key = _read_times(arguments), shared.read_key(arguments)
    net, model = shared.load_over_time(arguments, [*times, horizon])
    run: dict[str, Any] = {"first_path": first, "max_events": limit}
    if arguments.plot and not times:
        from .. import plot

        count = min(arguments.paths, _PATHS_TO_DRAW)
        few = ctbn.simulate(model, key, horizon=horizon, paths=count, **run)
        plot.save(plot.paths(few, time_unit=net.time_unit, first_id=first), arguments.plot)
    summary = {
        "paths": arguments.paths,
        "horizon": horizon,
        "seed": arguments.seed,
        "out": arguments.out,
    }
    passes, answer = 1 + bool(times and arguments.out), None
    with progress("simulating", passes * arguments.paths, " paths") as advance:
        run |= {"paths": arguments.paths, "devices": devices, "progress": advance}
        if times:
            answer = ctbn.simulate_marginals(
                model, key, times, variables=arguments.variables, **run
            )
        if arguments.out:
            run |= {"id": arguments.id, "time": arguments.time}
            total = ctbn.simulate_to_file(model, key, arguments.out, horizon=horizon, **run)
            summary |= _summary(net, total, arguments.paths)
        elif not times:
            total = ctbn.simulate_statistics(model, key, horizon=horizon, **run)
            summary |= _summary(net, total, arguments.paths)
    if answer is not None:
        names = [variable.name for variable in answer.variables]
        summary |= {"times": times, "marginals": columns(answer, answer, names)}
        summary["stderr"] = columns(answer, answer.stderr, names)
        if arguments.plot:
            _draw(answer, names, net.time_unit, arguments.plot)
    if arguments.json:
        print_json(summary)
        return
    _print_marginals(summary) if times else _print(summary, net.time_unit)
    if arguments.out:
        print(f"\nwrote {printable(arguments.out)}")


def _read_times(arguments: argparse.Namespace) -> tuple[list[float], float]:
    times, horizon = shared.read_times(arguments.at), arguments.horizon
    if not times and horizon is None:
        raise CTBNError("give --horizon, the time at which the paths end, or --at")
    if horizon == math.inf:
        raise CTBNError("the horizon must be finite and not negative, but is inf")
    if arguments.variables and not times:
        raise CTBNError("--variables goes with --at")
    if times and horizon is not None and not max(times) <= horizon:
        raise CTBNError(f"--at: the time {max(times):g} is past the horizon, {horizon:g}")
    return times, max(times) if horizon is None else horizon


def _draw(answer: "ctbn.Answer", names: list[str], unit: str | None, file: str) -> None:
    from .. import plot

    if names[_MOST_PANELS:]:
        warn_caller(f"{file} shows the first {_MOST_PANELS} variables; choose with --variables")
    plot.save(plot.marginals(answer, names[:_MOST_PANELS], time_unit=unit), file)


def _print_marginals(summary: dict[str, Any]) -> None:
    times, marginals, errors = summary["times"], summary["marginals"], summary["stderr"]
    if sum(map(len, marginals.values())) <= len(times):
        print_marginals(times, marginals, errors)
    else:  # the longer side runs down the page
        rows = [
            [f"{name}={state}", *map(figure, own, errors[name][state])]
            for name, states in marginals.items()
            for state, own in states.items()
        ]
        print_table(["state", *(f"time {number(time)}" for time in times)], rows)
    print(f"\n± is one standard error, from {counted(summary['paths'], 'paths')}.")


def _summary(net: "ctbn.Network", total: "ctbn.Statistics", count: int) -> dict[str, Any]:
    import jax

    total = jax.device_get(total)
    variables, events = {}, 0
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
    return {"events": events, "states": variables}


def _print(summary: dict[str, Any], unit: str | None) -> None:
    paths, events = summary["paths"], summary["events"]
    until = f"time {number(summary['horizon'])}" + (f" ({printable(unit)})" if unit else "")
    each = f"{events / paths:,.2f} a path"
    print(f"{counted(paths, 'paths')} to {until}: {counted(events, 'events')}, {each}\n")
    rows = [
        ["" if place else name, state, *(x and float(f"{x:.4g}") for x in figures.values())]
        for name, states in summary["states"].items()
        for place, (state, figures) in enumerate(states.items())
    ]
    print_table(["variable", "state", "share of time", "entries per path"], rows[:_MOST_LINES])
    if rows[_MOST_LINES:]:
        print(f"and {len(rows) - _MOST_LINES:,} more states, which --json lists")
