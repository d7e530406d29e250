"""The clique tree's errors on chains, trees, rings and grids, against exact inference."""

import json
import sys

import numpy as np

import ctbn_jax as ctbn
from ctbn_jax._cli.output import print_table
from ctbn_jax._io.files import write_text
from experiments import networks
from experiments.figure2 import METHODS
from experiments.settings import start


def largest_error(answer: ctbn.Answer, exact: ctbn.Answer) -> float:
    """In the probability of any state of any variable at any time."""
    names = [variable.name for variable in exact.variables]
    return max(float(np.abs(answer.marginal(n) - exact.marginal(n)).max()) for n in names)


def main() -> None:
    settings, out = start("tree_accuracy", __doc__)
    header = ["network", "observations", "every", *METHODS, "log-evidence (occupancy)"]
    rows, times = [], settings["times"]
    for name, (family, *arguments) in settings["networks"].items():
        net = ctbn.from_dict(getattr(networks, family)(*arguments))
        variables = list(net.variables.values())
        for case in settings["cases"]:
            evidence = ctbn.Evidence.parse(
                f"{variables[index].name}={variables[index].states[0]}@{time}"
                for index, time in case["seen"].items()
            )
            trees = (ctbn.CliqueTree(m, every=case["every"], check=False) for m in METHODS)
            methods = [ctbn.Exact(), *trees]
            exact, *answers = (ctbn.infer(net, times, evidence, method=m) for m in methods)
            errors = [largest_error(answer, exact) for answer in answers]
            errors.append(float(np.subtract(answers[-1].log_evidence, exact.log_evidence)))
            rows.append([name, len(case["seen"]), case["every"], *(round(e, 3) for e in errors)])
            print("measured", *rows[-1], file=sys.stderr, flush=True)
    print_table(header, rows)
    results = [dict(zip(header, row, strict=True)) for row in rows]
    write_text(out / "tree_accuracy.json", json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
