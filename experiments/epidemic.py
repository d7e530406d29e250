"""An SIR epidemic: simulated, differentiated and fitted on a large graph; inferred in a club."""

import time
from pathlib import Path
from typing import Any

import jax
import networkx
import numpy as np

import ctbn_jax as ctbn
from ctbn_jax._plot.canvas import canvas, colour, save_figure
from experiments.settings import start

STATES = ["S", "I", "R"]
RULES = [ctbn.Rule("S", "I", "beta", per="I"), ctbn.Rule("I", "R", "gamma")]


def sir(graph: Any, infected: list[str], parameters: dict[str, float]) -> ctbn.Network:
    first = dict.fromkeys(infected, "I")
    return ctbn.from_graph(
        graph, STATES, RULES, prefix="P", default="S", initial=first, parameters=parameters
    )


def outbreak(settings: dict[str, Any]) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    """The figures; and times, with the mean number of people in each state at each."""
    people, horizon, key = settings["people"], settings["horizon"], jax.random.key(settings["seed"])
    graph = networkx.barabasi_albert_graph(people, settings["contacts"], seed=settings["seed"])
    first = [f"P{people - 1 - n}" for n in range(settings["first_cases"])]
    net, clock = sir(graph, first, settings["parameters"]), [time.perf_counter()]
    paths = ctbn.simulate(net, key, horizon=horizon, paths=settings["paths"])
    clock.append(time.perf_counter())
    sizes = np.sum(np.asarray(paths.at(horizon)) > 0, 1)
    found = jax.device_get(ctbn.likelihood_ratio_gradient(net, paths, sizes))
    clock.append(time.perf_counter())
    few = jax.tree.map(lambda x: x[: settings["fitted_paths"]] if x.ndim else x, paths)
    fitted = ctbn.fit(
        ctbn.what_if(net, parameters={"beta": 1, "gamma": 3}), few, observed="complete"
    )
    clock.append(time.perf_counter())
    results: dict[str, Any] = {
        "most contacts": max(degree for _, degree in graph.degree),
        "events": int(paths.num_events.sum()),
        "people ever infected": (float(found.value), float(found.value_stderr)),
    }
    for row in fitted.parameters:
        slope, error = (part.parameters[row["name"]] for part in (found.gradient, found.stderr))
        results[f"derivative in {row['name']}"] = float(slope), float(error)
        results[f"fitted {row['name']}"] = row["estimate"], row["se"]
    for step, seconds in zip(("simulate", "differentiate", "fit"), np.diff(clock), strict=True):
        results[f"seconds to {step}"] = seconds
    times, counts = np.linspace(0, horizon, 61), np.zeros((61, 3))
    moments, entered = np.asarray(paths.times), np.asarray(paths.states)
    for state in (1, 2):
        counts[:, state] = np.searchsorted(np.sort(moments[entered == state]), times) / len(moments)
    counts[:, 1] += len(first) - counts[:, 2]
    counts[:, 0] = people - counts.sum(1)
    return results, times, counts


def who_is_infected(club: dict[str, Any], seed: int) -> tuple[dict[str, Any], np.ndarray]:
    """The figures, and each member's chance of being infected: before the tests, and after."""
    net = sir(networkx.karate_club_graph(), [club["first_case"]], club["parameters"])
    seen, (key, other) = ctbn.Evidence.parse(club["tests"]), jax.random.split(jax.random.key(seed))
    answer = ctbn.infer(net, club["at"], seen, method=ctbn.Importance(club["samples"]), key=key)
    assert answer.stderr is not None
    chances, errors = (
        np.array([own.prob({name: "I"}) for name in net.variables])
        for own in (answer, answer.stderr)
    )
    # The check weights plain simulated paths by the chance of the tests' results.
    paths = ctbn.simulate(net, other, horizon=club["at"], paths=club["simulated"])
    weights, points = np.ones(club["simulated"]), jax.device_get((bound := seen.bind(net)).points)
    for place, moment, likelihoods in zip(
        points.variables, points.times, points.likelihoods, strict=True
    ):
        weights *= likelihoods[np.asarray(paths.at(moment, bound.observed[place].name))]
    infected, weights = np.asarray(paths.at(club["at"])) == 1, weights / weights.sum()
    check = weights @ infected
    spread = np.hypot(errors, np.sqrt(weights**2 @ (infected - check) ** 2))
    results = {
        "largest standard error in the club": errors.max(),
        "largest gap to the check, in standard errors": np.max(np.abs(chances - check) / spread),
    }
    return results, np.stack([infected.mean(0), chances])


def run(settings: dict[str, Any], out: Path) -> dict[str, Any]:
    results, times, counts = outbreak(settings)
    more, chances = who_is_infected(settings["club"], settings["seed"])
    with canvas(10, 3.6) as figure:
        left, right = figure.subplots(1, 2, width_ratios=[2, 3])
        for state, name in enumerate(STATES):
            left.plot(times, counts[:, state], color=colour(state), label=name)
        left.set(xlabel="time", ylabel="people, on average", title="The large graph")
        members = np.arange(chances.shape[1])
        right.bar(members, chances[1], color=colour(1), label="given the tests")
        right.plot(members, chances[0], "_", color="0.15", markersize=9, label="without the tests")
        right.set(
            xlabel="member",
            ylabel="chance of being infected",
            title="The karate club",
            ylim=(0, 1.15),
        )
        left.legend()
        right.legend(ncols=2)
    save_figure(figure, out / "epidemic.png")
    return results | more


if __name__ == "__main__":
    for label, value in run(*start("epidemic", __doc__)).items():
        print(f"{label}:", " ± ".join(f"{part:.4g}" for part in np.atleast_1d(value)))
