"""The clique tree's errors on chains, trees, rings and grids, against exact inference."""

import json

import numpy as np

import ctbn_jax as ctbn
from ctbn_jax._cli.output import print_table
from ctbn_jax._io.files import write_text

from . import networks
from .figure2 import METHODS
from .settings import start


def largest_error(answer: ctbn.Answer, exact: ctbn.Answer) -> float:
    """In the probability of any state of any variable at any time."""
    names = [variable.name for variable in exact.variables]
    return max(float(np.abs(answer.marginal(n) - exact.marginal(n)).max()) for n in names)


def main() -> None:
    settings, out = start("tree_accuracy", __doc__)
    header = ["network", "every", *METHODS, *(f"{method} (log-evidence)" for method in METHODS)]
    rows = []
    for name, (family, *arguments) in settings["networks"].items():
        net = ctbn.from_dict(getattr(networks, family)(*arguments))
        variables = list(net.variables.values())
        evidence = ctbn.Evidence.parse(
            f"{variables[index].name}={variables[index].states[0]}@{time}"
            for index, time in settings["observations"].items()
        )
        exact = ctbn.infer(net, settings["times"], evidence)
        for every in settings["spacings"]:
            answers = [
                ctbn.infer(net, settings["times"], evidence, method=ctbn.CliqueTree(m, every=every))
                for m in METHODS
            ]
            errors = [largest_error(answer, exact) for answer in answers]
            errors += [float(answer.log_evidence - exact.log_evidence) for answer in answers]
            rows.append([name, every, *(round(error, 3) for error in errors)])
    print_table(header, rows)
    results = [dict(zip(header, row, strict=True)) for row in rows]
    write_text(out / "tree_accuracy.json", json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
