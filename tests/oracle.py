"""Slow and obvious answers in NumPy, and random problems to put to them.

Nothing here calls the package, except to read a network's arrays and to build one.
"""

import itertools
import json
from pathlib import Path

import jax
import numpy as np
import scipy.linalg

import ctbn_jax as ctbn
from ctbn_jax._jax.backend import as_accelerator

DRUG = json.loads((Path(__file__).parent / "data" / "drug_reference.json").read_text())


def random_network(seed, sizes=(2, 3, 2, 4), zeros=0.0, decades=1.0):
    """A cyclic network with a coupled start. The seed changes only numbers: nothing recompiles."""
    rng = np.random.default_rng(seed)
    variables = [ctbn.Variable(f"V{i}", [f"s{j}" for j in range(k)]) for i, k in enumerate(sizes)]
    cims, initial = [], {}
    for i, variable in enumerate(variables):
        parents = [
            variables[j]
            for j in dict.fromkeys([(i + 2) % len(sizes), (i - 1) % len(sizes)][i % 2 :])
            if j != i
        ]
        shape = (*(p.size for p in parents), variable.size, variable.size)
        rates = 10 ** rng.uniform(-decades / 2, decades / 2, shape) * (rng.random(shape) >= zeros)
        cims.append(ctbn.CIM(variable, rates * (1 - np.eye(variable.size)), parents))
        later = variables[i + 1 : i + 2]
        table = rng.dirichlet(np.ones(variable.size), [p.size for p in later])
        initial[variable.name] = ctbn.Initial(variable, table, later)
    return ctbn.Network(cims, initial)


def random_observations(seed):
    """One of every kind, an implied transition too, for `random_network` of the default sizes."""
    t = np.sort(np.random.default_rng(seed).uniform(0.1, 2.5, 8)).round(3) + np.arange(8) / 64
    return [
        f"V0=s1@{t[0]}",
        f"V1=s0,s2@{t[5]}",
        f"V3=s0:0.2,s1:0.9,s3:1.5@{t[2]}",
        f"V3=s1,s2,s3@{t[1]}..{t[4]}",
        f"V1=s0->s1@{t[3]}",
        f"V2=s0@{t[4]}..{t[6]}",
        f"V2=s1@{t[6]}..{t[7]}",
    ]


class Dense:
    """A network's joint process, built one entry at a time."""

    def __init__(self, net):
        net = jax.device_get(net)
        self.variables = dict(net.variables)
        self.names = list(self.variables)
        self.sizes = [v.size for v in self.variables.values()]
        self.states = np.array(list(itertools.product(*map(range, self.sizes))))
        self.generator = np.zeros((len(self.states),) * 2)
        self.initial = np.ones(len(self.states))
        for axis, name in enumerate(self.names):
            cim, start = net.cims[name], net.initial[name]
            parents, start_parents = (
                [self.names.index(p.name) for p in x.parents] for x in (cim, start)
            )
            for row, state in enumerate(self.states):
                chances = start.probabilities[tuple(state[start_parents])]
                self.initial[row] *= chances[state[axis]] / chances.sum()
                for target in set(range(self.sizes[axis])) - {state[axis]}:
                    column = np.ravel_multi_index(
                        (*state[:axis], target, *state[axis + 1 :]), self.sizes
                    )
                    self.generator[row, column] = cim.rates[(*state[parents], state[axis], target)]
        self.generator -= np.diag(self.generator.sum(1))

    def weights(self, name, text):
        """`a`, `a,b` or `a:0.2,b:0.9` at every joint state."""
        given = dict((part + ":1").split(":")[:2] for part in text.split(","))
        own = np.array([float(given.get(state, 0)) for state in self.variables[name].states])
        return own[self.states[:, self.names.index(name)]]

    def marginal(self, joint, name):
        joint = np.asarray(joint).reshape(-1, *self.sizes)
        return joint.sum(tuple(1 + i for i, other in enumerate(self.names) if other != name))

    def infer(self, times, observations=(), filtered=False):
        """The joint distribution [time, joint state], and the log-evidence."""
        seen = []
        for text in observations:
            name, states, when = text.replace("@", "=").split("=")
            start, _, end = when.partition("..")
            seen.append((name, states, float(start), float(end) if end else None))
        cuts = sorted({0.0, *map(float, times), *(t for o in seen for t in o[2:] if t is not None)})
        starts, ends = np.array([(o[2], o[3] or o[2]) for o in seen]).reshape(-1, 2).T

        def near(time):
            return [seen[i] for i in np.flatnonzero((starts <= time) & (time <= ends))]

        steps = [self._instant(near(0.0), 0.0)]
        steps += [
            self._stretch(near(a), a, b) @ self._instant(near(b), b)
            for a, b in itertools.pairwise(cuts)
        ]
        forward, backward, log_evidence = [self.initial], [np.ones(len(self.states))], 0.0
        for step in steps:
            vector = forward[-1] @ step
            log_evidence += np.log(vector.sum())
            forward.append(vector / vector.sum())
        for step in steps[:0:-1]:
            vector = step @ backward[-1]
            backward.append(vector / vector.max())
        joint = np.array(forward[1:]) * (1 if filtered else np.array(backward[::-1]))
        joint = joint[[cuts.index(float(t)) for t in times]]
        return joint / joint.sum(1, keepdims=True), log_evidence

    def _stretch(self, seen, start, end):
        inside = np.ones(len(self.states))
        for name, states, first, last in seen:
            if last is not None and first <= start < last:
                inside *= self.weights(name, states)
        return scipy.linalg.expm(self.generator * np.outer(inside, inside) * (end - start)) * inside

    def _instant(self, seen, time):
        matrix, after = np.eye(len(self.states)), np.ones(len(self.states))
        jumps = self.generator - np.diag(np.diag(self.generator))
        for name, states, first, last in seen:
            if "->" in states and first == time:
                matrix = jumps * np.outer(
                    *(self.weights(name, side) for side in states.split("->"))
                )
            elif first == time or (last is not None and first < time < last):
                after *= self.weights(name, states)
            elif last == time:
                for other, begun, when, _ in seen:
                    if (other, when) == (name, time) and "->" not in begun:
                        old, new = self.weights(name, states), self.weights(name, begun)
                        matrix = matrix if old @ new else jumps * np.outer(old, new > 0)
        return matrix * after


def exports_for_cuda(function, *arguments):
    """Export fails on a host callback, so this shows that there is none."""
    with as_accelerator():
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    return exported.platforms == ("cuda",) and "callback" not in exported.mlir_module()
