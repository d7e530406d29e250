"""Paths drawn given evidence."""

import jax
import numpy as np
import pytest
from jax.random import key

import ctbn_jax as ctbn

from ..oracle import Dense, random_network, random_observations


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "inflation"),
    [
        (ctbn.Exact(), 1),
        (ctbn.Importance(8000, lookahead=8), 1.5),
        (ctbn.Gibbs(3200, warmup=10), 2),
    ],
    ids=["exact", "importance", "gibbs"],
)
def test_paths_obey_the_evidence_and_follow_the_posterior(method, inflation):
    """`inflation` allows for paths that are not independent."""
    net, seen, count = random_network(1), random_observations(1), 1500
    evidence, times = ctbn.Evidence.parse(seen), np.linspace(0, 1.9, 8)
    paths = ctbn.posterior_paths(net, key(0), evidence, horizon=1.9, paths=count, method=method)
    assert paths.complete.all() and len(paths.times) == count
    assert np.asarray(paths.times)[np.asarray(paths.movers) >= 0].max() <= 1.9

    dense, states = Dense(net), np.asarray(paths.at(times))
    joint = dense.infer(times, seen)[0]
    for place, name in enumerate(net.variables):
        truth = dense.marginal(joint, name)
        shares = (states[..., place, None] == np.arange(truth.shape[1])).mean(0)
        error = inflation * np.sqrt(np.abs(truth * (1 - truth)) / count)
        assert np.all(np.abs(shares - truth) <= 4 * error + 1e-9)

    stated = float(seen[4].split("@")[1])
    assert ((paths.times == stated) & (paths.movers == 1) & (paths.states == 1)).any(1).all()
    each, exact = paths.statistics(net, per_path=True), ctbn.expected_statistics(net, 1.9, evidence)
    for values, truth in zip(*jax.device_get([*map(jax.tree.leaves, (each, exact))]), strict=True):
        error = inflation * np.sqrt((values.var(0) + 1 / count) / count)
        assert np.all(np.abs(values.mean(0) - truth) <= 4 * error)


@pytest.mark.slow
def test_exact_paths_over_many_stretches_outgrow_their_first_room():
    net = jax.tree.map(lambda x: 25 * x, random_network(1))
    evidence = ctbn.Evidence.parse(random_observations(1))
    paths = ctbn.posterior_paths(net, key(0), evidence, horizon=1.9, paths=1500)
    exact = ctbn.expected_statistics(net, 1.9, evidence)
    events = np.asarray(paths.num_events)
    counts = [exact.counts[name].sum() for name in net.variables]
    assert max(counts) > 64
    assert abs(events.mean() - sum(counts)) < 4 * events.std() / np.sqrt(1500)


def test_what_cannot_give_paths_is_refused(drug):
    def draw(evidence=None, **settings):
        ctbn.posterior_paths(drug, key(0), evidence, **{"horizon": 1.0, "paths": 1} | settings)

    with pytest.raises(ctbn.CTBNError, match="CliqueTree draws no paths"):
        draw(method=ctbn.CliqueTree())
    with pytest.raises(ctbn.CTBNError, match="not to paths"):
        draw(method=ctbn.Gibbs(precision=0.1))
    with pytest.raises(ctbn.CTBNError, match="paths must be a whole number"):
        draw(paths=0)
    with pytest.raises(ctbn.ImpossibleEvidenceError, match="Uptake=no@0"):
        draw(ctbn.Evidence.parse("Uptake=no@0"))
    with pytest.raises(ctbn.CTBNError, match="CliqueTree gives no expected statistics"):
        ctbn.expected_statistics(drug, 1.0, method=ctbn.CliqueTree())
