"""Find each variable's parents from complete paths or a panel, and fit the graph found.

On complete paths, every column but the id and the time is a variable. On a panel, or with
--covariate or --weight, the variables are those of `ctbn draft`, and parents act through hazard
ratios. --variables or --model says which are variables.
An arc's support is how far the score falls without it: a log of odds, so 3 is about 20 to 1.

examples:
  ctbn simulate drug --paths 2000 --horizon 24 --seed 0 --out paths.csv
  ctbn learn paths.csv --observed complete --forbid '*->Barometer' --out learned.yaml
  ctbn learn visits.csv --observed panel --exact-entry death=dead --covariate age
"""

import argparse
from typing import Any

import ctbn_jax as ctbn

from .._text import number
from . import arguments as shared
from . import data_flags
from .output import print_json, print_table, progress

_OF_THE_FIT = ("log_likelihood", "converged", "aic", "bic", "parameters", "hazard_ratios")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    data_flags.add_table(parser)
    data_flags.add_meaning(parser)
    parser.add_argument(
        "--model",
        help="take the variables, states and time unit from it, and for a panel all but its arcs",
    )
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
    shared.check_out(arguments.out, arguments.data)
    model = shared.load_model(arguments) if arguments.model else None
    more = arguments.covariate or arguments.exact_entry or data_flags.columns(arguments)
    keywords: dict[str, Any] = {}
    if arguments.observed == "panel" or more:
        data, keywords = arguments.data, data_flags.keywords(arguments) | {"model": model}
        bar = progress("choosing parents", 0, " steps")
    else:
        data = data_flags.read_table(arguments, model)
        bar = progress("choosing parents", len(data.variables), " variables")
    with bar as advance:
        learned = ctbn.learn(
            data,
            score=arguments.score,
            exhaustive=arguments.exhaustive,
            max_parents=arguments.max_parents,
            required=arguments.require,
            forbidden=arguments.forbid,
            prior_count=arguments.prior_count,
            progress=advance,
            **keywords,
        )
    if arguments.out:
        ctbn.save(learned.network, arguments.out)
    if arguments.plot:
        from .. import plot

        plot.save(plot.graph(learned.network), arguments.plot)
    if arguments.json:
        arcs = [{"parent": p, "child": c, "support": s} for (p, c), s in learned.support.items()]
        search = {"score": learned.score, "exhaustive": learned.exhaustive}
        fitted = {name: getattr(learned.fit, name) for name in _OF_THE_FIT if learned.fit}
        print_json({"parents": learned.parents, "arcs": arcs, **search, **fitted})
        return
    rows = [
        [child, ", ".join(f"{p} ({learned.support[p, child]:.1f})" for p in parents) or "-"]
        for child, parents in learned.parents.items()
    ]
    print_table(["variable", "parents (support)"], rows)
    name = "BIC" if arguments.score == "bic" else "Bayesian"
    if learned.fit is None:
        print(f"\n{name} score {number(learned.score)}, exhaustive limit {learned.exhaustive}")
        return
    print(
        f"\n{name} score {number(learned.score)}; support is its fall without the arc, in log odds"
    )
    print(f"\n{learned.fit.summary()}\n\nthe intervals do not allow for the choice of the graph")
