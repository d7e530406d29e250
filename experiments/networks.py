"""Families of networks for benchmarks, experiments and tests, as data for `ctbn.from_dict`."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

Model = dict[str, Any]


def spins(parents: Sequence[Sequence[int]], coupling: float = 0.5) -> Model:
    """Glauber dynamics on any graph, with every spin up at the start. The spins are X0, X1, …"""
    spin = {"down": -1, "up": 1}
    variables = {}
    for index, neighbours in enumerate(parents):
        names = [f"X{neighbour}" for neighbour in neighbours]
        cases = []
        for setting in itertools.product(spin, repeat=len(names)):
            up = 2 / (1 + math.exp(-2 * coupling * sum(spin[state] for state in setting)))
            cases.append(
                {"given": dict(zip(names, setting, strict=True)), "matrix": [[0, up], [2 - up, 0]]}
            )
        variables[f"X{index}"] = {
            "states": list(spin),
            "parents": names,
            "intensities": cases,
            "initial": "up",
        }
    return {"format": "ctbn/1", "variables": variables}


def graph_of(kind: str, *shape: int) -> list[Sequence[int]]:
    """The parents in a `chain`, a `ring` or a `grid`."""
    if kind == "grid":
        cells = list(itertools.product(*map(range, shape)))
        return [[i for i, b in enumerate(cells) if math.dist(a, b) == 1] for a in cells]
    (count,) = shape
    if kind == "ring":
        return [((i - 1) % count, (i + 1) % count) for i in range(count)]
    return [(), *((i,) for i in range(count - 1))]


def ring(count: int) -> Model:
    return spins(graph_of("ring", count))


def shared_ring(count: int, parameters: dict[str, float]) -> Model:
    """Each spin rises and falls, and each neighbour that is up multiplies its rising by `pull`."""
    variables = {}
    for index, neighbours in enumerate(graph_of("ring", count)):
        ratios = {f"X{other}=up": "pull" for other in neighbours}
        rules = [
            {"from": "down", "to": "up", "rate": "rise", "ratios": ratios},
            {"from": "up", "to": "down", "rate": "fall"},
        ]
        variables[f"X{index}"] = {"states": ["down", "up"], "transitions": rules}
    return {"format": "ctbn/1", "parameters": parameters, "variables": variables}


def ring_up(time: Any) -> Any:
    """P(a spin of `ring` is up), for any count from 3."""
    return (1 + np.exp(-2 * (1 - np.tanh(1)) * np.asarray(time))) / 2


def chain(count: int) -> Model:
    """X0 → X1 → …"""
    return spins(graph_of("chain", count), coupling=1)


def tree(count: int) -> Model:
    """A binary tree, with arcs away from its root X0."""
    return spins([(), *(((i - 1) // 2,) for i in range(1, count))], coupling=1)


def star(count: int) -> Model:
    """X0 follows all the others, in no particular order, and each of them follows X0."""
    others = np.random.default_rng(0).permutation(np.arange(1, count)).tolist()
    return spins([others, *[(0,)] * (count - 1)], coupling=0.2)


def stages(count: int) -> Model:
    """One illness, which moves a stage up or down. Every stage can lead to the last, death."""
    rates = 0.15 * (np.eye(count, k=1) + np.eye(count, k=-1))
    rates[:, -1], rates[-1] = 0.2, 0
    variable = {"states": list(range(1, count + 1)), "intensities": rates.tolist()}
    return {"format": "ctbn/1", "variables": {"X": variable}}


def contacts(count: int) -> Model:
    """An SIS epidemic as rules, on a ring whose X0 meets everyone. From 20 people it is wide."""
    variables = {}
    for person in range(count):
        met = {0, (person - 1) % count, (person + 1) % count} if person else set(range(count))
        caught = {"rate": "beta", "per": [f"X{other}=I" for other in sorted(met - {person})]}
        rules = [
            {"from": "S", "to": "I", **caught, "ratios": {"Alarm=yes": 0.5}},
            {"from": "S", "to": "I", "rate": "outside"},
            {"from": "I", "to": "S", "rate": "gamma"},
        ]
        variables[f"X{person}"] = {
            "states": ["S", "I"],
            "initial": [0.8, 0.2],
            "transitions": rules,
        }
    parameters = {"beta": 0.3, "outside": 0.05, "gamma": 1}
    derived = {"Alarm": "2 of X1=I | X2=I | X3=I"}
    return {
        "format": "ctbn/1",
        "parameters": parameters,
        "derived": derived,
        "variables": variables,
    }


def boolean(count: int) -> Model:
    """Each node follows a random formula in five others, at the rate 1 both ways."""
    rng, variables = np.random.default_rng(0), {}
    for node in range(count):
        a, b, c, d, e = (f"X{other}={rng.integers(2)}" for other in rng.choice(count, 5, False))
        formula = f"({a} | {b} & {c} | {d}) & {e}"
        rules = [
            {"from": 0, "to": 1, "rate": 1, "when": formula},
            {"from": 1, "to": 0, "rate": 1, "when": f"not ({formula})"},
        ]
        variables[f"X{node}"] = {"states": [0, 1], "transitions": rules}
    return {"format": "ctbn/1", "variables": variables}


def grid(rows: int, columns: int) -> Model:
    """Each spin follows its neighbours, so every arc has its reverse."""
    return spins(graph_of("grid", rows, columns), 0.3)


def random_network(
    sizes: Sequence[int], seed: int = 0, span: Sequence[float] | None = None
) -> Model:
    """Two random parents each (so, cycles), log-normal rates, and a start in the last state.

    With a `span`, the rates are log-uniform between its two ends instead.
    """
    rng = np.random.default_rng(seed)
    states = {f"V{i}": [f"s{j}" for j in range(size)] for i, size in enumerate(sizes)}
    variables = {}
    for name, own in states.items():
        others = [other for other in states if other != name]
        parents = [str(p) for p in rng.choice(others, min(2, len(others)), replace=False)]
        cases = []
        for setting in itertools.product(*(states[parent] for parent in parents)):
            shape = (len(own), len(own))
            logs = rng.uniform(*np.log(span), shape) if span else rng.normal(-0.5, 1, shape)
            rates = np.exp(logs) * (1 - np.eye(len(own)))
            cases.append(
                {"given": dict(zip(parents, setting, strict=True)), "matrix": rates.tolist()}
            )
        variables[name] = {
            "states": own,
            "parents": parents,
            "intensities": cases,
            "initial": own[-1],
        }
    return {"format": "ctbn/1", "variables": variables}


def cascade(count: int, rate: float = 1.0) -> Model:
    """Each variable turns on once, after the one before. So the number that are on is Poisson."""
    never, once = [[0, 0], [0, 0]], [[0, rate], [0, 0]]
    variables: dict[str, Any] = {"X0": {"intensities": once}}
    for index in range(1, count):
        parent = f"X{index - 1}"
        cases = [
            {"given": {parent: "off"}, "matrix": never},
            {"given": {parent: "on"}, "matrix": once},
        ]
        variables[f"X{index}"] = {"parents": [parent], "intensities": cases}
    common = {"states": ["off", "on"], "initial": "off"}
    return {"variables": {name: common | own for name, own in variables.items()}}
