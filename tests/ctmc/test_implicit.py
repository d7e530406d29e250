"""The engine for large stiff networks, at sizes where a dense answer can check it."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctbn_jax as ctbn

from ..inference.test_gradients import along, moved, random_direction, slope
from ..oracle import Dense, random_network

IMPLICIT = ctbn.Exact("implicit")
SEEN = ["V1=s0,s2@30", "V3=s1,s2,s3@60..60.001"]


@pytest.mark.slow
def test_stiff_random_networks_within_the_estimated_error(monkeypatch):
    monkeypatch.setattr(
        "ctbn_jax._ctmc.engine._MOST_DENSE", 0
    )  # so that `Exact()` has to choose it
    for seed in range(4):
        net = random_network(seed, zeros=0.1, decades=7)
        answer = ctbn.infer(net, [10.0, 1e4], ctbn.Evidence.parse(SEEN))
        expected, log_evidence = Dense(net).infer([10.0, 1e4], SEEN)
        error = np.abs(answer.joint(*net.variables).reshape(2, -1) - expected).max()
        assert error <= answer.error_bound <= 1e-6
        assert_allclose(answer.log_evidence, log_evidence, atol=1e-8)


@pytest.mark.slow
def test_a_lasting_oscillation_is_resolved_or_refused():
    clock = ctbn.Variable("Clock", range(30))
    net = ctbn.Network([ctbn.CIM(clock, np.roll(np.eye(30), 1, 1))], {"Clock": "0"})
    assert_allclose(
        ctbn.infer(net, 100.0, method=IMPLICIT).marginal("Clock"),
        Dense(net).infer([100])[0][0],
        atol=1e-7,
    )
    answer = jax.jit(lambda net: ctbn.infer(net, 100.0, method=IMPLICIT))(net)
    assert answer.status == ctbn.Status.NOT_CONVERGED and np.isnan(answer.marginal("Clock")).all()


def test_evidence_rarer_than_its_absolute_error_is_refused(monkeypatch):
    monkeypatch.setattr("ctbn_jax._inference.exact.solve._MOST_PIECES", 1)
    net = ctbn.Network([ctbn.CIM(ctbn.Variable("X", ["a", "b"]), [[0, 1], [0, 0]])], {"X": "a"})
    with pytest.raises(ctbn.NumericalError, match="did not converge"):
        ctbn.infer(net, 1.0, ctbn.Evidence.parse("X=a@25"), filtered=True, method=IMPLICIT)


@pytest.mark.slow
def test_gradient():
    net = random_network(0, zeros=0.1, decades=5)

    @jax.grad
    def gradient(net):
        return ctbn.infer(net, 5.0, method=IMPLICIT).prob(V0="s0")

    direction = random_direction(net, np.random.default_rng(0))
    expected = slope(lambda h: Dense(moved(net, direction, h)).infer([5.0])[0][0, :24].sum())
    assert_allclose(along(jax.jit(gradient)(net), direction), expected, rtol=1e-6)
