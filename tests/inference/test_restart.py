"""Online filtering: an answer carried on as the next start."""

import jax
import numpy as np
import pytest

import ctbn_jax as ctbn

from ..oracle import Dense, random_network

NET = random_network(1, (2, 3))
GAPS, STATES = np.array([0.25, 0.5, 0.125, 1.0]), np.array([1, 0, -1, 1])
TEXTS = ["V0=s1@0.25", "V0=s0@0.75", "V0=s1@1.875"]
seen = ctbn.Evidence.parse


@pytest.fixture
def compiled():
    names = []

    def listen(event, _, **more):
        names.extend([more.get("fun_name")] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def step(net, reading):
    evidence = ctbn.BoundEvidence.from_arrays(net, {"V0": reading})
    answer = ctbn.infer(net, reading[0], evidence, filtered=True)
    return answer.restart(net), (answer.joint("V0", "V1"), answer.log_evidence)


def started(net):
    return ctbn.infer(net, 0.0).restart(net)


def check(joints, log_evidences):
    expected, log_evidence = Dense(NET).infer(GAPS.cumsum(), TEXTS, filtered=True)
    np.testing.assert_allclose(np.reshape(joints, expected.shape), expected, rtol=1e-10)
    assert np.sum(np.array(log_evidences)) == pytest.approx(log_evidence, rel=1e-10)


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_steps_equal_one_filter_and_compile_once(jit, compiled):
    net, results, counts = started(NET), [], []
    advance = jax.jit(step) if jit else step
    for reading in zip(GAPS, STATES, strict=True):
        with jax.debug_nans(jit):
            net, result = advance(net, reading)
        results.append(result)
        counts.append(len(compiled))
    assert counts == counts[:1] * len(GAPS)
    assert not jit or "jit(step)" in compiled
    check(*zip(*results, strict=True))


@pytest.mark.slow
def test_as_the_carry_of_a_scan_which_a_failure_stops():
    run = jax.jit(lambda states: jax.lax.scan(step, started(NET), (GAPS, states))[1])
    check(*run(STATES))
    _, log_evidences = run(np.array([1, 7, 0, 1]))
    assert np.isnan(log_evidences).tolist() == [False, True, True, True]


def test_the_joint_is_carried_from_the_latest_time():
    answer = ctbn.infer(NET, [2.0, 0.5], seen("V1=s0,s2@2"), filtered=True)
    expected = Dense(NET).infer([2.0], ["V1=s0,s2@2"])[0][0]
    net = answer.restart(NET)
    np.testing.assert_allclose(Dense(net).initial, expected, rtol=1e-10)
    np.testing.assert_allclose(Dense(ctbn.from_dict(ctbn.to_dict(net))).initial, expected)


def test_a_schedule_moves_on_and_forces_once():
    phases = [random_network(seed, (2, 3)) for seed in (1, 2, 3)]
    model = whole = ctbn.Schedule(phases, [0.5, 1.25], {"V1": ["s2", "s0"]})
    total = 0.0
    for state in (1, 0, 1):
        answer = ctbn.infer(model, 0.5, seen(f"V0=s{state}@0.5"))
        model, total = answer.restart(model), total + float(answer.log_evidence)
    once = ctbn.infer(whole, 1.5, seen("V0=s1@0.5", "V0=s0@1", "V0=s1@1.5"))
    np.testing.assert_allclose(answer.joint("V0", "V1"), once.joint("V0", "V1"), rtol=1e-10)
    assert total == pytest.approx(float(once.log_evidence), rel=1e-10)


@pytest.mark.slow
def test_a_hold_after_a_restart_leaves_the_other_variables_alone():
    answer = ctbn.infer(NET, 0.5)
    net = answer.restart(NET)
    start = Dense(ctbn.what_if(net, hold={"V0": "s1"})).initial.reshape(2, 3)
    np.testing.assert_allclose(start, [np.zeros(3), answer.marginal("V1")], rtol=1e-12)
    with pytest.raises(ctbn.CTBNError, match="must name every variable"):
        net.replace(initial={"V0": "s1"})


@pytest.mark.slow
@pytest.mark.parametrize("jit", [False, True])
def test_derivative_in_a_rate_that_opens_states_of_probability_zero(jit):
    x, y = (ctbn.Variable(name, ["a", "b"]) for name in "XY")

    def network(rate):
        opens = ctbn.CIM(x, [[0, rate], [0, 0]])
        follows = ctbn.CIM(y, [[[0, 0.1], [3, 0]], [[0, 4], [0.2, 0]]], [x])
        return ctbn.Network([opens, follows], {"X": "a", "Y": "a"})

    def in_two_steps(rate):
        net = network(rate)
        return ctbn.infer(ctbn.infer(net, 1.0).restart(net), 0.1, variables="Y").prob(Y="b")

    def exact(rate):
        return Dense(network(rate)).infer([1.1])[0][0, [1, 3]].sum()

    slope = (4 * exact(1e-5) - exact(2e-5) - 3 * exact(0.0)) / 2e-5
    gradient = jax.jit(jax.grad(in_two_steps)) if jit else jax.grad(in_two_steps)
    assert gradient(0.0) == pytest.approx(slope, rel=1e-7)
    assert gradient(1e-200) == pytest.approx(slope, rel=1e-7)


def test_what_cannot_be_carried_is_refused():
    answer = ctbn.infer(NET, 1.0)
    with pytest.raises(ctbn.CTBNError, match="lacks 'V1'"):
        ctbn.infer(NET, 1.0, variables="V0").restart(NET)
    with pytest.raises(ctbn.CTBNError, match="'V1', or has other states"):
        answer.restart(random_network(1, (2, 2)))
    smoothed = ctbn.infer(NET, 1.0, seen("V0=s1@2"))
    with pytest.raises(ctbn.CTBNError, match="evidence after its latest time"):
        smoothed.restart(NET)
    assert np.isnan(jax.jit(lambda own: own.restart(NET))(smoothed).initial_stacks[0]).all()
    with pytest.raises(ctbn.CTBNError, match="batch of answers"):
        jax.tree.map(lambda leaf: np.stack([leaf, leaf]), answer).restart(NET)
    with pytest.raises(ctbn.CTBNError, match="expected a Network"):
        answer.restart("drug")
    with pytest.raises(ctbn.TooLargeError, match=r"1\.2e18 states.*filtered=True"):
        answer.restart(random_network(0, (2,) * 60))
