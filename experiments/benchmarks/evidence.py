"""Exact inference with evidence: smoothing against filtering, and a batch of networks."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.sparse.linalg import expm_multiply

import ctbn_jax as ctbn
from experiments import networks
from experiments.benchmarks import scipy_peer
from experiments.benchmarks.harness import Report, Target, require_agreement


def on_ring(
    count: int, observations: int, queries: int, horizon: float, filtered: bool
) -> Callable[[], Any]:
    net, rng = ctbn.from_dict(networks.ring(count)), np.random.default_rng(0)
    seen = ctbn.Evidence.parse(
        f"X{rng.integers(count)}={rng.choice(['up', 'down'])}@{time}"
        for time in np.sort(rng.uniform(0, horizon, observations))
    )
    times = np.linspace(0, horizon, queries + 1)[1:]
    return lambda: ctbn.infer(net, times, seen, variables="X0", filtered=filtered).prob(X0="up")


def drugs(count: int) -> list[ctbn.Network]:
    """The drug network with every rate multiplied by a log-normal factor of its own."""
    drug, rng = jax.device_get(ctbn.load("drug")), np.random.default_rng(0)
    return [
        drug.replace(
            *(
                ctbn.CIM(c.variables, c.rates * rng.lognormal(0, 0.2, c.rates.shape), c.parents)
                for c in drug.cims.values()
            )
        )
        for _ in range(count)
    ]


def our_batch(count: int) -> Callable[[], Any]:
    batch = jax.device_put(jax.tree.map(lambda *parts: np.stack(parts), *drugs(count)))
    seen = ctbn.Evidence.parse("Hungry=no@1", "Drowsy=yes@3")
    ask = jax.jit(
        jax.vmap(lambda net: ctbn.infer(net, 2.0, seen, variables="Pain").prob(Pain="yes"))
    )
    return lambda: ask(batch)


def scipy_loop(count: int) -> Callable[[], Any]:
    models = [ctbn.to_dict(net) for net in drugs(count)]
    start = scipy_peer.start(models[0])
    fed, drowsy, pain = (
        scipy_peer.indicator(models[0], s)
        for s in ({"Hungry": "no"}, {"Drowsy": "yes"}, {"Pain": "yes"})
    )

    def ask(model: networks.Model) -> float:
        generator = scipy_peer.sparse_generator(model)
        forward = expm_multiply(generator, fed * expm_multiply(generator, start))
        posterior = forward * expm_multiply(generator.T, drowsy)
        return posterior @ pain / posterior.sum()

    return lambda: np.array([ask(model) for model in models])


def run(settings: dict[str, Any], out: Path) -> Report:
    report, cores, ring = Report(), settings["cores"], settings["ring"]

    def measure(observations: int, filtered: bool) -> Any:
        mode = "filtered" if filtered else "smoothed"
        name = f"ring {ring['variables']}, {observations} observations, {mode}"
        arguments = (ring["variables"], observations, ring["queries"], ring["horizon"], filtered)
        return report.measure(name, on_ring, *arguments, cores=cores, repeats=1)

    filtered, smoothed = (measure(ring["observations"], filtered) for filtered in (True, False))
    require_agreement("the last query", filtered.value[-1], smoothed.value[-1], 1e-9)
    longer = measure(4 * ring["observations"], False)
    count = settings["networks"]
    batch = report.measure(f"{count} drug networks", our_batch, count, cores=cores)
    loop = report.measure(
        f"{count} drug networks, SciPy", scipy_loop, count, cores=cores, repeats=0
    )
    require_agreement("the drug networks", batch.value, loop.value, 1e-9)
    report.targets += [
        Target("smoothing's time over filtering's", smoothed.warm / filtered.warm, at_most=3.5),
        Target("peak memory with 4 times the observations", longer.peak / smoothed.peak, at_most=2),
        Target("drug networks: times faster than SciPy", loop.warm / batch.warm, at_least=10),
    ]
    return report
