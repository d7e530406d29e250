"""The flags of `--method importance` and `--method gibbs`."""

import argparse
from typing import Any

import ctbn_jax as ctbn

from .._errors import CTBNError, error_context


def add_common(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("sampling")
    group.add_argument(
        "--samples", type=int, metavar="N", help="particles (default: 10000) or sweeps (20000)"
    )
    group.add_argument("--seed", type=int, metavar="S", help="default: 0")
    group.add_argument(
        "--precision", type=float, metavar="E", help="sample until no standard error is above this"
    )
    group.add_argument(
        "--max-samples", type=int, metavar="N", help="where to give up on the precision"
    )
    group.add_argument("--devices", type=int, metavar="N", help="GPUs or cores (default: 1)")


def add_importance(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("importance sampling")
    group.add_argument(
        "--groups", type=int, metavar="N", help="independent particle filters (default: 32)"
    )
    group.add_argument(
        "--lookahead",
        type=int,
        metavar="N",
        help="joint states of the ancestors that an observation steers (default: 64)",
    )


def add_gibbs(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("Gibbs sampling")
    group.add_argument("--chains", type=int, metavar="N", help="default: 32")
    group.add_argument(
        "--warmup", type=int, metavar="N", help="sweeps that each chain discards (default: 100)"
    )
    group.add_argument(
        "--block",
        metavar="VAR",
        nargs="+",
        action="append",
        help="redraw these variables together; repeatable",
    )


def read_method(arguments: argparse.Namespace) -> "ctbn.Gibbs | ctbn.Importance":
    from .runtime import use_devices

    def given(*names: str) -> dict[str, Any]:
        values = {name: getattr(arguments, name, None) for name in names}
        return {name: value for name, value in values.items() if value is not None}

    if arguments.max_samples is not None and arguments.precision is None:
        raise CTBNError("--max-samples limits a run to a precision, so it needs --precision")
    common = given("samples", "precision", "max_samples")
    if arguments.devices is not None:
        common["devices"] = use_devices(arguments.devices)
    with error_context(f"--method {arguments.method}"):
        if arguments.method == "gibbs":
            return ctbn.Gibbs(**common, **given("chains", "warmup"), blocks=arguments.block or ())
        return ctbn.Importance(**common, **given("groups", "lookahead", "max_steps"))
