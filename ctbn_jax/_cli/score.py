"""The log-likelihood of a table of data, given each subject's first row.

example:
  ctbn score model.yaml visits.csv --observed panel --exact-entry state=dead
"""

import argparse

import ctbn_jax as ctbn

from . import data_flags, method_flags
from .output import print_json, working


def add_arguments(parser: argparse.ArgumentParser) -> None:
    data_flags.add_arguments(parser)
    parser.add_argument(
        "--initial", action="store_true", help="count the probability of each first row too"
    )
    method_flags.add_exact(parser)


def run(arguments: argparse.Namespace) -> None:
    method, inputs = method_flags.read_exact(arguments), data_flags.read(arguments)
    net, table = inputs.net, inputs.table
    with working("computing"):
        data = ctbn.Dataset(net, table, initial=arguments.initial, **inputs.meaning)
        value = float(ctbn.log_likelihood(net, data, method=method))
    if arguments.json:
        print_json({"log_likelihood": value, "subjects": len(table.subjects), "rows": len(table)})
    else:
        print(
            f"log-likelihood: {value:.6f} (subjects: {len(table.subjects):,}, rows: {len(table):,})"
        )
