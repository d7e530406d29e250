"""The probability of each state of some variables at given times, given observations.

example:
  ctbn query drug Pain --at 0.5,1,2,6 --observe Hungry=no@1 --observe Drowsy=yes@3
"""

import argparse

from . import arguments as shared
from . import sampling_flags, tree_flags
from .output import number, print_json, print_table, working

_METHODS = {
    "exact": shared.read_exact,
    "clique-tree": tree_flags.read_method,
    "importance": sampling_flags.read_method,
    "gibbs": sampling_flags.read_method,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser)
    parser.add_argument("variables", metavar="VAR", nargs="+", help="the variables to ask about")
    shared.add_times(parser)
    shared.add_observations(parser)
    parser.add_argument(
        "--filter", action="store_true", help="use only the observations up to each time"
    )
    parser.add_argument("--method", choices=_METHODS, default="exact", help="default: exact")
    shared.add_plot(parser, "the probabilities over time")
    shared.add_exact(parser)
    tree_flags.add_arguments(parser)
    sampling_flags.add_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    import numpy as np

    from .._data.evidence import Evidence
    from .._inference.infer import infer
    from .._plot.canvas import check_target, save_figure
    from .._plot.marginals import marginals as draw

    check_target(arguments.plot)
    times, evidence = shared.read_times(arguments), Evidence.parse(*arguments.observe)
    net, method = shared.load_model(arguments), _METHODS[arguments.method](arguments)
    with shared.blamed(arguments.model), working("computing"):
        answer = infer(
            net,
            times,
            evidence,
            variables=arguments.variables,
            filtered=arguments.filter,
            method=method,
        )
        variables = [net.variables[name] for name in arguments.variables]
        marginals = {
            v.name: dict(zip(v.states, np.asarray(answer.marginal(v.name)).T, strict=True))
            for v in variables
        }
    if arguments.plot:
        save_figure(
            draw(answer, list(marginals), evidence, time_unit=net.time_unit), arguments.plot
        )
    if arguments.json:
        print_json(
            {
                "times": times,
                "marginals": marginals,
                "log_evidence": answer.log_evidence,
                "approximate": answer.approximate,
                "error_bound": answer.error_bound,
            }
        )
        return
    columns = {
        f"{name}={state}": column
        for name, states in marginals.items()
        for state, column in states.items()
    }
    print_table(["time", *columns], list(zip(times, *columns.values(), strict=True)))
    if evidence.observations:
        print(f"\nlog-evidence: {number(answer.log_evidence)}")
    if answer.approximate:
        print(f"\nThese figures are approximate ({arguments.method}).")
