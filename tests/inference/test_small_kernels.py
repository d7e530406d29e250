"""Outside `jit`, small questions share their kernels."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctbn_jax as ctbn
from experiments import networks

from ..oracle import random_network, random_observations

seen = ctbn.Evidence.parse


@pytest.fixture
def compiled():
    names = []

    def listen(event, _, **more):
        names.extend([more.get("fun_name")] * ("backend_compile" in event))

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def test_further_questions_compile_nothing(drug, compiled):
    ctbn.infer(drug, 3.0).marginal("Pain")
    assert compiled
    compiled.clear()
    two = seen("Hungry=no@1", "Drowsy=yes@3")
    ctbn.infer(drug, [1.0, 2.0, 6.0, 7.0], two).joint("Pain", "Drowsy", given={"Hungry": "no"})
    ctbn.infer(drug, 2.0, variables="Barometer").marginal("Barometer")
    ctbn.infer(drug, np.linspace(0, 6, 50), seen("Uptake=yes@0..2"), filtered=True).prob(Pain="yes")
    ctbn.infer(drug, [1.0, 4.0], seen("Pain=yes->no@2"), variables="Drowsy").marginal("Drowsy")
    assert compiled == []


@pytest.mark.slow
def test_another_network_of_like_size_compiles_nothing(compiled):
    def ask(net, times):
        name, variable = [*net.variables.items()][-1]
        target = {name: variable.states[-1]}
        ctbn.infer(net, times).marginal(name)
        ctbn.stationary(net).marginal(name)
        ctbn.passage(net, target).mean()
        ctbn.passage(net, target).cdf(times)

    ask(ctbn.from_dict(networks.ring(6)), [1.0])
    assert compiled
    compiled.clear()
    ask(random_network(0), [0.5, 2.0, 3.0])
    assert compiled == []


@pytest.mark.slow
@pytest.mark.parametrize("filtered", [False, True])
def test_a_list_agrees_with_the_product_that_jit_takes(filtered):
    def ask(net):
        evidence = seen(random_observations(1))
        answer = ctbn.infer(net, [2.0, 0.3, 1.1], evidence, filtered=filtered)
        return answer.joint("V3", "V0"), answer.log_evidence

    net = random_network(1)
    for listed, product in zip(ask(net), jax.jit(ask)(net), strict=True):
        assert_allclose(listed, product, rtol=1e-11)
