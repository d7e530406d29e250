"""The long-run probability of each state of some variables.

Where the process can end in more than one closed class of states, this is the limit from the
model's initial distribution, given any observations.

example:
  ctbn stationary drug Pain Drowsy
"""

import argparse

import ctbn_jax as ctbn

from .._errors import error_context
from . import arguments as shared
from . import method_flags
from .output import marginal_rows, marginals, print_json, print_table, working


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser, hold=True)
    parser.add_argument("variables", metavar="VAR", nargs="+", help="the variables to ask about")
    shared.add_observations(parser)
    method_flags.add_solve(parser)


def run(arguments: argparse.Namespace) -> None:
    net, method = shared.load_model(arguments), method_flags.read_exact(arguments)
    evidence = ctbn.Evidence.parse(*arguments.observe)
    with error_context(arguments.model), working("solving"):
        answer = ctbn.stationary(net, evidence, variables=arguments.variables, method=method)
        found = marginals(answer, arguments.variables)
    if arguments.json:
        print_json({"marginals": found, "error_bound": answer.error_bound})
    else:
        print_table(["variable", "state", "probability"], marginal_rows(found))
