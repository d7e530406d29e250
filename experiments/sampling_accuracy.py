"""Check both samplers and their standard errors against exact answers."""

import json
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import ctbn_jax as ctbn
from ctbn_jax._cli.output import print_table
from experiments.networks import random_network
from experiments.settings import ROOT, start

Settings = dict[str, Any]
_NORMAL_95 = 1.96


def methods(settings: Settings, **more: Any) -> Iterator[tuple[str, ctbn.AbstractMethod]]:
    for name, kind in (("importance", ctbn.Importance), ("gibbs", ctbn.Gibbs)):
        if name in settings:
            yield name, kind(**settings[name], **more)


def marginals(source: Any, names: Any) -> np.ndarray:
    """Every state but the last, which says nothing new."""
    return np.concatenate([np.asarray(source.marginal(name))[:, :-1].ravel() for name in names])


def evidence_score(answer: Any, exact: Any) -> float | None:
    if answer.log_evidence is None or not answer.stderr.log_evidence:
        return None
    return abs(float((answer.log_evidence - exact) / answer.stderr.log_evidence))


def drug(settings: Settings) -> None:
    reference, net = json.loads((ROOT / settings["reference"]).read_text()), ctbn.load("drug")
    rows = []
    for name, method in methods(settings):
        for seed, query in enumerate(reference["queries"]):
            answer: Any = ctbn.infer(
                net,
                reference["times"],
                ctbn.Evidence.parse(query["observe"]),
                variables="Pain",
                filtered=query["mode"] == "filter",
                method=method,
                key=jax.random.key(seed),
            )
            errors = np.asarray(answer.stderr.prob(Pain="yes"))
            scores = (answer.prob(Pain="yes") - np.array(query["pain_yes"])) / errors
            figures = (
                errors.max(),
                np.abs(scores).max(),
                evidence_score(answer, query["log_evidence"]),
            )
            rows.append([name, query["mode"], " ".join(query["observe"]), *figures])
    print_table(
        ["method", "mode", "evidence", "largest s.e.", "largest |z|", "log-evidence |z|"], rows
    )


def coverage(settings: Settings) -> None:
    net = ctbn.from_dict(random_network(settings["sizes"]))
    question = (net, settings["times"], ctbn.Evidence.parse(settings["observe"]))
    exact, rows = ctbn.infer(*question), []
    truth = marginals(exact, net.variables)
    for samples, seeds in settings["seeds_by_samples"].items():
        for name, method in methods(settings, samples=samples):
            answers = [
                ctbn.infer(*question, method=method, key=jax.random.key(s)) for s in range(seeds)
            ]
            errors = np.array([marginals(answer, net.variables) - truth for answer in answers])
            stated = np.array([marginals(answer.stderr, net.variables) for answer in answers])
            covered = np.mean(np.abs(errors) <= _NORMAL_95 * stated, 0)
            scores = [evidence_score(answer, exact.log_evidence) for answer in answers]
            evidence = None if None in scores else np.mean(np.array(scores) <= _NORMAL_95)
            error = np.sqrt(np.mean(errors**2))
            shares = covered.mean(), covered.min(), covered.max(), evidence
            rows.append([name, samples, seeds, *shares, error, error * np.sqrt(samples)])
    header = ["covered", "least", "most", "log-evidence", "r.m.s. error", "error × √n"]
    print_table(["method", "samples", "seeds", *header], sorted(rows))


def long_evidence(settings: Settings) -> None:
    """The observations take turns among the variables, and come from a simulated path."""
    net, names = ctbn.load("drug"), settings["variables"]
    times = settings["spacing"] * np.arange(1, settings["observations"] + 1)
    path = ctbn.simulate(net, jax.random.key(0), horizon=times[-1], paths=1)
    states = {name: np.asarray(path.at(times, name))[0] for name in names}
    turns = ((names[i % len(names)], i) for i in range(len(times)))
    seen = [f"{name}={net.variables[name].states[states[name][i]]}@{times[i]}" for name, i in turns]
    question = (net, times[49::50], ctbn.Evidence.parse(seen))
    exact = ctbn.infer(*question, filtered=True, method=ctbn.Exact("matrix-free"))
    method = ctbn.Importance(**settings["importance"])
    answer: Any = ctbn.infer(*question, filtered=True, method=method, key=jax.random.key(1))
    errors = marginals(answer, net.variables) - marginals(exact, net.variables)
    score = np.abs(errors / marginals(answer.stderr, net.variables)).max()
    row = [exact.log_evidence, answer.log_evidence, answer.stderr.log_evidence, score]
    header = [
        "exact log-evidence",
        "estimate",
        "s.e.",
        "marginals' largest |z|",
        "effective samples",
    ]
    print_table(header, [[*row, answer.diagnostics.effective_samples]])


def main() -> None:
    settings, _ = start("sampling_accuracy", __doc__)
    # Short runs are part of the test: their errors must be honest whether or not they warn.
    warnings.simplefilter("ignore", ctbn.CTBNWarning)
    parts = {part.__name__: part for part in (drug, coverage, long_evidence)}
    for name in settings["parts"]:
        print(f"\n{name}\n", flush=True)
        parts[name](settings[name])


if __name__ == "__main__":
    main()
