"""The most likely joint states, against the probability of every sequence."""

import itertools

import jax
import numpy as np
import pytest
import scipy.stats

import ctbn_jax as ctbn

from ..oracle import Dense, random_network

TIMES = [1.5, 0.25, 0.875]
TEXTS = [
    "V1=s0:0.2,s1:0.9,s2:0.6@0.25",
    "V1=s1,s2@0.5..1",
    "V0=s0->s1@1.25",
    "V0=s0,s1@0.125",
    "V1=s0@1.75..2",
    "V1=s2@2",
]
seen = ctbn.Evidence.parse
pytestmark = pytest.mark.slow


def brute_force(net, times, texts):
    """Each sequence's probability is that of the evidence with its states observed too."""
    oracle = Dense(net)

    def log_evidence(sequence):
        more = [
            f"V{axis}=s{state}@{time}"
            for time, states in zip(times, sequence, strict=False)
            for axis, state in enumerate(states)
        ]
        with np.errstate(all="ignore"):
            return np.nan_to_num(oracle.infer([0], texts + more)[1], nan=-np.inf)

    best = max(itertools.product(oracle.states.tolist(), repeat=len(times)), key=log_evidence)
    return list(best), log_evidence(best) - log_evidence(())


@pytest.mark.parametrize("seed", range(3))
def test_against_brute_force(seed):
    net = random_network(seed, (2, 3), decades=1 + seed)
    states, log_probability = brute_force(net, TIMES, TEXTS)
    found = ctbn.most_likely_states(net, TIMES, seen(TEXTS))
    assert found.states.tolist() == states
    assert found.log_probability == pytest.approx(log_probability, rel=1e-9)
    assert found.status == ctbn.Status.OK


def test_under_jit_and_vmap_with_a_failure():
    net, texts = random_network(0, (2, 3)), [*TEXTS, "V0=s1@1.25"]
    bound = [seen(own).bind(net) for own in (texts, [*TEXTS, "V0=s0@1.25"])]
    batch = jax.tree.map(lambda *parts: np.stack(parts), *bound)
    found = jax.jit(jax.vmap(ctbn.most_likely_states, (None, None, 0)))(net, np.array(TIMES), batch)
    states, log_probability = brute_force(net, TIMES, TEXTS)
    assert found.states.tolist() == [states, [[-1, -1]] * 3]
    np.testing.assert_allclose(found.log_probability, [log_probability, np.nan], rtol=1e-9)
    assert found.status.tolist() == [ctbn.Status.OK, ctbn.Status.IMPOSSIBLE_EVIDENCE]
    assert repr(found) == "Most likely states of 2 variables"


def test_a_schedule_and_the_best_sequence_that_is_not_the_best_at_each_time():
    x = ctbn.Variable("X", ["a", "b", "c"])
    still = ctbn.Network([ctbn.CIM(x, np.zeros((3, 3)))], {"X": [0.4, 0.3, 0.3]})
    rates = np.array([[0, 0, 0], [0, 0, 3.0], [0, 0, 0]])
    model = ctbn.Schedule([still, still.replace(ctbn.CIM(x, rates))], [1.0])
    assert ctbn.infer(model, 3.0).marginal("X").tolist()[2] > 0.5
    found = ctbn.most_likely_states(model, [[0.5, 3.0], [3.0, 0.0]])
    assert found.states.tolist() == [[[0], [0]], [[0], [0]]]
    assert found.log_probability == pytest.approx(np.log(0.4))
    forced = ctbn.Schedule(model.networks, [1.0], {"X": ["b"]})
    found = ctbn.most_likely_states(forced, [0.5, 1.0, 3.0])
    assert found.states.tolist() == [[0], [1], [2]]
    assert found.log_probability == pytest.approx(np.log(0.4 * (1 - np.exp(-6))))
    assert repr(found).splitlines()[1:3] == ["variable  t=0.5  t=1  t=3", "X         a      b    c"]


def test_stiff_rates_and_evidence_of_probability_below_the_smallest_float():
    x, y = (ctbn.Variable(name, ["a", "b"]) for name in "XY")
    fast = [[0, 3e7], [1e7, 0]]
    net = ctbn.Network([ctbn.CIM(x, [[0, 1000], [1, 0]]), ctbn.CIM(y, fast)], {"X": "a"})
    found = ctbn.most_likely_states(net, [1.0, 2.0, 2.0], seen("X=a@0..3"))
    assert found.states.tolist() == [[0, 1]] * 3
    assert found.log_probability == pytest.approx(2 * np.log(0.75), rel=1e-7)


def test_a_cascade_of_forty_variables():
    variables = [ctbn.Variable(f"G{i}", ["off", "on"]) for i in range(40)]
    cims = [ctbn.CIM(variables[0], [[0, 1], [0, 0]])] + [
        ctbn.CIM(own, [np.zeros((2, 2)), [[0, 1], [0, 0]]], [before])
        for before, own in itertools.pairwise(variables)
    ]
    net = ctbn.Network(cims, {variable.name: "off" for variable in variables})
    found = ctbn.most_likely_states(net, [3.5, 10.0])
    assert np.sum(found.states.tolist(), 1).tolist() == [3, 9]
    assert found.log_probability == pytest.approx(
        scipy.stats.poisson.logpmf([3, 6], [3.5, 6.5]).sum()
    )


def test_variables_must_be_a_markov_process():
    net = random_network(0, (2, 3))
    z = ctbn.Variable("Z", ["a", "b"])
    child = ctbn.CIM(z, [[[0, 1], [2, 0]], [[0, 5], [1, 0]]], [net.variables["V0"]])
    wider = ctbn.Network([child, *net.cims.values()], net.initial, derived={"Low": "V1=s0"})
    found = ctbn.most_likely_states(wider, TIMES, seen(TEXTS), variables=["V1", "V0"])
    assert found.states.tolist() == ctbn.most_likely_states(net, TIMES, seen(TEXTS)).states.tolist()
    with pytest.raises(ctbn.CTBNError, match="must also name 'V0'"):
        ctbn.most_likely_states(wider, TIMES, variables="V1")
    with pytest.raises(ctbn.CTBNError, match="must also name 'Z'"):
        ctbn.most_likely_states(wider, TIMES, seen("Z=a@1"), variables=["V0", "V1"])
    with pytest.raises(ctbn.CTBNError, match="Low is derived"):
        ctbn.most_likely_states(wider, TIMES, variables=["V0", "Low"])


def test_refusals():
    net = random_network(0, (2, 3))
    with pytest.raises(ctbn.ImpossibleEvidenceError, match="V0=s1@1"):
        ctbn.most_likely_states(net, 1.0, seen("V0=s0@1", "V0=s1@1"))
    with pytest.raises(ctbn.TooLargeError, match="most likely of 1,048,576 joint states"):
        ctbn.most_likely_states(random_network(0, (2,) * 20), 1.0)
    with pytest.raises(ctbn.CTBNError, match="no derivative"):
        jax.grad(lambda time: ctbn.most_likely_states(net, time).log_probability)(1.0)
