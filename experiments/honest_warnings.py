"""Compare the approximate methods with exact answers, in the runs where they do not warn."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

import ctbn_jax as ctbn
from ctbn_jax._cli.output import print_table
from ctbn_jax._data.diagnostics import NORMAL_95
from experiments.hard_cases import Case, cases
from experiments.sampling_accuracy import evidence_score, marginals
from experiments.settings import start

METHODS = {"importance": ctbn.Importance, "gibbs": ctbn.Gibbs, "clique-tree": ctbn.CliqueTree}
HEADER = ["cases", "method", "runs", "warned", "largest error", "covered", "largest |z|"]
HEADER += ["log-evidence covered", "largest |z|"]


class Run(NamedTuple):
    errors: np.ndarray
    scores: np.ndarray | None
    evidence_score: float | None


def attempt(case: Case, exact: Any, method: ctbn.AbstractMethod, seed: int) -> Run | None:
    """None if the method warns or refuses."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", ctbn.CTBNWarning)
        try:
            answer = case.answer(method=method, key=jax.random.key(seed))
        except (ctbn.CTBNWarning, ctbn.CTBNError):
            return None
    errors = np.abs(marginals(answer, case.asked) - marginals(exact, case.asked))
    if answer.stderr is None:
        return Run(errors, None, None)
    scores = errors / marginals(answer.stderr, case.asked)
    return Run(errors, scores, evidence_score(answer, exact.log_evidence))


def figures(runs: list[Run | None]) -> list[Any]:
    quiet = [run for run in runs if run is not None]
    row = [len(runs), len(runs) - len(quiet), max((r.errors.max() for r in quiet), default=None)]
    for found in ([r.scores for r in quiet], [r.evidence_score for r in quiet]):
        scores = [np.atleast_1d(score) for score in found if score is not None]
        covered = [np.mean(score <= NORMAL_95) for score in scores]
        row += [np.mean(covered), max(map(np.max, scores))] if scores else [None, None]
    return row


def main() -> None:
    settings, _ = start("honest_warnings", __doc__)
    rows, totals = [], {}
    for kind in ("hard", "easy"):
        for shape in settings[kind]:
            label = f"{kind}: {shape['family']} {shape.get('length', '')}".strip()
            solved = [(case, case.exact()) for case in cases(**shape)]
            for name, options in settings["methods"].items():
                method = METHODS[name](**options)
                runs = [attempt(*pair, method, i) for i, pair in enumerate(solved)]
                rows.append([label, name, *figures(runs)])
                print(f"{label}, {name}: {runs.count(None)} of {len(runs)} warned", flush=True)
                for total in (f"all {kind}", "all"):
                    totals.setdefault((total, name), []).extend(runs)
    print_table(HEADER, rows + [[*label, *figures(totals[label])] for label in sorted(totals)])


if __name__ == "__main__":
    main()
