"""The flags that name one number of a model, and say how to find it."""

import argparse
from typing import Any

import ctbn_jax as ctbn

from .._errors import CTBNError, error_context, quoted
from . import arguments as shared
from . import method_flags

_SAMPLES = 100_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser, hold=True)
    parser.add_argument(
        "conditions",
        metavar="VAR=STATES@T",
        nargs="*",
        help="the condition, with a time unless it is for --long-run or --passage",
    )
    shared.add_observations(parser)
    _add_kinds(parser.add_argument_group("the number"))
    add = parser.add_argument_group("how to find it").add_argument
    add(
        "--method",
        choices=("exact", "simulation"),
        default="exact",
        help="simulation takes a probability at a time, in a network of any size",
    )
    add("--samples", type=shared.whole, metavar="N", help=f"paths (default: {_SAMPLES})")
    add("--devices", type=shared.whole, metavar="N", help="for the paths: GPUs or cores")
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


def read_target(arguments: argparse.Namespace) -> "ctbn.Target":
    if arguments.top < 0:
        raise CTBNError(f"--top must not be negative, but is {arguments.top}")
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
    *others, last = arguments.conditions
    if "@" not in last:
        raise CTBNError("the condition needs a time, as in Pain=yes@3, or --long-run or --passage")
    with error_context(f"the target {quoted(condition)}"):
        last, _, when = last.rpartition("@")
        condition, time = shared.all_of([*others, last]), shared.read_time(when)
    return ctbn.Target.probability(
        condition, time, evidence, filtered=arguments.filter, method=method
    )


def read_method(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords for simulation, or none. It may set up devices, so it must come first."""
    from .runtime import devices_for_paths

    exact = method_flags.defaults_of(method_flags.add_solve)
    method_flags.refuse_foreign_flags(
        arguments, {"exact": exact, "simulation": {"samples": None, "devices": None}}
    )
    if arguments.method == "exact":
        return {}
    samples = _SAMPLES if arguments.samples is None else arguments.samples
    devices = devices_for_paths(arguments.devices, samples)
    return {"samples": samples, "devices": devices, "key": shared.read_key(arguments)}
