"""Mean field: its errors beside the other methods', a large grid, and variational EM."""

import json
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import ctbn_jax as ctbn
from ctbn_jax._cli.output import print_table
from ctbn_jax._io.files import write_text
from experiments.networks import graph_of, shared_ring, spins
from experiments.settings import start
from experiments.spin_evidence import spin_observations

Settings = dict[str, Any]
Table = tuple[list[str], list[list[Any]]]


def marginals(answer: Any, net: ctbn.Network) -> np.ndarray:
    return np.array([answer.marginal(name)[..., 1] for name in net.variables])


def second_call(run: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    """The result, and the seconds of the first call and of the second."""
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        result = jax.block_until_ready(run(*arguments))
        seconds.append(time.perf_counter() - began)
    return result, *seconds


def errors(settings: Settings) -> Table:
    """The largest error in any marginal. A star marks an answer that came with a warning."""
    methods = {
        "MeanField": ctbn.MeanField(),
        "CliqueTree": ctbn.CliqueTree(every=settings["recalculate_every"], check=False),
        "Importance": ctbn.Importance(settings["samples"]),
        "Gibbs": ctbn.Gibbs(settings["samples"], warmup=settings["warmup"]),
    }
    rows = []
    for kind, shape in settings["graphs"].items():
        texts = spin_observations(
            math.prod(shape), settings["observed_each"], settings["observed_at"]
        )
        for coupling in settings["couplings"]:
            net = ctbn.from_dict(spins(graph_of(kind, *shape), coupling))
            asked = net, settings["times"], ctbn.Evidence.parse(texts)
            exact, bounds, cells = ctbn.infer(*asked), [], []
            for method in methods.values():
                with warnings.catch_warnings(record=True, action="always") as caught:
                    answer = ctbn.infer(*asked, method=method, key=jax.random.key(0))
                error = abs(marginals(answer, net) - marginals(exact, net)).max()
                cells.append(f"{error:.4f}{'*' * bool(caught)}")
                if answer.lower_bound:
                    bounds.append(float(answer.log_evidence))
            rows.append([kind, coupling, float(exact.log_evidence), *bounds, *cells])
    return ["graph", "coupling", "log-evidence", "bound", *methods], rows


def grid(settings: Settings) -> Table:
    """Every spin is seen at both ends, in states drawn at random."""
    rows, horizon, times = [], settings["horizon"], np.array(settings["times"])
    for side, coupling in settings["runs"]:
        net = ctbn.from_dict(spins(graph_of("grid", side, side), coupling))
        net = net.replace(initial=dict.fromkeys(net.variables, (0.5, 0.5)))
        seen = ctbn.Evidence.parse(spin_observations(side**2, side**2, [0, horizon])).bind(net)

        def bound(net: ctbn.Network, seen: ctbn.BoundEvidence = seen) -> Any:
            answer = ctbn.infer(net, times, seen, method=ctbn.MeanField())
            return answer.log_evidence, answer

        both = jax.jit(jax.value_and_grad(bound, has_aux=True))
        ((value, answer), gradient), first, warm = second_call(both, net)
        assert answer.converged and all(np.isfinite(x).all() for x in jax.tree.leaves(gradient))
        row = [f"{side} × {side}", coupling, float(value), first - warm, warm]
        if side == settings["sampled_side"]:
            gibbs = ctbn.Gibbs(settings["sweeps"], warmup=settings["warmup"])
            sampled = ctbn.infer(net, times, seen, method=gibbs, key=jax.random.key(0))
            apart, noise = (
                marginals(answer, net) - marginals(sampled, net),
                marginals(sampled.stderr, net),
            )
            row += [np.mean(apart**2) ** 0.5, abs(apart).max(), np.mean(noise**2) ** 0.5]
        rows.append(row + [None] * (8 - len(row)))
    against = ["r.m.s. from Gibbs", "largest", "Gibbs's r.m.s. stderr"]
    return ["grid", "coupling", "bound", "compile", "seconds", *against], rows


def panel(net: ctbn.Network, seed: int, subjects: int, times: np.ndarray) -> dict[str, Any]:
    paths = ctbn.simulate(net, jax.random.key(seed), horizon=times[-1], paths=subjects)
    states = np.asarray(paths.at(times)).reshape(subjects * len(times), -1)
    columns = {
        name: np.array(variable.states)[states[:, column]]
        for column, (name, variable) in enumerate(net.variables.items())
    }
    return {
        "id": np.arange(subjects).repeat(len(times)),
        "time": np.tile(times, subjects),
        **columns,
    }


def variational_em(settings: Settings) -> Table:
    truth, rows = settings["truth"], []
    net, guess = (
        ctbn.from_dict(shared_ring(settings["count"], settings[own])) for own in ("truth", "start")
    )
    for gap in settings["gaps"]:
        for seed in range(settings["seeds"]):
            data = panel(net, seed, settings["subjects"], gap * np.arange(settings["visits"]))
            began = time.perf_counter()
            found = ctbn.fit(guess, data, observed="panel", method=ctbn.MeanField())
            assert found.converged
            estimates = {row["name"]: row["estimate"] for row in found.parameters}
            worst = max(abs(estimates[name] / truth[name] - 1) for name in truth)
            rows.append([gap, seed, *map(estimates.get, truth), worst, time.perf_counter() - began])
    return ["gap", "seed", *truth, "largest relative error", "seconds"], rows


def main() -> None:
    settings, out = start("mean_field", __doc__)
    warnings.simplefilter("ignore", ctbn.CTBNWarning)
    results = {}
    for part in (grid, variational_em, errors):
        if (name := part.__name__) in settings:
            results[name] = part(settings[name])
            print_table(*results[name])
            print(flush=True)
            write_text(out / "mean_field.json", json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
