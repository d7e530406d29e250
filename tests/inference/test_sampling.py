"""Both samplers against exact answers, in their own standard errors.

A kernel takes seconds to compile, so the tests share a few shapes of problem.
"""

import jax
import numpy as np
import pytest
import scipy.linalg
from jax.random import key
from numpy.testing import assert_allclose

import ctbn_jax as ctbn

from ..oracle import DRUG, Dense, random_network, random_observations

pytestmark = pytest.mark.filterwarnings("error::ctbn_jax.CTBNWarning")

# The look-ahead is smaller than the network, so the guide is only approximate.
IMPORTANCE = ctbn.Importance(4096, lookahead=8)
GIBBS = ctbn.Gibbs(3200, warmup=10)
samplers = pytest.mark.parametrize("method", [IMPORTANCE, GIBBS], ids=["importance", "gibbs"])


def assert_within(estimate, error, truth, largest_error=0.05):
    assert np.all(np.abs(np.asarray(estimate) - truth) <= 4 * np.asarray(error) + 1e-12)
    assert np.max(error) <= largest_error


def problem(seed, zeros=0.0):
    seen = random_observations(seed)
    # The last two queries fall on the stated and the implied transition.
    on_jumps = [float(seen[i].split("@")[1].split("..")[0]) for i in (4, 6)]
    return random_network(seed, zeros=zeros), [1.7, 0.0, 3.0, 0.4, *on_jumps], seen


def check_against_dense(method, net, times, seen, filtered=False, seed=1):
    evidence, dense = ctbn.Evidence.parse(seen), Dense(net)
    answer = ctbn.infer(net, times, evidence, filtered=filtered, method=method, key=key(seed))
    joint, log_evidence = dense.infer(times, seen, filtered)
    for name in net.variables:
        truth = dense.marginal(joint, name)
        assert_within(answer.marginal(name), answer.stderr.marginal(name), truth)
    if isinstance(method, ctbn.Importance):
        assert_within(answer.log_evidence, answer.stderr.log_evidence, log_evidence, 0.1)
    else:
        assert answer.log_evidence is None and answer.stderr.log_evidence is None
    assert answer.approximate and answer.diagnostics.reliable
    return answer, joint.reshape(-1, *dense.sizes)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("filtered", [False, True])
def test_importance_on_random_cyclic_networks_with_every_kind_of_observation(filtered):
    for seed in range(2):
        check_against_dense(IMPORTANCE, *problem(seed, 0.15 * (seed % 2)), filtered, seed=0)


@pytest.mark.slow
def test_gibbs_on_random_cyclic_networks_with_every_kind_of_observation():
    check_against_dense(GIBBS, *problem(1))


@pytest.mark.slow
@pytest.mark.optimised
def test_joint_and_conditional_probabilities_have_standard_errors():
    """A few seeds in 100 put one of the 48 cells beyond four errors. The next test takes 20."""
    answer, joint = check_against_dense(IMPORTANCE, *problem(0), seed=0)
    pair, given = joint.sum((2, 3)).transpose(0, 2, 1), {"V3": ["s1", "s3"]}
    assert_within(answer.joint("V3", "V0"), answer.stderr.joint("V3", "V0"), pair)
    truth = pair[:, [1, 3], 1].sum(1) / pair[:, [1, 3]].sum((1, 2))
    error = answer.stderr.prob(V0="s1", given=given)
    assert_within(answer.prob(V0="s1", given=given), error, truth)
    assert_allclose(answer.stderr.joint("V0", given=given)[:, 1], error)
    with pytest.raises(ctbn.CTBNError, match="holds in no sample"):
        answer.prob(V0="s1", given={"V1": "s0"})


@pytest.mark.slow
@pytest.mark.optimised
def test_the_stated_error_is_the_spread_over_seeds():
    net, times, seen = problem(0)
    evidence, (joint, log_evidence) = ctbn.Evidence.parse(seen), Dense(net).infer(times, seen)
    truth, scores = Dense(net).marginal(joint, "V0")[:, 0], []
    pair, cells = joint.reshape(-1, *Dense(net).sizes).sum((2, 3)).transpose(0, 2, 1), []
    for seed in range(20):
        answer = ctbn.infer(net, times, evidence, method=IMPORTANCE, key=key(seed))
        scores += [*(answer.marginal("V0")[:, 0] - truth) / answer.stderr.marginal("V0")[:, 0]]
        scores += [(answer.log_evidence - log_evidence) / answer.stderr.log_evidence]
        cells += [(answer.joint("V3", "V0") - pair) / (answer.stderr.joint("V3", "V0") + 1e-12)]
    assert 0.75 < np.sqrt(np.mean(np.square(scores))) < 1.3
    assert 0.75 < np.sqrt(np.mean(np.square(np.array(cells)))) < 1.3


@pytest.mark.slow
def test_the_drug_queries(drug):
    """Each query's evidence is padded, with readings that say nothing, to share one kernel."""
    blanks = {
        "Hungry": "Hungry=no,yes@1",
        "Eating": "Eating=no,yes@1",
        "Drowsy": "Drowsy=no,yes@1",
        "Concentration": "Concentration=low,medium,high@1",
    }
    for query in DRUG["queries"]:
        if query["mode"] == "smooth" and not any(s in str(query["observe"]) for s in ("..", "->")):
            seen = blanks | {text.split("=")[0]: text for text in query["observe"]}
            evidence = ctbn.Evidence.parse(seen.values())
            answer = ctbn.infer(
                drug, DRUG["times"], evidence, method=ctbn.Importance(2048), key=key(0)
            )
            assert_within(
                answer.prob(Pain="yes"), answer.stderr.prob(Pain="yes"), query["pain_yes"]
            )
            assert_within(answer.log_evidence, answer.stderr.log_evidence, query["log_evidence"])


@pytest.mark.slow
@samplers
def test_expected_statistics_up_to_a_horizon_inside_the_evidence(method):
    net, _, seen = problem(1)
    evidence = ctbn.Evidence.parse(seen)
    exact = ctbn.expected_statistics(net, 1.9, evidence)
    found = ctbn.expected_statistics(net, 1.9, evidence, method=method, key=key(0))
    for name in net.variables:
        assert_within(found.time[name], found.stderr.time[name], exact.time[name])
        assert_within(found.counts[name], found.stderr.counts[name], exact.counts[name])
    total = found + exact
    assert total.stderr is None and total.time["V0"].sum() == pytest.approx(2 * 1.9)


def gated(opening=1e-6, step=1e-3):
    """The gauge climbs a step at a time, and only once a gate that rarely opens is open."""
    gate, gauge = ctbn.Variable("Gate", ["shut", "open"]), ctbn.Variable("Gauge", range(4))
    climbs = np.array([np.zeros((4, 4)), np.diag([step] * 3, 1)])
    cims = [ctbn.CIM(gate, [[0, opening], [0.5, 0]]), ctbn.CIM(gauge, climbs, [gate])]
    return ctbn.Network(cims, {"Gate": "shut", "Gauge": "0"})


@pytest.mark.slow
def test_evidence_that_needs_a_parent_to_change_and_then_three_jumps():
    seen, net = ["Gauge=3@2"], gated()
    # The filter must not spend all of its particles on what is likely just before the reading.
    answer, _ = check_against_dense(ctbn.Importance(4096), net, [1.999, 2.0, 3.0], seen, True)
    assert answer.log_evidence < -34


@pytest.mark.slow
def test_gibbs_moves_tied_variables_together_under_a_schedule_while_filtering():
    """Both start in one state, which no move of a single variable could change."""
    a, b = ctbn.Variable("A", ["x", "y"]), ctbn.Variable("B", ["x", "y"])

    def net(rate):
        cims = [
            ctbn.CIM(a, [[0, rate], [0.3, 0]]),
            ctbn.CIM(b, [[[0, 0], [1, 0]], [[0, 2], [0.2, 0]]], [a]),
        ]
        return ctbn.Network(cims, {"B": ctbn.Initial(b, np.eye(2), [a])})

    schedule = ctbn.Schedule([net(0.1), net(3.0)], [0.8])
    question = (schedule, [1.5, 0.0, 0.5], ctbn.Evidence.parse("B=y@1.2", "A=x:0.9,y:0.3@0.4"))
    answer = ctbn.infer(*question, filtered=True, method=GIBBS, key=key(0))
    exact = ctbn.infer(*question, filtered=True).joint("A", "B")
    assert_within(answer.joint("A", "B"), answer.stderr.joint("A", "B"), exact)
    at_start = np.asarray(answer.belief.states[:, 1, :, 0])
    assert (at_start.std(1) > 0).all()


@pytest.mark.slow
@samplers
def test_impossible_evidence_is_named_and_gives_no_numbers(method):
    net, times, seen = problem(0)
    rates = np.array(net.cims["V1"].rates)
    rates[..., 0, 1] = 0
    net = net.replace(ctbn.CIM(net.variables["V1"], rates, net.cims["V1"].parents))
    with pytest.raises(ctbn.ImpossibleEvidenceError, match="V1=s0->s1"):
        ctbn.infer(net, times, ctbn.Evidence.parse(seen), method=method, key=key(0))


@pytest.mark.slow
def test_chains_that_have_not_mixed_say_so():
    """Each variable follows a parent so closely that none can move alone."""
    net, times, seen = problem(1)
    stiff = []
    for cim in net.cims.values():
        size, shape = cim.rates.shape[-1], cim.rates.shape
        leader = np.arange(shape[-3])[:, None, None] % size == np.arange(size)
        rates = np.broadcast_to(np.where(leader, 8.0, 1e-4) * (1 - np.eye(size)), shape)
        stiff.append(ctbn.CIM(cim.variables[0], rates, cim.parents))
    with pytest.warns(ctbn.CTBNWarning, match="have not mixed"):
        answer = ctbn.infer(
            net.replace(*stiff), times, ctbn.Evidence.parse(seen), method=GIBBS, key=key(0)
        )
    assert answer.diagnostics.r_hat > 1.1 and not answer.diagnostics.reliable


@pytest.mark.slow
def test_particles_that_have_collapsed_say_so():
    net, times, seen = random_network(3, decades=7), *problem(0)[1:]
    net = jax.tree.map(lambda x: np.minimum(x, 30), net)
    with pytest.warns(ctbn.CTBNWarning, match="collapsed"):
        answer = ctbn.infer(net, times, ctbn.Evidence.parse(seen), method=IMPORTANCE, key=key(0))
    assert not answer.diagnostics.reliable


@pytest.mark.slow
@pytest.mark.optimised
def test_a_filter_follows_500_observations():
    """With no look-ahead to the parent, it needs resampling to survive."""
    net, rng = ctbn.load("example-4.1"), np.random.default_rng(0)
    name, variable = "Z", net.variables["Z"]
    times = 0.25 * np.arange(1, 501)
    seen = [f"{name}={rng.choice(variable.states)}@{time}" for time in times]
    method = ctbn.Importance(16384, lookahead=1)
    answer = ctbn.infer(net, 125.1, ctbn.Evidence.parse(seen), method=method, key=key(2))
    dense = Dense(net)
    step, belief, log_evidence = scipy.linalg.expm(dense.generator * 0.25), dense.initial, 0.0
    for text in seen:
        belief = belief @ step * dense.weights(name, text.split("=")[1].split("@")[0])
        belief, log_evidence = belief / belief.sum(), log_evidence + np.log(belief.sum())
    assert_within(answer.log_evidence, answer.stderr.log_evidence, log_evidence, 0.5)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ctbn.Importance(0), "samples must be a whole number"),
        (lambda: ctbn.Importance(10.5), "samples must be a whole number"),
        (lambda: ctbn.Importance(groups=2), "groups must be a whole number from 16"),
        (lambda: ctbn.Gibbs(precision=float("nan")), "precision must be above 0"),
        (lambda: ctbn.Gibbs(warmup=-1), "warmup"),
        (lambda: ctbn.Gibbs(blocks=["Pain", "Drowsy"]), "lists of names"),
        (lambda: ctbn.Gibbs(blocks=[["Pian"]]), "did you mean 'Pain'"),
        (lambda: ctbn.Gibbs(blocks=[list(ctbn.load("drug").variables)]), "more than 32"),
        (lambda: ctbn.Importance(2**30), "needs about"),
        (lambda: ctbn.Gibbs(2**30), "needs about"),
    ],
)
def test_bad_settings_are_refused(drug, make, words, monkeypatch):
    monkeypatch.setenv("CTBN_MEMORY_GB", "4")
    with pytest.raises(ctbn.CTBNError, match=words):
        ctbn.infer(drug, 1.0, method=make(), key=key(0))


@pytest.mark.slow
@samplers
def test_a_missing_key_and_a_derivative_are_refused(drug, method):
    with pytest.raises(ctbn.CTBNError, match="needs one key"):
        ctbn.infer(drug, 1.0, method=method)
    net, times, seen = problem(0)

    def chance(net):
        answer = ctbn.infer(net, times, ctbn.Evidence.parse(seen), method=method, key=key(0))
        return answer.marginal("V0")[0, 0]

    with pytest.raises(ctbn.CTBNError, match="no derivative"):
        jax.grad(chance)(net)
