"""The flags of each method of inference."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import ctbn_jax as ctbn

from .._errors import CTBNError, error_context


def add_exact(
    parser: argparse.ArgumentParser,
    title: str = "exact inference",
    *,
    engine: str = "default: auto, the cheapest",
    tolerance: str = "matrix-free relative error (default: 1e-10)",
    steps: str = "matrix-free step limit (default: 2000000)",
) -> None:
    """The flags that `read_exact` reads. The keywords are their help."""
    add = parser.add_argument_group(title).add_argument
    add("--engine", choices=("auto", "dense", "matrix-free", "implicit"), help=engine)
    add("--tolerance", type=float, metavar="E", help=tolerance)
    add("--max-steps", type=int, metavar="N", help=steps)


def read_exact(arguments: argparse.Namespace) -> "ctbn.Exact":
    return ctbn.Exact(
        arguments.engine or "auto", tolerance=arguments.tolerance, max_steps=arguments.max_steps
    )


def add_solve(parser: argparse.ArgumentParser) -> None:
    """The flags of exact inference, with the defaults of a solve in their help."""
    add_exact(
        parser,
        "engine",
        engine="default: auto, by size",
        tolerance="the relative error that the matrix-free engine must prove "
        "(default: 1e-7 in a solve)",
        steps="its step limit (default: 20000 in a solve)",
    )


def add_tree(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the clique tree").add_argument
    add(
        "--marginalize",
        choices=("linear", "subsystem", "occupancy"),
        help="how messages eliminate variables (default: occupancy)",
    )
    add(
        "--every",
        type=float,
        metavar="DT",
        help="recalculate the dynamics this often (default: only at observations)",
    )
    add(
        "--t-star",
        type=float,
        metavar="T",
        help="when, in each segment, subsystems take their entrance distribution (default: 0)",
    )
    add(
        "--horizon",
        type=float,
        metavar="T",
        help="the end of the last segment (default: the latest time or observation)",
    )
    add(
        "--together",
        metavar="VAR",
        nargs="+",
        action="append",
        help="keep these variables in one clique; repeatable",
    )
    add(
        "--max-states",
        type=int,
        metavar="N",
        help="merge neighbouring cliques, up to this many states each (default: merge none)",
    )
    add(
        "--no-check",
        action="store_true",
        help="skip the comparison with larger cliques, which warns if the answer is far off",
    )


def read_tree(arguments: argparse.Namespace) -> "ctbn.CliqueTree":
    with error_context("--method clique-tree"):
        return ctbn.CliqueTree(
            arguments.marginalize or "occupancy",
            every=arguments.every,
            t_star=arguments.t_star,
            horizon=arguments.horizon,
            together=arguments.together or (),
            max_states=arguments.max_states,
            check=not arguments.no_check,
        )


def add_mean_field(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("mean field, which also takes --tolerance").add_argument
    add("--steps", type=int, metavar="N", help="steps in time (default: by rates and evidence)")
    add("--max-iterations", type=int, metavar="N", help="default: 500")


def read_mean_field(arguments: argparse.Namespace) -> "ctbn.MeanField":
    with error_context("--method mean-field"):
        return ctbn.MeanField(**_given(arguments, "steps", "tolerance", "max_iterations"))


def _given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    values = {name: getattr(arguments, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def add_sampling(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("sampling").add_argument
    add("--samples", type=int, metavar="N", help="particles (default: 10000) or sweeps (20000)")
    add("--seed", type=int, metavar="S", help="default: 0")
    add("--precision", type=float, metavar="E", help="sample until no standard error is above this")
    add("--max-samples", type=int, metavar="N", help="where to give up on the precision")
    add("--devices", type=int, metavar="N", help="GPUs or cores (default: 1)")


def add_importance(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("importance sampling").add_argument
    add("--groups", type=int, metavar="N", help="independent particle filters (default: 32)")
    add(
        "--lookahead",
        type=int,
        metavar="N",
        help="joint states of the ancestors that an observation steers (default: 64)",
    )


def add_gibbs(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("Gibbs sampling").add_argument
    add("--chains", type=int, metavar="N", help="default: 32")
    add("--warmup", type=int, metavar="N", help="sweeps that each chain discards (default: 100)")
    add(
        "--block",
        metavar="VAR",
        nargs="+",
        action="append",
        help="redraw these variables together; repeatable",
    )


def read_sampler(arguments: argparse.Namespace) -> "ctbn.Gibbs | ctbn.Importance":
    from .runtime import use_devices

    given = functools.partial(_given, arguments)
    if arguments.max_samples is not None and arguments.precision is None:
        raise CTBNError("--max-samples limits a run to a precision, so it needs --precision")
    common = given("samples", "precision", "max_samples")
    if arguments.devices is not None:
        common["devices"] = use_devices(arguments.devices)
    with error_context(f"--method {arguments.method}"):
        if arguments.method == "gibbs":
            return ctbn.Gibbs(**common, **given("chains", "warmup"), blocks=arguments.block or ())
        return ctbn.Importance(**common, **given("groups", "lookahead", "max_steps"))


def refuse_foreign_flags(arguments: argparse.Namespace, flags: dict[str, dict[str, Any]]) -> None:
    """`flags` has the `defaults_of` each method's flags."""
    for flag, default in (item for own in flags.values() for item in own.items()):
        if flag not in flags[arguments.method] and getattr(arguments, flag) != default:
            owners = " or ".join(name for name, own in flags.items() if flag in own)
            raise CTBNError(
                f"--{flag.replace('_', '-')} belongs to --method {owners}, not {arguments.method}"
            )


def defaults_of(*adders: Callable[[argparse.ArgumentParser], None]) -> dict[str, Any]:
    parser = argparse.ArgumentParser()
    for add in adders:
        add(parser)
    return vars(parser.parse_args([]))
