"""The flags that `score`, `fit` and `predict` share: a model, a table, and what its rows mean."""

import argparse
from typing import TYPE_CHECKING, Any, NamedTuple

from . import arguments as shared
from . import table_flags

if TYPE_CHECKING:
    from .._data.table import Table
    from .._model.network import Network


class Inputs(NamedTuple):
    net: "Network"
    table: "Table"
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


def with_null_effects(inputs: Inputs) -> "Network":
    """The network that a fit would start from, so that the covariates' columns are checked."""
    from .._learning.likelihood.design import find_levels
    from .._model.ties import with_effects

    new = [name for name in inputs.covariates if name not in inputs.net.covariates]
    return with_effects(inputs.net, dict.fromkeys(new), find_levels(inputs.table, new, {}))
