"""The expected time in each state of some variables, from time 0 on, given any observations.

Without --horizon it is over all time, and so infinite for a state that is never left for good.

examples:
  ctbn expect drug Pain --horizon 6
  ctbn expect fitted.yaml state --covariate age=60 --grows age --observe state=well@0
"""

import argparse
import math

import ctbn_jax as ctbn

from .._errors import CTBNError, error_context, index_of
from .._text import printable
from . import arguments as shared
from . import method_flags
from .output import marginal_rows, print_json, print_table, working


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser, hold=True, grows=True)
    parser.add_argument("variables", metavar="VAR", nargs="+", help="the variables to ask about")
    parser.add_argument(
        "--horizon", type=float, default=math.inf, metavar="T", help="count up to this time"
    )
    shared.add_observations(parser)
    method_flags.add_solve(parser)


def run(arguments: argparse.Namespace) -> None:
    import numpy as np

    horizon, evidence = arguments.horizon, ctbn.Evidence.parse(*arguments.observe)
    if not horizon >= 0:
        raise CTBNError(f"--horizon must be a time that is not negative, not {horizon:g}")
    options = {"variables": arguments.variables, "method": method_flags.read_exact(arguments)}
    with working("solving"):
        net, model = shared.load_over_time(arguments, horizon, evidence, **options)
        with error_context(arguments.model):
            names, what = list(net.variables), "a variable of the model that is not derived"
            asked = [net.variables[names[index_of(n, names, what)]] for n in arguments.variables]
            expected = ctbn.expected_statistics(model, horizon, evidence, **options)
    totals = (np.reshape(expected.time[own.name], (-1, own.size)).sum(0) for own in asked)
    found = {
        own.name: dict(zip(own.states, total.tolist(), strict=True))
        for own, total in zip(asked, totals, strict=True)
    }
    if arguments.json:
        print_json({"horizon": horizon, "time": found})
        return
    unit = f" ({printable(net.time_unit)})" if net.time_unit else ""
    print_table(["variable", "state", f"expected time{unit}"], marginal_rows(found))
