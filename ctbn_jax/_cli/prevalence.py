"""Check a model against a table: the observed and expected share of each state over time.

example:
  ctbn prevalence fitted.yaml visits.csv --observed panel --exact-entry state=dead --plot check.png

If the model is right, `observed` falls between `low` and `high`. Where there is death, the other
shares are among the living.
"""

import argparse

import ctbn_jax as ctbn

from . import arguments as shared
from . import data_flags, intervals
from .output import print_json, print_table, working

_SHARES = ("observed", "expected", "low", "high", "fitted")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    data_flags.add_arguments(parser)
    shared.add_times(parser, required=False)
    add = parser.add_argument
    add("--ask", metavar="VAR", action="append", help="report only this variable; repeatable")
    intervals.add_level(parser, "bands")
    add("--out", metavar="FILE", help="write the table to a CSV or TSV file")
    shared.add_plot(parser, "the shares and their bands")


def run(arguments: argparse.Namespace) -> None:
    shared.check_out(arguments.out, arguments.model, arguments.data)
    times, inputs = shared.read_times(arguments.at) or None, data_flags.read(arguments)
    data_flags.require_effects(arguments, inputs)
    with working("checking"):
        data = ctbn.Dataset(inputs.net, inputs.table, **inputs.meaning)
        frame = ctbn.prevalence(
            inputs.net, arguments.ask, data=data, times=times, level=arguments.level
        )
    if arguments.plot:
        from .. import plot

        plot.save(plot.prevalence(frame), arguments.plot)
    if arguments.out:
        ctbn.save_table({name: frame[name].to_numpy() for name in frame}, arguments.out)
    if arguments.json:
        print_json({"level": frame.attrs["level"], "prevalence": frame.to_dict("records")})
    elif arguments.out:
        print(f"wrote {len(frame):,} rows to {arguments.out}")
    else:
        below, above = frame["observed"] - frame["low"], frame["high"] - frame["observed"]
        shown = frame.round(dict.fromkeys(_SHARES, 4)).astype(object).where(frame.notna(), None)
        shown[""] = ["outside" * is_out for is_out in (below < -1e-6) | (above < -1e-6)]
        print_table(list(shown), shown.to_numpy().tolist())
