"""The derivative of one number in every rate and parameter, the most important first.

The elasticity is the number's change in percent for one percent of a rate.

examples:
  ctbn sensitivity drug Pain=yes@3 --observe Hungry=no@1       a probability
  ctbn sensitivity drug Pain=yes --long-run                    a long-run probability
  ctbn sensitivity drug Pain=no --passage                      a mean passage time
  ctbn sensitivity drug --reward Pain=yes 1 --horizon 6        an expected reward
  ctbn sensitivity drug Pain=yes@3 --sweep 'Uptake=yes->no' 0.1:1:0.1
  ctbn sensitivity drug Pain=yes@3 --spread 0.2 --draws 500
  ctbn sensitivity repairable Failed=yes@1e5 --method simulation --samples 20000
"""

import argparse
import itertools
import math
from collections.abc import Sequence
from typing import Any

import ctbn_jax as ctbn

from .._errors import CTBNError, error_context
from .._text import printable
from . import arguments as shared
from . import target_flags
from .output import figure, print_json, print_table, working_on

_KEYS = {
    "rates": ("name", "variable", "given", "from", "to", "rate"),
    "parameters": ("name", "value"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    target_flags.add_arguments(parser)
    output = parser.add_argument_group("what to report")
    output.add_argument(
        "--by", choices=("elasticity", "derivative"), default="elasticity", help="the order"
    )
    output.add_argument(
        "--top", type=int, default=15, metavar="N", help="rates to list or draw; 0 is all"
    )
    output.add_argument(
        "--sweep",
        nargs=2,
        metavar=("RATE", "VALUES"),
        action="append",
        default=[],
        help="also give the number at these values of a rate; repeat it for a grid",
    )
    output.add_argument(
        "--spread",
        type=float,
        metavar="SD",
        help="also give a 95%% interval, if the log of each rate has this standard deviation",
    )
    output.add_argument("--draws", type=int, metavar="N", help="also find it from N draws")
    output.add_argument("--seed", type=int, default=0, metavar="S", help="for draws and paths")
    shared.add_plot(parser, "a tornado chart")


def run(arguments: argparse.Namespace) -> None:
    if arguments.draws is not None and arguments.spread is None:
        raise CTBNError("--draws needs --spread, the standard deviation of the log of each rate")
    options = target_flags.read_method(arguments)
    target, net = target_flags.read_target(arguments), shared.load_model(arguments)
    if options and (arguments.sweep or arguments.spread is not None):
        raise CTBNError("--sweep and --spread belong to --method exact, not simulation")
    with (
        error_context(arguments.model),
        working_on("differentiating", options.get("samples")) as advance,
    ):
        extras = _sweep(arguments, net, target) | _intervals(arguments, net, target)
        found = ctbn.sensitivity(net, target, by=arguments.by, progress=advance, **options)
    if arguments.plot:
        from .. import plot

        plot.save(plot.tornado(found, arguments.top or None, by=arguments.by), arguments.plot)
    if not arguments.json:
        _print_rates(found, arguments.top)
        _print_extras(extras)
        return
    document: dict[str, Any] = {"target": found.description, "value": found.value}
    for kind, keys in _KEYS.items():
        keys = (*keys, "derivative", "elasticity")
        document[kind] = [dict(zip(keys, effect, strict=True)) for effect in getattr(found, kind)]
        for row, error in zip(document[kind], getattr(found.stderr, kind, ()), strict=False):
            row |= {"stderr": error.derivative, "elasticity_stderr": error.elasticity}
    print_json(document | ({"stderr": found.stderr.value} if found.stderr else {}) | extras)


def _sweep(
    arguments: argparse.Namespace, net: "ctbn.Network", target: "ctbn.Target"
) -> dict[str, Any]:
    if not arguments.sweep:
        return {}
    names = [name for name, _ in arguments.sweep]
    axes = [shared.read_times([text], "--sweep", "rate") for _, text in arguments.sweep]
    values = ctbn.sweep(net, target, list(zip(names, axes, strict=True)))
    return {"sweep": {"rates": names, "settings": axes, "values": values}}


def _intervals(
    arguments: argparse.Namespace, net: "ctbn.Network", target: "ctbn.Target"
) -> dict[str, Any]:
    if arguments.spread is None:
        return {}
    key, found = shared.read_key(arguments), {}
    if arguments.draws is not None:
        found["sampled"] = ctbn.uncertainty(
            net, target, arguments.spread, draws=arguments.draws, key=key
        )
    found = {"delta": ctbn.uncertainty(net, target, arguments.spread), **found}
    ends = {way: {"low": f.low, "high": f.high, "stderr": f.stderr} for way, f in found.items()}
    return {"intervals": ends}


def _print_rates(found: "ctbn.Sensitivity", top: int) -> None:
    if math.isinf(found.value):
        print(printable(f"{found.description}: infinite, so it has no derivatives"))
        return
    print(
        printable(
            f"{found.description}: {figure(found.value, found.stderr and found.stderr.value)}"
        )
    )
    for kind in ("parameters", "rates"):
        if effects := getattr(found, kind):
            _print_effects(kind[:-1], effects, getattr(found.stderr, kind, None), top)
    if found.stderr:
        print("\n± is one standard error.")


def _print_effects(
    kind: str, effects: Sequence[Any], errors: Sequence[Any] | None, top: int
) -> None:
    defined = [effect for effect in effects if effect.derivative is not None]
    rows = [[effect.name, *effect[-3:]] for effect in defined[: top or None]]
    for row, error in zip(rows, errors or (), strict=False):
        row[2:] = [
            own if own is None else figure(own, e)
            for own, e in zip(row[2:], error[-2:], strict=True)
        ]
    print()
    print_table([kind, "value", "derivative", "elasticity"], rows)
    if len(rows) < len(defined):
        print(f"and {len(defined) - len(rows):,} more; --top 0 lists them all")
    if (undefined := effects[len(defined) :]) and errors:
        print(f"{len(undefined):,} more are zero, so that no path shows their effect")
    elif undefined:
        print(
            f"\nundefined, since opening the {kind} can make the answer jump, "
            "or reach more states than fit:"
        )
        for effect in undefined:
            print(f"  {printable(effect.name)}")


def _print_extras(extras: dict[str, Any]) -> None:
    if swept := extras.get("sweep"):
        rows = zip(
            itertools.product(*swept["settings"]), swept["values"].ravel().tolist(), strict=True
        )
        print()
        print_table([*swept["rates"], "answer"], [[*setting, value] for setting, value in rows])
    if intervals := extras.get("intervals"):
        print()
        rows = [[way, *ends.values()] for way, ends in intervals.items()]
        print_table(["95% interval", "low", "high", "stderr"], rows)
