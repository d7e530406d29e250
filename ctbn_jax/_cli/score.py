"""The log-likelihood of a table of data, given each subject's first row.

example:
  ctbn score model.yaml visits.csv --observed panel --exact-entry state=dead
"""

import argparse

from . import arguments as shared
from . import data_flags
from .output import print_json, working


def add_arguments(parser: argparse.ArgumentParser) -> None:
    data_flags.add_arguments(parser)
    parser.add_argument(
        "--initial", action="store_true", help="count the probability of each first row too"
    )
    shared.add_exact(parser)


def run(arguments: argparse.Namespace) -> None:
    from .._learning.likelihood.dataset import Dataset
    from .._learning.likelihood.log_likelihood import log_likelihood

    method, inputs = shared.read_exact(arguments), data_flags.read(arguments)
    net, table = data_flags.with_null_effects(inputs), inputs.table
    with working("computing"):
        data = Dataset(net, table, initial=arguments.initial, **inputs.meaning)
        value = float(log_likelihood(net, data, method=method))
    if arguments.json:
        print_json({"log_likelihood": value, "subjects": len(table.subjects), "rows": len(table)})
    else:
        print(
            f"log-likelihood: {value:.6f} (subjects: {len(table.subjects):,}, rows: {len(table):,})"
        )
