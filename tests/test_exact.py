"""Both exact engines against reference values and a dense NumPy version."""

import pytest
from numpy.testing import assert_allclose

import ctbn_jax as ctbn

from .oracle import Dense, random_network, random_observations

engines = pytest.mark.parametrize("engine", ["dense", "matrix-free"])
TIMES = [1.7, 0.0, 3.0, 0.4, 1.7]


def joint(answer):
    return answer.joint(*(v.name for v in answer.variables)).reshape(answer.times.size, -1)


@engines
@pytest.mark.parametrize("filtered", [False, True])
def test_random_cyclic_networks_with_every_kind_of_observation(engine, filtered):
    for seed in range(6):
        net, seen = random_network(seed, zeros=0.15 * (seed % 2)), random_observations(seed)
        # The last two queries fall on the stated and the implied transition.
        times = [*TIMES, *(float(seen[i].split("@")[1].split("..")[0]) for i in (4, 6))]
        evidence = ctbn.Evidence.parse(seen[::-1] if seed % 3 else seen)
        answer = ctbn.infer(net, times, evidence, filtered=filtered, method=ctbn.Exact(engine))
        expected, log_evidence = Dense(net).infer(times, seen, filtered)
        assert_allclose(joint(answer), expected, rtol=1e-9, atol=1e-14)
        assert_allclose(answer.log_evidence, log_evidence, atol=1e-10)
