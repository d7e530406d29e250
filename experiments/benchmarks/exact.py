"""Exact marginals against SciPy's `expm_multiply` and pyAgrum, and their cost against size."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import expm_multiply

import ctbn_jax as ctbn
from ctbn_jax._plot.canvas import canvas, colour, save_figure
from experiments import networks
from experiments.benchmarks import peers, scipy_peer
from experiments.benchmarks.harness import Report, Target, require_agreement


def ours(model: networks.Model, time: float) -> Callable[[], Any]:
    net = ctbn.from_dict(model)

    def work() -> Any:
        answer = ctbn.infer(net, time)
        return np.concatenate([answer.marginal(name) for name in net.variables])

    return work


def scipy(model: networks.Model, time: float) -> Callable[[], Any]:
    generator, start = scipy_peer.sparse_generator(model) * time, scipy_peer.start(model)
    return lambda: scipy_peer.marginals(model, expm_multiply(generator, start))


def pyagrum(model: networks.Model, time: float) -> Callable[[], Any]:
    from pyagrum.ctbn import SimpleInference

    theirs = peers.to_pyagrum(ctbn.from_dict(model))

    def work() -> Any:
        inference = SimpleInference(theirs)
        inference.makeInference(time)
        return np.concatenate([inference.posterior(name).toarray() for name in model["variables"]])

    return work


def run(settings: dict[str, Any], out: Path) -> Report:
    report, time, cores = Report(), settings["time"], settings["cores"]

    def compare(
        name: str,
        model: networks.Model,
        peer_repeats: int,
        peer: tuple[str, Any] = ("SciPy", scipy),
    ) -> tuple[float, float]:
        own = report.measure(name, ours, model, time, cores=cores, repeats=settings["repeats"])
        other = report.measure(
            f"{name}, {peer[0]}", peer[1], model, time, cores=cores, repeats=peer_repeats
        )
        require_agreement(name, own.value, other.value, 1e-9)
        return own.warm, other.warm

    if peers.installed("pyagrum"):
        drug = peers.from_uniform_start(ctbn.to_dict(ctbn.load("drug")))
        compare("drug network", drug, 0, ("pyAgrum", pyagrum))
    rings = {
        count: compare(f"ring {count}", networks.ring(count), 1) for count in settings["rings"]
    }
    random = compare("random network", networks.random_network(settings["random_sizes"]), 0)
    main, large = (f"ring {count}" for count in (max(rings), settings["large_ring"]))
    largest = report.measure(
        large, ours, networks.ring(settings["large_ring"]), time, cores=cores, repeats=1
    )
    require_agreement(large, largest.value[1::2], networks.ring_up(time), 1e-9)

    measured = report.measurements
    report.targets += [
        Target(
            f"{main}: times faster than SciPy",
            rings[max(rings)][1] / rings[max(rings)][0],
            at_least=8,
        ),
        Target("random network: times faster than SciPy", random[1] / random[0], at_least=20),
        *(
            Target(f"{name}: GB", measured[name].peak, at_most=1)
            for name in (main, "random network")
        ),
        Target(
            f"{large}: time over that of {main}", largest.warm / measured[main].warm, at_most=30
        ),
        Target(f"{large}: GB", largest.peak, at_most=3),
    ]
    with canvas(6, 3.6) as figure:
        panel = figure.subplots()
        own, peer = zip(*rings.values(), strict=True)
        panel.semilogy(
            [*rings, settings["large_ring"]],
            [*own, largest.warm],
            "o-",
            color=colour(0),
            label="ctbn-jax",
        )
        panel.semilogy(
            list(rings), peer, "s-", color=colour(1), label="SciPy, matrix already built"
        )
        panel.set(xlabel="binary variables in the ring", ylabel="warm time for all marginals (s)")
        panel.set_xticks([*rings, settings["large_ring"]])
        panel.legend()
    save_figure(figure, out / "exact-scaling.png")
    return report
