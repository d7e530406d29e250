"""Simulation of networks with rules, and what is reduced from it, against exact answers."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctbn_jax as ctbn
from tests.inference.test_rules_inference import KEY, NAMES, both, within
from tests.rule_oracle import PARAMETERS, RandomModel, slope

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


def chance(model, name="Q", state="yes", time=1.0, **changed):
    return model.weight([("wait", time, None), ("see", model.mask(name, state))], **changed)


@both
def test_streamed_marginals_are_those_of_the_paths_and_of_the_model(wide):
    model, times = RandomModel(0), [1.0, 0.0, 0.3, 1.0]
    net = model.network(wide)
    answer = ctbn.simulate_marginals(net, KEY, times, paths=20_000)
    paths = ctbn.simulate(net, KEY, horizon=1.0, paths=20_000)
    for name, state in [("Q", "yes"), ("P", "no"), ("A", "a1"), ("B", "b2"), ("D", "d0")]:
        found = answer.prob({name: state})
        assert_allclose(found, np.mean(np.asarray(net.holds({name: state}, paths.at(times))), 0))
        assert_allclose(answer.stderr.prob({name: state}), np.sqrt(found * (1 - found) / 2e4), 1e-2)
        within(
            found, [chance(model, name, state, t) for t in times], answer.stderr.prob({name: state})
        )
    with pytest.raises(ctbn.CTBNError, match="derived variable"):
        answer.joint("A", "B")


@both
def test_every_parameter_is_ranked_by_simulation(wide):
    model = RandomModel(2)
    net = model.network(wide)
    found = ctbn.sensitivity(net, "Q=yes@1", samples=50_000, key=KEY)
    exact = ctbn.sensitivity(model.network(), "Q=yes@1")
    wanted = {effect.name: effect.derivative for effect in (*exact.parameters, *exact.rates)}
    for name in PARAMETERS:
        assert_allclose(wanted[name], slope(lambda **c: chance(model, **c), name), 1e-6, 1e-10)
    within(found.value, exact.value, found.stderr.value)
    pairs = zip(
        found.parameters + found.rates, found.stderr.parameters + found.stderr.rates, strict=True
    )
    scores = [(own.derivative - wanted.get(own.name, 0)) / error.derivative for own, error in pairs]
    assert len(scores) > 20 and np.abs(scores).max() < 4.5 and 0.4 < np.std(scores) < 1.6
    # The same paths give the same estimate when they are kept.
    paths = ctbn.simulate(net, KEY, horizon=1.0, paths=50_000)
    kept = ctbn.likelihood_ratio_gradient(net, paths, net.holds("Q=yes", paths.at(1.0)))
    for effect in found.parameters:
        assert_allclose(kept.gradient.parameters[effect.name], effect.derivative, 1e-7, 1e-12)


def test_the_rates_of_tables_are_ranked_by_simulation(drug):
    found = ctbn.sensitivity(drug, "Pain=yes@1", samples=50_000, key=KEY)
    wanted = {own.name: own for own in ctbn.sensitivity(drug, "Pain=yes@1").rates}
    for own, error in zip(found.rates, found.stderr.rates, strict=True):
        assert (own.derivative is None) == (own.rate == 0)
        within(own.derivative or 0, wanted[own.name].derivative, error.derivative or np.inf)


def test_statistics_of_a_wide_network_that_is_held_for_a_while():
    net = RandomModel(3).network(True)
    faster = ctbn.what_if(net, parameters={"m": 3}, at=0.5)
    exact = ctbn.expected_statistics(faster, 1.5, variables=NAMES)
    paths = ctbn.simulate(faster, KEY, horizon=1.5, paths=20_000)
    each, total = paths.statistics(net, per_path=True), paths.statistics(net)
    streamed = ctbn.simulate_statistics(faster, KEY, horizon=1.5, paths=20_000)
    for pick in (
        lambda s: s.time["A"],
        lambda s: s.counts["B"],
        lambda s: s.rules["D"].time,
        lambda s: s.rules["D"].counts,
    ):
        within(pick(each).mean(0), pick(exact), pick(each).std(0) / 20_000**0.5 + 1e-4)
        assert_allclose(pick(total), pick(each).sum(0), 1e-9)
        assert_allclose(pick(streamed), pick(total), 1e-9)
    held = ctbn.what_if(net, hold={"B": "b1"}, at=0.4, until=0.9)
    found, exact = (
        ctbn.simulate_marginals(held, KEY, [0.8, 1.5], paths=20_000),
        ctbn.infer(held, [0.8, 1.5], variables="Q"),
    )
    assert found.prob(B="b1")[0] == 1
    within(found.marginal("Q"), exact.marginal("Q"), found.stderr.marginal("Q"))


def test_a_wide_network_under_jit_and_in_float32(float32):
    model = RandomModel(4)
    net = model.network(True)
    paths = jax.jit(lambda net: ctbn.simulate(net, KEY, horizon=1.0, paths=5000, max_events=96))(
        net
    )
    within(net.holds("Q=yes", paths.at(1.0)).mean(), chance(model), 0.5 / 5000**0.5)


@both
def test_a_screen_compiles_once_and_matches_each_hold(wide):
    model, holds = RandomModel(5), [{"B": "b1"}, {"A": "a0", "D": "d2"}, {"C": "c1"}]
    net, compiled = model.network(wide), []
    condition = "2 of A=a1 | B!=b0 | D=d2@1"
    wanted = [ctbn.screen(model.tables(), condition, [hold]).values[1] for hold in [{}, *holds]]
    assert_allclose(ctbn.screen(net, "P=yes@1", holds).values, wanted, 1e-9, 1e-14)
    ctbn.screen(net, "P=yes@1", [], samples=5000, key=KEY)

    def listen(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    found = ctbn.screen(net, "P=yes@1", holds, samples=5000, key=KEY)
    jax.monitoring.unregister_event_duration_listener(listen)
    within(found.values, wanted, found.stderr)
    assert not compiled
