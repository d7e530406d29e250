"""Networks whose product of states is out of reach, and whose reachable states are few."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy import stats

import ctbn_jax as ctbn
from ctbn_jax._model import state_space
from ctbn_jax._model.schedule import as_schedule
from experiments import networks

from ..oracle import Dense, random_network

seen = ctbn.Evidence.parse


def cascade(count=40, rate=2.0):
    return ctbn.from_dict(networks.cascade(count, rate))


@pytest.mark.parametrize("count", [14, 40, 100])
def test_a_cascade_is_poisson(count):
    times = np.array([0.5, 6.0, 20.0])
    answer = ctbn.infer(cascade(count), times)
    for index in (0, 9, count - 1):
        expected = stats.poisson.sf(index, 2 * times)
        assert_allclose(answer.prob({f"X{index}": "on"}), expected, rtol=1e-9)
    assert not answer.prob(X3="on", X2="off").any()


def test_every_kind_of_evidence():
    evidence = seen("X9=off->on@4", "X10=off@4..5", "X39=on@30")
    answer = ctbn.infer(cascade(), [1.0, 4.5], evidence)
    expected = stats.gamma.logpdf(4, 10, scale=0.5) - 2 + stats.poisson.logsf(29, 50)
    assert_allclose(answer.log_evidence, expected, rtol=1e-10)
    assert_allclose(answer.prob(X2="on"), [stats.binom.sf(2, 9, 0.25), 1], rtol=1e-10)
    with pytest.raises(ctbn.ImpossibleEvidenceError, match="X3=off@2"):
        ctbn.infer(cascade(), 1.0, seen("X39=on@1", "X3=off@2"))


@pytest.mark.slow
def test_questions_about_all_time():
    net = cascade()
    wait = ctbn.passage(net, "X39=on", seen("X9=off->on@4"))
    assert_allclose([wait.mean(), wait.variance(), wait.probability()], [15, 7.5, 1], rtol=1e-9)
    assert_allclose(wait.cdf([5.0, 15.0]), stats.gamma.cdf([5, 15], 30, scale=0.5), rtol=1e-9)
    assert_allclose(ctbn.stationary(net).prob(X39="on"), 1)
    assert_allclose(ctbn.arrival(net, "X20=on").joint("X19", "X21"), [[0, 0], [1, 0]], atol=1e-14)
    assert_allclose(ctbn.expected_reward(net, {"X39=off": 1, "X7=off->on": 3}, math.inf), 23)
    assert_allclose(ctbn.expected_reward(net, {"X39=off->on": 1}, discount=0.1), (2 / 2.1) ** 40)


@pytest.mark.slow
def test_expected_statistics():
    found = ctbn.expected_statistics(cascade(), 10.0)
    reached = stats.poisson.sf(19, 20)
    assert_allclose(found.counts["X19"], [[[0, 0], [0, 0]], [[0, reached], [0, 0]]], atol=1e-11)
    assert_allclose(found.time["X19"][1, 0], reached / 2, rtol=1e-9)


@pytest.mark.slow
def test_a_hold_opens_states_that_the_rates_do_not():
    held = ctbn.Schedule([cascade()] * 2, [1.0], forcing={"X30": ["on"]})
    later = ctbn.infer(held, 3.0, variables=["X39"]).prob(X39="on")
    assert_allclose(later, stats.poisson.sf(8, 4), rtol=1e-9)


@pytest.mark.slow
def test_a_derivative_in_a_zero_rate_is_right_or_nan():
    def chance(net):  # of a state that only a zero rate leads to
        answer = ctbn.infer(net, 3.0)
        return answer.prob(X0="off", X1="on") + answer.prob(X5="on")

    def slopes(count):
        return jax.grad(chance)(cascade(count)).cims["X1"].rates[:, 0, 1]

    small, whole, pruned = map(slopes, (6, 12, 40))
    assert small[0] > 0
    assert_allclose(whole, small, rtol=1e-8)
    assert_allclose(pruned, [np.nan, small[1]], rtol=1e-8)


@pytest.mark.slow
def test_known_rates_are_pruned_under_jit_and_vmap():
    net, times = cascade(), jnp.array([10.0, 20.0])
    chance = jax.jit(jax.vmap(lambda time: ctbn.infer(net, time).prob(X39="on")))
    assert_allclose(chance(times), stats.poisson.sf(39, 2 * times), rtol=1e-9)
    with pytest.raises(ctbn.TooLargeError, match="under jit or vmap the rates are unknown"):
        jax.jit(lambda net: ctbn.infer(net, 1.0).status)(net)


@pytest.mark.slow
def test_sensitivity():
    found = ctbn.sensitivity(cascade(), ctbn.Target.mean_passage("X39=on"))
    known = [effect.elasticity for effect in found.rates if effect.derivative is not None]
    assert_allclose(known, [-1 / 40] * 40, rtol=1e-9)


def test_too_many_are_refused():
    with pytest.raises(ctbn.TooLargeError, match="more than 838,860 of them can be reached"):
        ctbn.infer(ctbn.from_dict(networks.ring(40)), 1.0)
    with pytest.raises(ctbn.TooLargeError, match="at once"):
        ctbn.infer(cascade(), 1.0).joint(*cascade().variables)


@pytest.mark.parametrize("seed", range(8))
def test_a_list_holds_what_the_joint_matrix_reaches(seed, monkeypatch):
    monkeypatch.setattr(state_space, "FEWEST_TO_PRUNE", 0)
    monkeypatch.setattr(state_space, "_PRUNING_GAIN", 1)
    net = random_network(seed, zeros=0.7).replace(initial={"V0": "s0", "V1": "s1", "V3": "s2"})
    dense = Dense(net)
    steps = np.linalg.matrix_power((dense.generator != 0) + np.eye(48), 48)
    reached = np.flatnonzero(dense.initial @ steps)
    space = state_space.space_for(as_schedule(net), (0, 1, 2, 3))
    assert space.listing.codes.tolist() == reached.tolist()
    joint = ctbn.infer(net, 1.5).joint(*net.variables).ravel()
    assert_allclose(joint, dense.initial @ scipy.linalg.expm(1.5 * dense.generator), atol=1e-13)


def panel(count, steps):
    """Rows one unit of time apart, with this many variables on in each."""
    on = np.concatenate([np.cumsum(own) for own in steps])
    return {
        "id": [subject for subject, own in enumerate(steps) for _ in own],
        "time": [time for own in steps for time in range(len(own))],
        **{f"X{i}": np.where(on > i, "on", "off").tolist() for i in range(count)},
    }


STEPS = [[0, 3, 0, 2], [4, 1, 5]]


@pytest.mark.slow
@pytest.mark.parametrize("count", [14, 40])
def test_the_likelihood(count):
    data = ctbn.Dataset(cascade(count), panel(count, STEPS), observed="panel")
    for rate in (2.0, 0.5):
        expected = stats.poisson.logpmf([3, 0, 2, 1, 5], rate).sum()
        assert_allclose(ctbn.log_likelihood(cascade(count, rate), data), expected, rtol=1e-10)


@pytest.mark.slow
def test_the_likelihood_of_partial_rows_and_exact_entries():
    rows = {"id": [1, 1, 1], "time": [0, 4, 20], "X0": ["off", "", ""], "X39": ["", "off", "on"]}
    data = ctbn.Dataset(cascade(), rows, observed="panel", exact_entry="X39=on")
    expected = stats.gamma.logpdf(20, 40, scale=0.5)
    assert_allclose(ctbn.log_likelihood(cascade(), data), expected, rtol=1e-10)


@pytest.mark.slow
def test_a_table_that_holds_some_whole_paths():
    rows = {"id": [1] * 5, "time": [0, 0.5, 4, 20, 21]}
    for name, off in {"X0": 1, "X9": 2, "X39": 3}.items():
        rows[name] = ["off"] * off + ["on"] * (5 - off)
    data = ctbn.Dataset(cascade(), rows, observed="complete")
    stages, waits = np.array([1, 9, 30]), np.array([0.5, 3.5, 16])
    expected = stats.gamma.logpdf(waits, stages, scale=0.5).sum()
    assert_allclose(ctbn.log_likelihood(cascade(), data), expected, rtol=1e-10)
    tied = [[f"X{i}=off->on" + f"|X{i - 1}=on" * (i > 0) for i in range(40)]]
    fitted = ctbn.fit(cascade(40, 1.0), rows, observed="complete", tied=tied).network
    assert_allclose(fitted.cims["X7"].rates[:, 0, 1], [0, 40 / 20], rtol=1e-5)
    early = {name: column[:3] for name, column in rows.items()}
    found = ctbn.predict(cascade(), early, observed="complete", ahead=[10.0])
    assert_allclose(found.forecast["X39"][0, 0, 1], stats.poisson.sf(29, 20), rtol=1e-9)
    assert list(found.sequence["X9"]) == list(found.sequence["X5"]) == ["off", "off", "on"]


@pytest.mark.slow
def test_a_rate_that_leaves_the_list_is_never_ignored():
    net = cascade()
    data = ctbn.Dataset(net, panel(40, STEPS), observed="panel")
    first = net.cims["X1"]
    opened = net.replace(ctbn.CIM(first.variables, [[[0, 1], [0, 0]]] * 2, first.parents))
    score = jax.jit(jax.value_and_grad(ctbn.log_likelihood))
    slopes = score(net, data)[1].cims["X1"].rates[:, 0, 1]
    assert np.isnan(slopes[0])
    assert np.isfinite(slopes[1])
    assert np.isnan(score(opened, data)[0])
    assert np.isfinite(ctbn.log_likelihood(opened, data))


@pytest.mark.slow
def test_a_fit():
    net = cascade()
    tied = [[f"X{i}=off->on" + f"|X{i - 1}=on" * (i > 0) for i in range(40)]]
    fitted = ctbn.fit(net, panel(40, STEPS), observed="panel", tied=tied).network
    assert_allclose(fitted.cims["X7"].rates[:, 0, 1], [0, 11 / 5], rtol=1e-5)


@pytest.mark.slow
def test_a_prediction():
    rows = {"id": [1] * 3, "time": [0, 1, 4], "X0": ["off", "", ""], "X9": ["", "", "on"]}
    rows["X10"] = ["", "", "off"]
    found = ctbn.predict(cascade(), rows, observed="panel", ahead=[10.0])
    assert_allclose(found.posterior["X2"][1, 1], stats.binom.sf(2, 10, 0.25), rtol=1e-9)
    assert_allclose(found.forecast["X39"][0, 0, 1], stats.poisson.sf(29, 20), rtol=1e-9)
    assert [found.sequence[name][1] for name in ("X1", "X2")] == ["on", "off"]  # the mode is 2


@pytest.mark.slow
def test_posterior_paths():
    evidence = seen("X19=off->on@4")
    paths = ctbn.posterior_paths(cascade(), jax.random.key(0), evidence, horizon=9.0, paths=2000)
    expected = {("X9", 2.0): stats.binom.sf(9, 19, 0.5), ("X29", 9.0): stats.poisson.sf(9, 10)}
    for (name, time), chance in expected.items():
        assert_allclose(np.mean(paths.at(time, name)), chance, atol=0.045)  # four standard errors
    assert (np.diff(np.asarray(paths.at(5.0), int)) <= 0).all()
