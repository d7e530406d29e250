"""The likelihood-ratio gradient against finite differences of dense exponentials."""

import jax
import numpy as np
import pytest
import scipy.linalg

import ctbn_jax as ctbn

from ..oracle import Dense, random_network

KEY = jax.random.key(0)


def exact_gradient(nets, lengths):
    """Of P(V1 = s0 at the end), for each network of a sequence, as one flat array."""

    def value(nets):
        dense = [Dense(net) for net in nets]
        joint = dense[0].initial
        for own, length in zip(dense, lengths, strict=True):
            joint = joint @ scipy.linalg.expm(own.generator * length)
        return dense[0].marginal(joint, "V1")[0, 0]

    leaves, tree = jax.tree.flatten(jax.tree.map(np.array, nets))
    base, slopes = value(nets), []
    for leaf in leaves:
        for place in np.ndindex(leaf.shape):
            leaf[place] += 1e-7
            slopes.append((value(tree.unflatten(leaves)) - base) / 1e-7)
            leaf[place] -= 1e-7
    return base, np.array(slopes)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(jax.device_get(tree))])


@pytest.mark.slow
def test_estimates_on_a_schedule_lie_within_their_standard_errors():
    nets = [random_network(seed, sizes=(2, 3), zeros=0.15) for seed in (0, 1)]
    schedule = ctbn.Schedule(nets, [0.4])
    paths = ctbn.simulate(schedule, KEY, horizon=0.7, paths=60_000)
    values = 1e3 + (np.asarray(paths.at(0.7, "V1")) == 0)  # the baseline must remove the 1e3
    estimate = ctbn.likelihood_ratio_gradient(schedule, paths, values)
    value, exact = exact_gradient(nets, [0.4, 0.3])
    assert abs(estimate.value - 1e3 - value) < 4 * estimate.value_stderr
    gradient, stderr = flat(estimate.gradient.networks), flat(estimate.stderr.networks)
    seen = stderr > 0
    misses = (gradient - exact)[seen] / stderr[seen]
    assert seen.sum() > 30 and np.abs(misses).max() < 4 and 0.6 < misses.std() < 1.4
    assert np.median(stderr[seen]) < 0.1 * np.abs(exact[seen]).mean()
    np.testing.assert_allclose(exact[stderr == 0], 0, atol=1e-7)
    for net, found in zip(nets, estimate.gradient.networks, strict=True):
        for name, cim in net.cims.items():
            closed = (np.asarray(cim.rates) == 0) & ~np.eye(cim.rates.shape[-1], dtype=bool)
            np.testing.assert_array_equal(np.isnan(found.cims[name].rates), closed)
    assert np.isnan(gradient).any() and np.isnan(estimate.gradient.changes).all()


def test_a_jump_that_no_path_made_has_an_infinite_standard_error():
    net = ctbn.Network([ctbn.CIM(ctbn.Variable("X", ["a", "b"]), [[0, 1], [1e-9, 0]])], {"X": "a"})
    variables, times = net.structure.variables, np.array([[0.25], [np.inf], [0.5]])
    jumped = np.isfinite(times).astype(int)
    arrays = 0 * jumped, times, jumped - 1, 2 * jumped - 1, jumped[:, 0], np.ones(3, bool)
    paths = ctbn.Paths(variables, *arrays, np.array(1.0))
    estimate = ctbn.likelihood_ratio_gradient(net, paths, [3, 1, 8])
    scores = [1 - 0.25, -1, 1 - 0.5]
    assert estimate.gradient.cims["X"].rates[0, 1] == pytest.approx(np.cov(scores, [3, 1, 8])[0, 1])
    assert np.isinf(estimate.stderr.cims["X"].rates).tolist() == [[False, False], [True, False]]
    for values, words in (([1, 2], "shape"), ([1, np.nan, 2], "path 1 is not finite")):
        with pytest.raises(ctbn.CTBNError, match=words):
            ctbn.likelihood_ratio_gradient(net, paths, values)
