"""SIS on a scale-free graph, against Numba loops that update only the neighbours of each jump.

Each keeps every event. One loop scans the rates for the next jump, and one keeps a tree of sums.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import networkx
import numba
import numpy as np

import ctbn_jax as ctbn
from experiments.benchmarks.harness import Later, Report, Target, require_agreement


def _graph(settings: dict[str, Any]) -> tuple[Any, np.ndarray]:
    """And who is infected at the start."""
    graph = networkx.barabasi_albert_graph(settings["people"], settings["contacts"], seed=0)
    return graph, np.random.default_rng(0).random(len(graph)) < settings["infected"]


def ours(settings: dict[str, Any]) -> Callable[[], Any]:
    (graph, infected), key = _graph(settings), jax.random.key(0)
    rules = [ctbn.Rule("S", "I", "beta", per="I"), ctbn.Rule("I", "S", "gamma")]
    first = {f"P{person}": "I" for person in np.flatnonzero(infected)}
    own = {"prefix": "P", "default": "S", "initial": first, "parameters": settings["parameters"]}
    net = ctbn.from_graph(graph, ["S", "I"], rules, **own)

    def work() -> Later:
        paths = ctbn.simulate(net, key, horizon=settings["horizon"], paths=settings["paths"])
        states = np.asarray(paths.states)
        return Later(lambda: [np.sum(states == state, 1) for state in (0, 1)])

    return work


def loop(settings: dict[str, Any], by_tree: bool) -> Callable[[], Any]:
    graph, infected = _graph(settings)
    contacts, rng = networkx.to_scipy_sparse_array(graph), np.random.default_rng(0)
    model = contacts.indptr, contacts.indices, infected, contacts @ infected.astype(int)
    rest = *settings["parameters"].values(), settings["horizon"], settings["paths"], by_tree

    def work() -> Later:
        _, _, states, ends = _gillespie(rng, *model, *rest)
        paths = np.split(states, ends)[:-1]
        return Later(lambda: [[np.sum(own == state) for own in paths] for state in (0, 1)])

    return work


@numba.njit(inline="always")
def _set(sums, leaf, rate, by_tree):  # noqa: ANN001, ANN202
    """The total is `sums[1]`."""
    change, sums[leaf] = rate - sums[leaf], rate
    while by_tree and leaf > 3:
        leaf //= 2
        sums[leaf] += change
    sums[1] += change


@numba.njit
def _gillespie(rng, firsts, contacts, start, exposed, beta, gamma, horizon, paths, by_tree):  # noqa: ANN001, ANN202
    n, count = len(start), 0
    leaves, room = 2 ** int(np.ceil(np.log2(n))), int(paths * n * (2 * gamma * horizon + 2))
    times, movers, targets = np.empty(room), np.empty(room, np.int16), np.empty(room, np.int8)
    ends = np.empty(paths, np.int64)
    for path in range(paths):
        t, ill, near, sums = 0.0, start.copy(), exposed.copy(), np.zeros(2 * leaves)
        for i in range(n):
            _set(sums, leaves + i, gamma if ill[i] else beta * near[i], by_tree)
        while sums[1] > 1e-9:
            t += rng.standard_exponential() / sums[1]
            if t >= horizon:
                break
            u, node = rng.random() * sums[1], 1 if by_tree else leaves
            while node < leaves:
                right = u >= sums[2 * node]
                u, node = u - right * sums[2 * node], 2 * node + right
            while not by_tree and node < leaves + n - 1 and u >= sums[node]:
                u, node = u - sums[node], node + 1
            i = node - leaves
            ill[i] = not ill[i]
            _set(sums, node, gamma if ill[i] else beta * near[i], by_tree)
            for place in range(firsts[i], firsts[i + 1]):
                other = contacts[place]
                near[other] += 1 if ill[i] else -1
                if not ill[other]:
                    _set(sums, leaves + other, beta * near[other], by_tree)
            times[count], movers[count], targets[count] = t, i, ill[i]
            count += 1
        ends[path] = count
    return times[:count], movers[:count], targets[:count], ends


def run(settings: dict[str, Any], out: Path) -> Report:
    report, how = Report(), {"cores": 1, "repeats": settings["repeats"]}
    first = report.measure("SIS", ours, settings, **how)
    print(f"{first.value.sum() / first.warm / 1e6:.3g} million events a second")
    for name, by_tree in (("Numba", False), ("Numba with a tree", True)):
        second = report.measure(f"SIS, {name}", loop, settings, by_tree, **how)
        # The recoveries and the infections of a path, in standard errors of their means.
        error = np.sqrt((first.value.var(1) + second.value.var(1)) / settings["paths"])
        require_agreement(name, first.value.mean(1) / error, second.value.mean(1) / error, 4.5)
        target = None if by_tree else 1
        report.targets.append(Target(f"SIS: times {name}", second.warm / first.warm, target))
    return report
