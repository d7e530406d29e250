"""Generated questions that mislead approximate methods, and easy ones, with exact answers.

The cases of one family differ only in their numbers, so they share their compiled kernels.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import ctbn_jax as ctbn
from experiments.networks import chain, random_network

Rng = np.random.Generator
TIMES = (0.5, 1.0)


class Case(NamedTuple):
    network: ctbn.Network
    observe: list[str]
    asked: list[str]
    lumped: ctbn.Network | None = None
    """A smaller network with the same answer, where the real one is too large to solve."""

    def answer(self, **options: Any) -> Any:
        evidence = ctbn.Evidence.parse(self.observe)
        return ctbn.infer(self.network, TIMES, evidence, variables=self.asked, **options)

    def exact(self) -> Any:
        return self._replace(network=self.lumped or self.network).answer()


def cases(family: str, count: int, **shape: Any) -> Iterator[Case]:
    make = {f.__name__: f for f in (cascade, common_cause, coupled, decades, spins)}[family]
    return (make(np.random.default_rng(seed), **shape) for seed in range(count))


def cascade(rng: Rng, length: int, branches: int = 1, observe: str = "Alarm=bad@1") -> Case:
    """Rare faults run down branches of `length` variables to one alarm, which can be false."""
    fast, leak = length * _between(rng, 0.4, 4), _between(rng, 1e-12, 1e-5)
    false = _between(rng, 1e-8, 1e-3)
    whole, lumped, ends, fronts = [], [], [], []
    for branch in "ABC"[:branches]:
        root, *links = (_part(f"{branch}{i}") for i in range(length))
        cause = _fails(root, _between(rng, 1e-7, 1e-2))
        whole += [cause]
        whole += [_fails(b, [leak, fast], a) for a, b in itertools.pairwise([root, *links])]
        # Nothing is repaired, so only the last link that has failed matters to the alarm.
        front = ctbn.Variable(f"{branch} front", ["ok", *map(str, range(1, length))])
        rates = np.stack([np.triu(np.full((length, length), leak), 1)] * 2)
        rates[:, np.arange(length - 1), np.arange(1, length)] = fast
        rates[0, 0, 1] = leak
        lumped += [cause, ctbn.CIM(front, rates, [root])]
        ends, fronts = [*ends, links[-1]], [*fronts, front]

    def finish(cims: list[ctbn.CIM], parents: list[ctbn.Variable], size: int) -> ctbn.Network:
        reached = (np.indices((size,) * branches) == size - 1).any(0)
        return _all_ok([*cims, _fails(_part("Alarm"), np.where(reached, fast, false), *parents)])

    asked = [f"{branch}0" for branch in "ABC"[:branches]]
    return Case(
        finish(whole, ends, 2), [observe], [*asked, "Alarm"], finish(lumped, fronts, length)
    )


def common_cause(rng: Rng, pumps: int) -> Case:
    """A short, rare surge breaks every pump. One is seen broken."""
    power, parts = _part("Power"), [_part(f"Pump{i}") for i in range(pumps)]
    surges = [[0, _between(rng, 1e-4, 1e-1)], [_between(rng, 1, 20), 0]]
    rates = [_between(rng, 1e-6, 1e-2), _between(rng, 3, 60)]
    network = _all_ok([ctbn.CIM(power, surges), *(_fails(part, rates, power) for part in parts)])
    return Case(network, ["Pump0=bad@1"], list(network.variables))


def coupled(rng: Rng, length: int) -> Case:
    """Each variable copies the one before it, quickly and almost without error."""
    parts = [_part(f"X{i}") for i in range(length)]
    turn, copy, err = _between(rng, 1e-2, 2), _between(rng, 5, 40), _between(rng, 1e-5, 1e-1)
    follows = [[[0, err], [copy, 0]], [[0, copy], [err, 0]]]
    cims = [ctbn.CIM(b, follows, [a]) for a, b in itertools.pairwise(parts)]
    network = _all_ok([ctbn.CIM(parts[0], [[0, turn], [turn, 0]]), *cims])
    return Case(network, [f"X{length - 1}=bad@1"], list(network.variables))


def decades(rng: Rng, sizes: Sequence[int], span: Sequence[float]) -> Case:
    """One cyclic graph, with log-uniform rates, and three variables seen in random states."""
    network = ctbn.from_dict(random_network(sizes))
    cims = []
    for cim in network.cims.values():
        rates = _between(rng, span[0], span[1], cim.rates.shape) * (1 - np.eye(cim.rates.shape[-1]))
        cims.append(ctbn.CIM(cim.variables[0], rates, cim.parents))
    observe = [f"V{i}=s{rng.integers(sizes[i])}@{time}" for i, time in enumerate((0.4, 0.7, 1))]
    return Case(network.replace(*cims), observe, list(network.variables))


def spins(rng: Rng, length: int) -> Case:
    """A chain of spins, with its middle and its end seen in random states."""
    network = ctbn.from_dict(chain(length))
    seen = ((length // 2, 0.7), (length - 1, 1))
    observe = [f"X{i}={rng.choice(['down', 'up'])}@{time}" for i, time in seen]
    return Case(network, observe, list(network.variables))


def _between(rng: Rng, low: float, high: float, shape: Any = None) -> Any:
    return np.exp(rng.uniform(np.log(low), np.log(high), shape))


def _part(name: str) -> ctbn.Variable:
    return ctbn.Variable(name, ["ok", "bad"])


def _fails(part: ctbn.Variable, rates: Any, *parents: ctbn.Variable) -> ctbn.CIM:
    return ctbn.CIM(part, np.multiply.outer(rates, [[0, 1], [0, 0]]), parents)


def _all_ok(cims: list[ctbn.CIM]) -> ctbn.Network:
    return ctbn.Network(cims, {cim.variables[0].name: "ok" for cim in cims})
