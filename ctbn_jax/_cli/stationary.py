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
from . import solve_flags
from .output import print_json, print_table, working


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    parser.add_argument("variables", metavar="VAR", nargs="+", help="the variables to ask about")
    shared.add_observations(parser)
    solve_flags.add_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    net, method = shared.load_model(arguments), shared.read_exact(arguments)
    evidence = ctbn.Evidence.parse(*arguments.observe)
    with error_context(arguments.model), working("solving"):
        answer = ctbn.stationary(net, evidence, variables=arguments.variables, method=method)
        marginals = solve_flags.marginals(answer, arguments.variables)
    if arguments.json:
        print_json({"marginals": marginals, "error_bound": answer.error_bound})
    else:
        print_table(["variable", "state", "probability"], solve_flags.marginal_rows(marginals))
