"""Fitting complete paths that are already in memory, against causal-hub."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ctbn_jax as ctbn
from experiments import networks
from experiments.benchmarks import peers
from experiments.benchmarks.harness import Later, Report, require_agreement


def _draw(settings: dict[str, Any]) -> tuple[ctbn.Network, ctbn.Paths]:
    net = ctbn.from_dict(networks.random_network(settings["sizes"]))
    key = jax.random.key(0)
    return net, ctbn.simulate(net, key, horizon=settings["horizon"], paths=settings["paths"])


def _rates(net: ctbn.Network, order: ctbn.Network) -> np.ndarray:
    """All the rates of `net`, with variables and parents in the order of another network."""
    return np.concatenate(
        [
            np.einsum(
                net.cims[name].rates,
                [*map(cim.parents.index, net.cims[name].parents), ...],
                [*range(len(cim.parents)), ...],
            ).ravel()
            for name, cim in order.cims.items()
        ]
    )


def by_fit(settings: dict[str, Any]) -> Callable[[], Any]:
    net, paths = _draw(settings)
    return lambda: _rates(ctbn.fit(net, paths, observed="complete").network, net)


def by_statistics(settings: dict[str, Any]) -> Callable[[], Any]:
    net, paths = _draw(settings)

    def work() -> np.ndarray:
        found = jax.device_get(paths.statistics(net))
        return np.concatenate(
            [(found.counts[n] / found.time[n][..., None]).ravel() for n in net.cims]
        )

    return work


def causal_hub(settings: dict[str, Any]) -> Callable[[], Any]:
    import pandas
    from causal_hub.datasets import CatTrjs

    net, paths = _draw(settings)
    rows = pandas.DataFrame(paths.columns()).astype(
        {name: pandas.CategoricalDtype(v.states) for name, v in net.variables.items()}
    )
    data = CatTrjs.from_pandas([path.drop(columns="id") for _, path in rows.groupby("id")])
    model = peers.to_causal_hub(net)

    def work() -> Later:
        fitted = type(model).fit(data, model.graph(), method="mle", parallel=True)
        return Later(lambda: _rates(peers.from_causal_hub(fitted), net))

    return work


def run(settings: dict[str, Any], out: Path) -> Report:
    report, how = Report(), {"cores": settings["cores"], "repeats": settings["repeats"]}
    fitted = report.measure("fit", by_fit, settings, **how)
    others = {"statistics": by_statistics}
    if peers.installed("causal_hub"):
        others["causal-hub"] = causal_hub
    for name, work in others.items():
        require_agreement(
            name, report.measure(name, work, settings, **how).value, fitted.value, 1e-9
        )
    return report
