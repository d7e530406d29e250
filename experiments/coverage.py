"""How often the 95% intervals of `fit` cover the true rates, when one variable is never seen."""

import warnings
from typing import Any

import jax
import numpy as np
from tqdm import trange

import ctbn_jax as ctbn
from ctbn_jax._cli.output import print_table
from ctbn_jax._plot.canvas import save_figure
from ctbn_jax._plot.prevalence import prevalence
from experiments.settings import start


def study(net: ctbn.Network, settings: dict[str, Any], number: int) -> ctbn.Fit:
    """Simulate visits at uneven times, and fit them from rates that are up to twice off."""
    rng = np.random.default_rng([settings["seed"], number])
    subjects, visits = settings["subjects"], settings["visits"]
    times = np.cumsum(rng.uniform(*settings["gap"], (subjects, visits)), 1)
    times -= times[:, :1]
    key = jax.random.fold_in(jax.random.key(settings["seed"]), number)
    paths = jax.device_get(
        ctbn.simulate(net, key, horizon=visits * settings["gap"][1], paths=subjects)
    )
    table = {"id": np.repeat(np.arange(subjects), visits), "time": times.ravel()}
    for index, (name, variable) in enumerate(net.variables.items()):
        if name not in settings["hidden"]:
            past = (paths.movers == index)[:, None] & (paths.times[:, None] <= times[..., None])
            latest = np.max(past * np.arange(1, past.shape[-1] + 1), -1)
            states = np.column_stack([paths.initial[:, index], paths.states])
            table[name] = np.array(variable.states)[np.take_along_axis(states, latest, 1).ravel()]
    parameters = ctbn.Parameters(net)
    guess = parameters.network(
        parameters.start + np.log(2) * rng.uniform(-1, 1, len(parameters.labels))
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ctbn.CTBNWarning)  # counted below, as misses
        return ctbn.fit(guess, table, observed="panel")


def main() -> None:
    settings, out = start("coverage", __doc__)
    net = ctbn.from_dict(settings["model"])
    parameters = ctbn.Parameters(net)
    truth = np.exp(np.asarray(parameters.start))
    fits = [study(net, settings, number) for number in trange(settings["studies"], mininterval=10)]
    low, high, estimate = (
        np.array([[row[key] for row in fit.rates] for fit in fits], float)
        for key in ("low", "high", "estimate")
    )
    covered = (low <= truth) & (truth <= high)
    columns = (parameters.labels, truth, np.median(estimate, 0).round(3), covered.mean(0))
    print_table(["rate", "true", "median estimate", "covered"], list(zip(*columns, strict=True)))
    error = covered.mean(1).std() / np.sqrt(len(fits))
    print(f"\nall intervals: {covered.mean():.3f} ± {error:.3f}")
    print(f"fits that did not converge: {sum(not fit.converged for fit in fits)}")
    print(f"undetermined rates, counted as misses: {np.isnan(low).sum()}")
    save_figure(prevalence(fits[0]), out / "prevalence.png")


if __name__ == "__main__":
    main()
