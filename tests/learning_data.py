"""Random tables for the tests of learning, and their likelihood by the slow oracle."""

import jax
import numpy as np
import scipy.linalg

import ctbn_jax as ctbn
from ctbn_jax._data.complete import complete_gaps

from .oracle import Dense

ERRORS = [[0.85, 0.15, 0], [0.1, 0.9, 0], [0, 0, 1]]


def one_variable(states, matrix, **more):
    return ctbn.from_dict({"variables": {"X": {"states": states, "intensities": matrix, **more}}})


def illness(scale=1.0, **more):
    matrix = np.multiply([[0, 0.4, 0.1], [0.3, 0, 0.5], [0, 0, 0]], scale)
    return one_variable(["a", "b", "c"], matrix, **more)


def rows(*subjects):
    """`rows("a@0 b@1", "a@0 @2")` is a table of the variable X with two subjects."""
    cells = [(n, *cell.split("@")) for n, text in enumerate(subjects, 1) for cell in text.split()]
    ids, states, times = zip(*cells, strict=True)
    return {"id": list(ids), "time": list(map(float, times)), "X": list(states)}


def write_csv(path, table):
    lines = [table, *zip(*table.values(), strict=True)]
    path.write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
    return path


def panel(net, seed, lengths, blank=0.0):
    """Snapshots at uneven times, read through any misclassification."""
    rng, dense, net = np.random.default_rng(seed), Dense(net), jax.device_get(net)
    table = {"id": [], "time": [], **{name: [] for name in dense.names}}
    for subject, length in enumerate(lengths):
        chances, time = dense.initial, rng.uniform(0, 5)
        for _ in range(length):
            state = rng.choice(len(chances), p=chances / chances.sum())
            table["id"].append(subject)
            table["time"].append(time)
            for name, own in zip(dense.names, dense.states[state], strict=True):
                if name in net.misclassification:
                    own = rng.choice(net.variables[name].size, p=net.misclassification[name][own])
                table[name].append("" if rng.random() < blank else net.variables[name].states[own])
            gap = rng.uniform(0.2, 1.5)
            chances, time = scipy.linalg.expm(dense.generator * gap)[state].clip(0), time + gap
    return table


def observations(net, table, subject, complete=False):
    """A subject's times, and its rows as the oracle's observations: the first row, and all."""
    own = [row for row, name in enumerate(table["id"]) if name == subject]
    times = [table["time"][row] - table["time"][own[0]] for row in own]
    seen = []
    for place, row in enumerate(own):
        when = f"{times[place]}" + (f"..{times[place + 1]}" if complete and row != own[-1] else "")
        for name, variable in net.variables.items():
            if name not in table or not (cell := table[name][row]):
                continue
            text = cell.replace("|", ",")
            if name in net.misclassification and not complete:
                chances = np.asarray(net.misclassification[name]) @ variable.mask(cell.split("|"))
                text = ",".join(f"{s}:{p}" for s, p in zip(variable.states, chances, strict=True))
            seen.append((place, f"{name}={text}@{when}"))
    return times, [t.split("..")[0] for place, t in seen if not place], [text for _, text in seen]


def slow_likelihood(net, table, complete=False):
    dense, total = Dense(net), 0.0
    for subject in dict.fromkeys(table["id"]):
        _, first, everything = observations(net, table, subject, complete)
        total += dense.infer([0.0], everything)[1] - dense.infer([0.0], first)[1]
    return total


def complete_rows(net, seed, subjects, length):
    """Whole paths, one jump to a row."""
    rng, dense = np.random.default_rng(seed), Dense(net)
    table = {"id": [], "time": [], **{name: [] for name in dense.names}}
    for subject in range(subjects):
        state, time = rng.choice(len(dense.initial), p=dense.initial), 0.0
        for _ in range(length):
            table["id"].append(subject)
            table["time"].append(time)
            for name, own in zip(dense.names, dense.states[state], strict=True):
                table[name].append(dense.variables[name].states[own])
            rates = dense.generator[state].clip(0)
            time += rng.exponential(1 / rates.sum())
            state = rng.choice(len(rates), p=rates / rates.sum())
    return table


def complete_statistics(table, net):
    """The time in each state and the count of each jump, under the network's graph."""
    gaps, structure = complete_gaps(table), net.structure
    time, counts = zip(
        *map(gaps.statistics, range(len(gaps.sizes)), structure.parents), strict=True
    )
    return ctbn.Statistics(structure, *map(structure.rate_layout.stack, (time, counts)))
