"""Find each variable's parents from complete paths, and fit the rates of the graph found.

Every column but the id and the time is a variable, unless --variables or --model says which are.
An arc's support is how far the score falls without it: a log of odds, so 3 is about 20 to 1.

example:
  ctbn simulate drug --paths 2000 --horizon 24 --seed 0 --out paths.csv
  ctbn learn paths.csv --observed complete --forbid '*->Barometer' --out learned.yaml
"""

import argparse

import ctbn_jax as ctbn

from .._errors import CTBNError
from .._text import number
from . import arguments as shared
from . import data_flags
from .output import print_json, print_table, progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    data_flags.add_table(parser)
    parser.add_argument(
        "--observed",
        required=True,
        choices=("complete", "panel"),
        metavar="complete",
        help="each row holds until the next; a graph cannot be learned from a panel",
    )
    parser.add_argument("--model", help="take the variables, states and time unit from this model")
    parser.add_argument("--out", metavar="FILE", help="save the network, as YAML or JSON")
    shared.add_plot(parser, "the graph")
    add = parser.add_argument_group("the search").add_argument
    add("--score", choices=("bayesian", "bic"), default="bayesian", help="default: bayesian")
    add(
        "--exhaustive",
        type=int,
        metavar="K",
        help="try every set of up to K parents, then go on greedily (default: 3, less if slow)",
    )
    add("--max-parents", type=int, metavar="K", help="give no variable more parents than this")
    for flag, what in (("--require", "must be there"), ("--forbid", "must not be there")):
        add(
            flag,
            metavar="'A->B'",
            action="append",
            default=[],
            help=f"an arc that {what}; * is every variable; repeatable",
        )
    add(
        "--prior-count",
        type=float,
        default=1.0,
        metavar="N",
        help="the Bayesian prior's weight on each rate, in jumps (default: 1)",
    )


def run(arguments: argparse.Namespace) -> None:
    if arguments.observed != "complete":
        raise CTBNError(
            "a graph is learned from complete paths only; with a panel, fit each candidate "
            "model with `ctbn fit` and compare their AIC"
        )
    shared.check_out(arguments.out, arguments.data)
    table = data_flags.read_table(
        arguments, shared.load_model(arguments) if arguments.model else None
    )
    with progress("choosing parents", len(table.variables), " variables") as advance:
        learned = ctbn.learn(
            table,
            score=arguments.score,
            exhaustive=arguments.exhaustive,
            max_parents=arguments.max_parents,
            required=arguments.require,
            forbidden=arguments.forbid,
            prior_count=arguments.prior_count,
            progress=advance,
        )
    if arguments.out:
        ctbn.save(learned.network, arguments.out)
    if arguments.plot:
        from .. import plot

        plot.save(plot.graph(learned.network), arguments.plot)
    if arguments.json:
        arcs = [{"parent": p, "child": c, "support": s} for (p, c), s in learned.support.items()]
        search = {"score": learned.score, "exhaustive": learned.exhaustive}
        print_json({"parents": learned.parents, "arcs": arcs, **search})
        return
    rows = [
        [child, ", ".join(f"{p} ({learned.support[p, child]:.1f})" for p in parents) or "-"]
        for child, parents in learned.parents.items()
    ]
    print_table(["variable", "parents (support)"], rows)
    name = "BIC" if arguments.score == "bic" else "Bayesian"
    print(f"\n{name} score {number(learned.score)}, exhaustive limit {learned.exhaustive}")
