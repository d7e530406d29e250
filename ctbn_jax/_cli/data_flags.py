"""The flags that read a table, and those that say what its rows mean to a model."""

import argparse
import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import ctbn_jax as ctbn

from .._errors import CTBNError, error_context, quoted, warn_caller
from .._text import printable
from . import arguments as shared
from .output import working

_OPTIONS = ("id", "time", "layout", "time_unit", "date_order", "decimal", "separator", "sheet")
_OPTIONS += ("same_time", "end", "stop", "event", "censored", "blank_covariates")
_COLUMNS = ("weight", "true_state", "row_kind")
TABLE_ENDINGS = (".csv", ".tsv", ".xlsx", ".parquet", ".csv.gz")


def add_table(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data", metavar="DATA", help="a table or an event log: CSV, TSV, xlsx or Parquet"
    )
    add_table_options(parser)


def add_table_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the table").add_argument
    add("--id", metavar="COLUMN", default="id", help="the subjects' column (default: id)")
    add("--time", metavar="COLUMN", default="time", help="the times' column (default: time)")
    add(
        "--variables",
        metavar="NAMES",
        action="append",
        help="read only these variables, with commas between them",
    )
    add(
        "--layout",
        choices=("wide", "events", "pyagrum", "stays"),
        help="a column per variable, a row per change, or a row per stay (default: by the header)",
    )
    add("--time-unit", metavar="UNIT", help="the unit of the times, if it is not the model's")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="for dates such as 01/02/2024")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or , for numbers such as 1,250")
    add("--separator", metavar="CHAR", help="between cells (default: by the header)")
    add("--sheet", metavar="NAME", help="of a workbook (default: the one that holds a table)")
    add(
        "--same-time",
        choices=("first", "last"),
        help="of a subject's rows that share a time and disagree, the one to keep",
    )
    add("--end", metavar="VALUE", help="a time, a date or a column: paths were watched until then")
    add("--stop", metavar="COLUMN", help="for stays: their stops, with --time for their starts")
    add("--event", metavar="COLUMN", help="for stays: the state entered at the stop")
    add("--censored", metavar="VALUE", help="for stays: the event that means no jump")
    add("--blank-covariates", choices=("drop",), help="leave out the subjects that have one")


def read_table(
    arguments: argparse.Namespace, net: "ctbn.Network | None", covariates: Sequence[str] = ()
) -> "ctbn.Table":
    if (net is not None and net.change_at) or getattr(arguments, "change_at", None):
        covariates = [name for name in covariates if name != "period"]  # it goes by the times
    with working(f"reading {arguments.data}"):
        return ctbn.read_table(
            arguments.data,
            net,
            covariates=covariates,
            variables=_variables(arguments),
            observed=getattr(arguments, "observed", None),
            **{option: getattr(arguments, option) for option in _OPTIONS},
        )


def _variables(arguments: argparse.Namespace) -> list[str] | None:
    listed = arguments.variables
    return listed and [name.strip() for names in listed for name in names.split(",")]


def keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """For a function that reads the table itself, since it chooses the variables."""
    names = ("observed", "exact_entry", *_COLUMNS, *_OPTIONS)
    lists = {"variables": _variables(arguments), "covariates": arguments.covariate}
    return {name: getattr(arguments, name) for name in names} | lists


class Inputs(NamedTuple):
    net: "ctbn.Network"
    table: "ctbn.Table"
    meaning: dict[str, Any]
    """The keywords that say what the rows mean."""
    covariates: list[str]
    fit: "ctbn.Fit | None"
    """The one that the model's file holds, unless it has been edited."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser, covariate_values=False, grows=True)
    add_table(parser)
    add = add_meaning(parser)
    add(
        "--change-at",
        metavar="TIMES",
        action="append",
        help="the rates change at these times, by the covariate 'period'",
    )


def add_meaning(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    """It returns what adds a flag to the same group."""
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
    add("--weight", metavar="COLUMN", help="how many times each subject counts")
    add("--true-state", metavar="COLUMN", help="1 on the rows that are never misclassified")
    add(
        "--row-kind",
        metavar="COLUMN",
        help="what each panel row says of the gap that it closes: panel, complete or entry",
    )
    return add


def columns(arguments: argparse.Namespace) -> list[str]:
    """Those that say what each row means."""
    return [column for name in _COLUMNS if (column := getattr(arguments, name)) is not None]


def covariate_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `fit` for shared effects, growth and references."""
    effects: dict[str, list[str]] = {}
    for name, rates in arguments.shared_effect:
        effects.setdefault(name, []).append(rates)
    reference = {}
    with error_context("--reference"):
        for text in arguments.reference:
            name, _, value = text.rpartition("=")
            if not name or name in reference:
                raise CTBNError(f"expected COLUMN=VALUE, once for a column, not {quoted(text)}")
            reference[name] = shared.read_number(value)
    growth = {"grows": arguments.grows, "growth_step": arguments.growth_step}
    return {"shared_effects": effects, "reference": reference, **growth}


def read(arguments: argparse.Namespace, more_covariates: tuple[str, ...] | None = None) -> Inputs:
    """A fit gives `more_covariates`, and sees to those that grow, since it may add them."""
    if arguments.model.lower().endswith(TABLE_ENDINGS):
        raise CTBNError(
            f"{arguments.model} is a table, and the model comes first; `ctbn draft` writes one"
        )
    net = shared.load_model(arguments)
    if more_covariates is None:
        net, more_covariates = shared.with_growth(net, arguments), ()
    covariates = list(dict.fromkeys([*arguments.covariate, *more_covariates]))
    meaning = {name: getattr(arguments, name) for name in ("observed", "exact_entry", *_COLUMNS)}
    meaning["change_at"] = shared.read_times(arguments.change_at, "--change-at")
    shared_effects = [name for name, _ in getattr(arguments, "shared_effect", ())]
    wanted = [*net.covariates, *covariates, *shared_effects, *arguments.grows, *columns(arguments)]
    table = read_table(arguments, net, list(dict.fromkeys(wanted)))
    fit = None
    if shared.is_saved_fit(arguments.model):
        with contextlib.suppress(CTBNError):  # an edited fit is only a model
            fit = ctbn.load_fit(arguments.model)
            _warn_of_other_meaning(arguments, fit.meaning)
    return Inputs(net, table, meaning, covariates, fit)


def require_effects(arguments: argparse.Namespace, inputs: Inputs) -> None:
    for name in set(inputs.covariates) - set(inputs.net.covariates):
        raise CTBNError(f"{arguments.model} holds no effects of {name!r}; fit them first")


def _warn_of_other_meaning(arguments: argparse.Namespace, fitted: dict[str, str]) -> None:
    """A saved fit keeps its covariates, so it is easy to think that it keeps these flags too."""
    lacking = []
    if fitted.get("observed") == arguments.observed:
        if "exact_entry" in fitted and not (arguments.exact_entry or arguments.row_kind):
            lacking.append(f"--exact-entry {printable(fitted['exact_entry'])}")
        # The subjects of a forecast are often new, and have no such columns.
        names = () if "ahead" in arguments else (*_COLUMNS, "initial")
        lacking += [
            f"--{name.replace('_', '-')}"
            for name in names
            if name in fitted and not getattr(arguments, name, True)
        ]
    elif "observed" in fitted:
        lacking.append(f"--observed {printable(fitted['observed'])}")
    if lacking:
        warn_caller(
            f"{arguments.model} was fitted with {' and '.join(lacking)}, which this command lacks, "
            "so the rows mean something else here"
        )
