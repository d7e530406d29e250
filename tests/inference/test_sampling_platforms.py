"""The samplers under `jit` and `vmap`, in float32, and exported for a GPU."""

import jax
import numpy as np
import pytest
from jax.random import key

import ctbn_jax as ctbn

from ..oracle import Dense, exports_for_cuda

SEEN = ["Barometer=rising@4"]
METHODS = [ctbn.Importance(2048), ctbn.Gibbs(2048, warmup=10)]
samplers = pytest.mark.parametrize("method", METHODS, ids=["importance", "gibbs"])


@pytest.mark.slow
@samplers
def test_a_batch_of_networks_in_float32(float32, method):
    """The last network cannot reach the observed state, and spoils only its own answer."""
    net, evidence = ctbn.load("barometer"), ctbn.Evidence.parse(SEEN)
    cim = net.cims["Barometer"]
    nets = [
        net.replace(ctbn.CIM(cim.variables[0], cim.rates * k), initial={"Barometer": "falling"})
        for k in (1, 5, 0)
    ]

    @jax.jit
    @jax.vmap
    def ask(net):
        answer = ctbn.infer(net, 2.0, evidence, method=method, key=key(0))
        return answer.marginal("Barometer"), answer.stderr.marginal("Barometer"), answer.status

    values, errors, status = ask(jax.tree.map(lambda *parts: np.stack(parts), *nets))
    assert values.dtype == np.float32 and np.isnan(values[2]).all()
    assert status.tolist() == [0, 0, ctbn.Status.NOT_CONVERGED]
    truth = np.concatenate([Dense(net).infer([2.0], SEEN)[0] for net in nets[:2]])
    assert np.all(np.abs(values[:2] - truth) <= 4 * errors[:2]) and errors[:2].max() < 0.03


@pytest.mark.slow
@samplers
def test_sampled_paths_export_for_cuda(method):
    def draw(net, key):
        evidence = ctbn.Evidence.parse("Barometer=steady->rising@1")
        return ctbn.posterior_paths(net, key, evidence, horizon=2.0, paths=4, method=method).times

    assert exports_for_cuda(draw, ctbn.load("barometer"), key(0))


@pytest.mark.slow
def test_a_precision_is_refused_under_jit():
    net, method = ctbn.load("barometer"), ctbn.Importance(precision=0.01)
    evidence = ctbn.Evidence.parse(SEEN)
    with pytest.raises(ctbn.CTBNError, match="give samples"):
        jax.jit(lambda key: ctbn.infer(net, 2.0, evidence, method=method, key=key))(key(0))
