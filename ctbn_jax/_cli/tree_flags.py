"""The flags of `--method clique-tree`."""

import argparse

import ctbn_jax as ctbn

from .._errors import error_context


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the clique tree")
    group.add_argument(
        "--marginalize",
        choices=("linear", "subsystem", "occupancy"),
        help="how messages eliminate variables (default: occupancy)",
    )
    group.add_argument(
        "--every",
        type=float,
        metavar="DT",
        help="recalculate the dynamics this often (default: only at observations)",
    )
    group.add_argument(
        "--t-star",
        type=float,
        metavar="T",
        help="when, in each segment, subsystems take their entrance distribution (default: 0)",
    )
    group.add_argument(
        "--horizon",
        type=float,
        metavar="T",
        help="the end of the last segment (default: the latest time or observation)",
    )
    group.add_argument(
        "--together",
        metavar="VAR",
        nargs="+",
        action="append",
        help="keep these variables in one clique; repeatable",
    )
    group.add_argument(
        "--max-states",
        type=int,
        metavar="N",
        help="merge neighbouring cliques, up to this many states each (default: merge none)",
    )
    group.add_argument(
        "--no-check",
        action="store_true",
        help="skip the comparison with larger cliques, which warns if the answer is far off",
    )


def read_method(arguments: argparse.Namespace) -> "ctbn.CliqueTree":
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
