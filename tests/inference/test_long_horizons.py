"""Expected times, counts and rewards at very long and infinite horizons, against closed forms."""

import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctbn_jax as ctbn

INF = math.inf
# s0 and s1 are transient; s2 and s3 are a closed class.
RATES = np.array([[0, 7, 0, 0], [2, 0, 3, 0], [0, 0, 0, 1], [0, 0, 4, 0]], float)
VISITS = np.linalg.inv([[7, -7], [-2, 5]])
X = ctbn.Variable("X", ["s0", "s1", "s2", "s3"])


def chain(rates=RATES):
    return ctbn.Network([ctbn.CIM(X, rates)], {"X": "s0"})


@pytest.mark.parametrize("horizon", [1e9, 1e13, 5e14, 1e17])
def test_a_short_stay_keeps_its_digits_at_a_long_horizon(horizon):
    found = ctbn.expected_statistics(chain(np.diag([7.0, 0, 0], 1)), horizon)
    assert_allclose(found.time["X"], [1 / 7, horizon - 1 / 7, 0, 0], rtol=1e-13)
    assert_allclose(found.counts["X"][0, 1], 1, rtol=1e-13)
    found = ctbn.expected_statistics(chain(), horizon)
    assert_allclose(found.time["X"][:2], VISITS[0], rtol=1e-13)
    assert_allclose(found.time["X"][2:], np.array([0.8, 0.2]) * horizon, rtol=1e-8)
    assert_allclose(found.counts["X"][1, 2], 1, rtol=1e-13)


@pytest.mark.slow
def test_a_long_horizon_with_evidence_all_along_it():
    """Never to enter s3 kills s2 at the rate 1, which is slower than the others are left."""
    rates, horizon = RATES * np.array([[10], [10], [1], [1]]), 1e13
    seen = ctbn.Evidence.parse(f"X=s0,s1,s2@0..{horizon}")
    ahead = np.linalg.inv([[69, -70], [-20, 49]])
    times = ahead[0] * ahead[:, 1] / ahead[0, 1]
    assert_allclose(
        ctbn.expected_statistics(chain(rates), horizon, seen).time["X"][:2], times, 1e-11
    )


def test_a_state_out_of_reach_that_would_explain_the_evidence_better():
    rates, horizon = np.zeros((4, 4)), 1e13
    rates[0, 1], rates[1, 3] = 7, 1
    seen = ctbn.Evidence.parse(f"X=s0,s1,s2@0..{horizon}")
    found = ctbn.expected_statistics(chain(rates), horizon, seen)
    assert_allclose(found.time["X"], [1 / 6, horizon - 1 / 6, 0, 0], rtol=1e-12)


@pytest.mark.slow
def test_a_horizon_too_long_for_the_implicit_engine_is_an_error():
    with pytest.raises(ctbn.NumericalError, match="converge"):
        ctbn.expected_statistics(chain(np.diag([7.0, 0, 0], 1)), 1e9, method=ctbn.Exact("implicit"))


@pytest.mark.slow
def test_the_gradient_at_a_long_horizon():
    slopes = jax.grad(lambda net: ctbn.expected_reward(net, {"X=s0": 1}, 1e14))(chain())
    assert_allclose(slopes.cims["X"].rates[0, 1], -5 / 3 / 49, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["dense", "matrix-free"])
def test_all_time_is_finite_only_in_transient_states(engine):
    found = ctbn.expected_statistics(chain(), INF, method=ctbn.Exact(engine))
    assert_allclose(found.time["X"], [*VISITS[0], INF, INF])
    counts = [[0, 5 / 3, 0, 0], [2 / 3, 0, 1, 0], [0, 0, 0, INF], [0, 0, INF, 0]]
    assert_allclose(found.counts["X"], counts)
    found = ctbn.expected_statistics(chain(np.diag([7.0, 0, 1], 1)), INF, method=ctbn.Exact(engine))
    assert_allclose(found.time["X"], [1 / 7, INF, 0, 0])


@pytest.mark.slow
def test_all_time_with_evidence_and_a_change_of_rates():
    plan = ctbn.what_if(chain(), scale={"X=s1->s2": 0.5}, at=2.0)
    seen = ctbn.Evidence.parse("X=s1@1")
    found, long = (ctbn.expected_statistics(plan, horizon, seen) for horizon in (INF, 1e3))
    assert_allclose(found.time["X"], [*long.time["X"][:2], INF, INF], rtol=1e-12)
    assert_allclose(found.counts["X"][:2], long.counts["X"][:2], rtol=1e-12, atol=1e-15)
    assert_allclose(ctbn.expected_reward(plan, {"X=s0": 1}, INF, seen), long.time["X"][0], 1e-12)


@pytest.mark.slow
def test_rewards_for_all_time():
    net, once = chain(), {"X=s0": 2.0, "X=s1->s2": -1.0}
    assert_allclose(ctbn.expected_reward(net, once, INF), 2 * VISITS[0, 0] - 1)
    assert_allclose(ctbn.expected_reward(net, once | {"X=s3": 0}, discount=0), 2 * VISITS[0, 0] - 1)
    assert ctbn.expected_reward(net, {"X=s2->s3": -1}, INF) == -INF
    assert ctbn.expected_reward(net, {"X=s2": 1, "X=s3": -3}, INF) == INF
    assert ctbn.expected_reward(net, {"X=s2": 1, "X=s3": -5}, INF) == -INF
    with pytest.raises(ctbn.CTBNError, match="cancel"):
        ctbn.expected_reward(net, {"X=s2": 1, "X=s3": -4}, INF)
    with pytest.raises(ctbn.CTBNError, match="infinite horizon needs"):
        ctbn.expected_statistics(net, INF, method=ctbn.Gibbs())


@pytest.mark.slow
def test_a_traced_discount_may_be_zero():
    def worth(discount):
        return ctbn.expected_reward(chain(), {"X=s0": 1}, discount=discount)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(worth)))(jnp.array([0, 1, -1.0]))
    later = np.linalg.inv([[8, -7], [-2, 6]])
    assert_allclose(values, [VISITS[0, 0], later[0, 0], np.nan])
    assert_allclose(slopes, [-(VISITS @ VISITS)[0, 0], -(later @ later)[0, 0], np.nan])


@pytest.mark.slow
def test_gradients_over_all_time_are_right_or_nan():
    def summary(net):
        found = ctbn.expected_statistics(net, INF)
        return jnp.stack([found.time["X"][0], found.time["X"][2], found.counts["X"][2, 0]])

    finite, endless, barred = jax.jit(jax.jacrev(summary))(chain()).cims["X"].rates
    ahead = np.append(VISITS[:, 0], [0, 0])
    assert_allclose(finite[:2], VISITS[0][:, None] * (ahead - ahead[:2, None]), atol=1e-15)
    assert_allclose(finite[2:], [[np.nan, np.nan, 0, 0]] * 2)
    assert np.isnan(endless[0, 1]) and np.isnan(barred[2, 0]) and barred[0, 1] == 0


def test_the_total_stays_of_the_heart_transplant_model(shared):
    reference = json.loads((shared / "data/msm/cav_basic.json").read_text())
    rates = np.maximum(reference["qmatrix_at_covariates_0"]["estimate"], 0)
    found = ctbn.expected_statistics(chain(rates), INF).time["X"]
    assert_allclose(found, [8.816, 2.230, 1.748, INF], atol=5e-4)
