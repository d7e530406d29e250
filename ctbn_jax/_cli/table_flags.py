"""The flags of every command that reads a table of data."""

import argparse
from collections.abc import Sequence

import ctbn_jax as ctbn

from .output import working

_OPTIONS = ("id", "time", "layout", "time_unit", "date_order", "decimal", "separator", "sheet")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data", metavar="DATA", help="a table or an event log: CSV, TSV, xlsx or Parquet"
    )
    add_options(parser)


def add_options(parser: argparse.ArgumentParser) -> None:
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
        choices=("wide", "events", "pyagrum"),
        help="a column per variable, or a row per change (default: by the header)",
    )
    add("--time-unit", metavar="UNIT", help="the unit of the times, if it is not the model's")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="for dates such as 01/02/2024")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or , for numbers such as 1,250")
    add("--separator", metavar="CHAR", help="between cells (default: by the header)")
    add("--sheet", metavar="NAME", help="of a workbook (default: the one that holds a table)")


def read(
    arguments: argparse.Namespace, net: "ctbn.Network | None", covariates: Sequence[str] = ()
) -> "ctbn.Table":
    with working(f"reading {arguments.data}"):
        return ctbn.read_table(
            arguments.data,
            net,
            covariates=covariates,
            variables=arguments.variables
            and [name.strip() for names in arguments.variables for name in names.split(",")],
            observed=getattr(arguments, "observed", None),
            **{option: getattr(arguments, option) for option in _OPTIONS},
        )
