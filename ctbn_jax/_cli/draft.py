"""Draft a model from a table: variables, states, jumps, a terminal condition and crude rates.

It prints each variable's table of transitions between visits. Unless --variables lists them, the
variables are the columns that hold states which change, and a warning names the others.

example:
  ctbn draft visits.csv --observed panel --exact-entry death=dead --out model.yaml
  ctbn fit model.yaml visits.csv --observed panel --exact-entry death=dead
"""

import argparse

import ctbn_jax as ctbn

from . import arguments as shared
from . import data_flags
from .output import print_json, working


def add_arguments(parser: argparse.ArgumentParser) -> None:
    data_flags.add_table(parser)
    data_flags.add_meaning(parser)
    parser.add_argument("--out", metavar="FILE", help="save the model, as YAML or JSON")
    parser.add_argument(
        "--all-jumps",
        action="store_true",
        help="in a panel, make every change that is seen a jump, even if two others explain it",
    )


def run(arguments: argparse.Namespace) -> None:
    shared.check_out(arguments.out, arguments.data)
    with working(f"reading {arguments.data}"):
        found = ctbn.draft(
            arguments.data, all_jumps=arguments.all_jumps, **data_flags.keywords(arguments)
        )
    if arguments.out:
        ctbn.save(found.network, arguments.out)
    if arguments.json:
        model = ctbn.to_dict(found.network)
        print_json({"model": model, "transitions": found.transitions, "left_out": found.left_out})
    else:
        print(found.summary())
