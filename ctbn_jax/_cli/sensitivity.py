"""The derivative of one number in every rate, the most important first.

The elasticity is the number's change in percent for one percent of a rate.

examples:
  ctbn sensitivity drug Pain=yes@3 --observe Hungry=no@1       a probability
  ctbn sensitivity drug Pain=yes --long-run                    a long-run probability
  ctbn sensitivity drug Pain=no --passage                      a mean passage time
  ctbn sensitivity drug --reward Pain=yes 1 --horizon 6        an expected reward
  ctbn sensitivity drug Pain=yes@3 --sweep 'Uptake=yes->no' 0.1:1:0.1
  ctbn sensitivity drug Pain=yes@3 --spread 0.2 --draws 500
"""

import argparse
import itertools
import math
from typing import Any

import ctbn_jax as ctbn

from .._errors import CTBNError, error_context, quoted
from .._text import number, printable
from . import arguments as shared
from . import method_flags
from .output import print_json, print_table, working


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    parser.add_argument(
        "conditions",
        metavar="VAR=STATES@T",
        nargs="*",
        help="the condition, with a time unless it is for --long-run or --passage",
    )
    shared.add_observations(parser)
    _add_kinds(parser.add_argument_group("the number"))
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
    output.add_argument("--seed", type=int, default=0, metavar="S", help="for the draws")
    shared.add_plot(parser, "a tornado chart")
    method_flags.add_solve(parser)
    parser.epilog = f"{shared.CONDITIONS}\n\n{parser.epilog}"


def _add_kinds(group: Any) -> None:
    kinds = group.add_mutually_exclusive_group()
    kinds.add_argument("--filter", action="store_true", help="use only the observations up to T")
    kinds.add_argument("--long-run", action="store_true", help="the long-run probability")
    kinds.add_argument("--passage", action="store_true", help="the mean wait for the condition")
    kinds.add_argument(
        "--reward",
        nargs=2,
        metavar=("WHAT", "AMOUNT"),
        action="append",
        help="an amount per unit time in a condition, or per jump; repeatable",
    )
    group.add_argument("--horizon", type=float, metavar="T", help="count rewards up to this time")
    group.add_argument("--discount", type=float, metavar="RATE", help="discount them at this rate")


def run(arguments: argparse.Namespace) -> None:
    if arguments.top < 0:
        raise CTBNError(f"--top must not be negative, but is {arguments.top}")
    if arguments.draws is not None and arguments.spread is None:
        raise CTBNError("--draws needs --spread, the standard deviation of the log of each rate")
    target, net = _read_target(arguments), shared.load_model(arguments)
    with error_context(arguments.model), working("differentiating"):
        extras = _sweep(arguments, net, target) | _intervals(arguments, net, target)
        found = ctbn.sensitivity(net, target, by=arguments.by)
    if arguments.plot:
        from .. import plot

        plot.save(plot.tornado(found, arguments.top or None, by=arguments.by), arguments.plot)
    if not arguments.json:
        _print_rates(found, arguments.top)
        _print_extras(extras)
        return
    keys = ("name", "variable", "given", "from", "to", "rate", "derivative", "elasticity")
    rates = [dict(zip(keys, effect, strict=True)) for effect in found.rates]
    print_json({"target": found.description, "value": found.value, "rates": rates, **extras})


def _read_target(arguments: argparse.Namespace) -> "ctbn.Target":
    evidence = ctbn.Evidence.parse(*arguments.observe) if arguments.observe else None
    method = method_flags.read_exact(arguments)
    if bool(arguments.reward) == bool(arguments.conditions):
        raise CTBNError("give either a condition, such as Pain=yes@3, or --reward")
    if arguments.reward:
        with error_context("--reward"):
            rewards = [(what, shared.read_number(text)) for what, text in arguments.reward]
        horizon, discount = arguments.horizon, arguments.discount
        return ctbn.Target.reward(rewards, horizon, evidence, discount=discount, method=method)
    if arguments.horizon is not None or arguments.discount is not None:
        raise CTBNError("--horizon and --discount go with --reward")
    condition = shared.all_of(arguments.conditions)
    if arguments.long_run:
        return ctbn.Target.long_run(condition, evidence, method=method)
    if arguments.passage:
        return ctbn.Target.mean_passage(condition, evidence, method=method)
    if "@" not in condition:
        raise CTBNError("the condition needs a time, as in Pain=yes@3, or --long-run or --passage")
    with error_context(f"the target {quoted(condition)}"):
        condition, _, when = condition.rpartition("@")
        time = shared.read_time(when)
    return ctbn.Target.probability(
        condition, time, evidence, filtered=arguments.filter, method=method
    )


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
    print(printable(f"{found.description}: {number(found.value)}"), end="\n\n")
    defined = [effect for effect in found.rates if effect.derivative is not None]
    shown = defined[: top or None]
    rows = [[e.name, e.rate, e.derivative, e.elasticity] for e in shown]
    print_table(["rate", "value", "derivative", "elasticity"], rows)
    if len(shown) < len(defined):
        print(f"and {len(defined) - len(shown):,} more; --top 0 lists them all")
    if undefined := found.rates[len(defined) :]:
        print("\nundefined, since opening the rate can make the answer jump:")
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
