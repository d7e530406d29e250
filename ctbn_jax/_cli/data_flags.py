"""The flags that `score`, `fit` and `predict` share: a model, a table, and what its rows mean."""

import argparse
from typing import Any, NamedTuple

import ctbn_jax as ctbn

from . import arguments as shared
from . import table_flags


class Inputs(NamedTuple):
    net: "ctbn.Network"
    table: "ctbn.Table"
    meaning: dict[str, Any]
    """The keywords that say what the rows mean."""
    covariates: list[str]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser, covariate_values=False)
    table_flags.add_arguments(parser)
    add = parser.add_argument_group("what the rows mean").add_argument
    add(
        "--observed",
        choices=("panel", "complete"),
        required=True,
        help="panel: rows are snapshots; complete: each row holds until the next",
    )
    add(
        "--exact-entry",
        metavar="VAR=STATE",
        action="append",
        default=[],
        help="this absorbing state was entered at its panel row's time; repeatable",
    )
    add(
        "--covariate",
        metavar="COLUMN",
        action="append",
        default=[],
        help="a column that acts on the rates; repeatable. A fitted model's own need no flag",
    )


def read(arguments: argparse.Namespace, more_covariates: tuple[str, ...] = ()) -> Inputs:
    net = shared.load_model(arguments)
    covariates = list(dict.fromkeys([*arguments.covariate, *more_covariates]))
    table = table_flags.read(arguments, net, list(dict.fromkeys([*net.covariates, *covariates])))
    meaning = {"observed": arguments.observed, "exact_entry": arguments.exact_entry}
    return Inputs(net, table, meaning, covariates)
