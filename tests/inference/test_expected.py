"""Expected statistics and rewards against quadrature of the smoothed distribution."""

import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import ctbn_jax as ctbn

from ..oracle import Dense, random_network

engines = pytest.mark.parametrize("engine", ["dense", "matrix-free"])
SIZES = (2, 3, 2)
SEEN = ["V0=s1@0.3", "V1=s0->s1@0.7", "V2=s0@0.5..1.1", "V1=s0:0.2,s2:0.9@1.6"]


def integral(function, cuts):
    nodes, weights = np.polynomial.legendre.leggauss(12)
    return sum(
        weight * (end - start) / 2 * function(start + (node + 1) * (end - start) / 2)
        for start, end in itertools.pairwise(cuts)
        for node, weight in zip(nodes, weights, strict=True)
    )


def jump_density(dense, seen, jump, time):
    """Observing one more jump multiplies the evidence by the expected rate of such jumps."""
    with np.errstate(all="ignore"):
        log_density = dense.infer([], [*seen, f"{jump}@{float(time)}"])[1]
    return np.nan_to_num(np.exp(log_density - dense.infer([], seen)[1]))


@pytest.mark.slow
@engines
def test_statistics_given_evidence_on_both_sides_of_the_horizon(engine):
    net, cuts = random_network(2, SIZES, zeros=0.1), [0, 0.3, 0.5, 0.7, 1.1, 1.4]
    dense = Dense(net)
    found = ctbn.expected_statistics(net, 1.4, ctbn.Evidence.parse(SEEN), method=ctbn.Exact(engine))
    times = integral(lambda t: dense.infer([t], SEEN)[0][0], cuts).reshape(SIZES)
    assert_allclose(found.time["V1"], times.sum(2), rtol=1e-9)
    for source, target, observed in ((0, 1, 1), (2, 0, 0)):
        jump = f"V1=s{source}->s{target}"
        unseen = integral(lambda t, jump=jump: jump_density(dense, SEEN, jump, t), cuts)
        assert_allclose(found.counts["V1"][:, source, target].sum(), observed + unseen, rtol=1e-9)


@engines
def test_the_gradient_of_the_log_evidence_is_counts_over_rate_less_time(engine):
    method, seen = ctbn.Exact(engine), ctbn.Evidence.parse(SEEN)
    for seed, decades in enumerate((1, 4)):
        net = random_network(seed, SIZES, decades=decades)
        found = ctbn.expected_statistics(net, 1.6, seen, method=method)
        # The oracle's own gradient, in one random direction of the log rates.
        rng = np.random.default_rng(seed)
        ways = {name: rng.normal(size=cim.rates.shape) for name, cim in net.cims.items()}

        def log_evidence(step, net=net, ways=ways):
            cims = (
                ctbn.CIM(cim.variables, np.asarray(cim.rates) * np.exp(step * ways[n]), cim.parents)
                for n, cim in jax.device_get(net).cims.items()
            )
            return Dense(net.replace(*cims)).infer([], SEEN)[1]

        found, rates = jax.device_get((found, dict(net.cims)))
        slope = sum(
            np.sum(way * (found.counts[n] - rates[n].rates * found.time[n][..., None]))
            for n, way in ways.items()
        )
        assert_allclose(slope, (log_evidence(1e-5) - log_evidence(-1e-5)) / 2e-5, rtol=1e-7)


@pytest.mark.slow
def test_impossible_evidence_is_named():
    net = ctbn.what_if(random_network(0, SIZES), rates={"V1=s0->s1": 0})
    with pytest.raises(ctbn.ImpossibleEvidenceError, match="V1=s0->s1"):
        ctbn.expected_statistics(net, 1.4, ctbn.Evidence.parse(SEEN))
    found = jax.jit(ctbn.expected_statistics)(net, 1.4, ctbn.Evidence.parse(SEEN))
    assert np.isnan(found.time["V0"]).all()


@pytest.mark.slow
def test_a_pruned_variable_is_not_passed_off_as_zero():
    found = ctbn.expected_statistics(ctbn.load("example-4.1"), 1e6, variables="Y")
    assert_allclose(found.time["Y"], np.array([2e6, 1e6]) / 3 + np.array([-1, 1]) * 11 / 90, 1e-12)
    assert_allclose(found.counts["Y"][0, 1], found.time["Y"][0], rtol=1e-12)
    assert np.isnan(found.time["Z"]).all()


@pytest.mark.slow
def test_discounted_rewards():
    net, seen = ctbn.load("example-4.1"), ["Z=z2@0.5"]
    dense, rewards = Dense(net), {"Z=z1 & Y=y2": -2.0, "Z=z1->z2|Y=y1": 0.5}
    flow = dense.weights("Z", "z1") * (
        0.5 * 3 * dense.weights("Y", "y1") - 2 * dense.weights("Y", "y2")
    )
    values = np.linalg.solve(0.3 * np.eye(4) - dense.generator, flow)
    assert_allclose(ctbn.expected_reward(net, rewards, discount=0.3), dense.initial @ values)

    def earned(time):
        ahead = scipy.linalg.expm(dense.generator * (0.5 - time)) @ dense.weights("Z", "z2")
        before = dense.initial @ scipy.linalg.expm(dense.generator * time)
        return np.exp(-0.3 * time) * (1.5 * before[0] * ahead[2] - 2 * before[1] * ahead[1])

    evidence, (then, log_evidence) = ctbn.Evidence.parse(seen), dense.infer([0.5], seen)
    head = integral(earned, [0, 0.25, 0.5]) / np.exp(log_evidence)
    assert_allclose(ctbn.expected_reward(net, rewards, 0.5, evidence, discount=0.3), head)
    total = head + np.exp(-0.15) * then[0] @ values
    assert_allclose(ctbn.expected_reward(net, rewards, None, evidence, discount=0.3), total)


@pytest.mark.slow
def test_rewards_under_a_schedule():
    net = ctbn.what_if(ctbn.load("example-4.1"), rates={"Y": 0})
    plan = ctbn.what_if(net, rates={"Y=y1->y2": 2.0}, at=1.0, until=1.5)
    moved = 0.3 * (1 - np.exp(-1))
    time_in_y1 = 0.3 + moved / 2 + 1.5 * (0.3 - moved)
    assert_allclose(
        ctbn.expected_reward(plan, {"Y=y1": 1, "Y=*->*": 10}, 3.0), time_in_y1 + 10 * moved
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (({"Y=y1": 1},), "needs a horizon"),
        (({}, 1.0), "at least one"),
        (({"Y=y1": np.inf}, 1.0), "finite"),
        (({"Y=y3": 1}, 1.0), "not a state of Y"),
        (({"Y=y1->y1": 1}, 1.0), "must change"),
        (({"Y=y1": 1}, [1.0, 2.0]), "one number"),
    ],
)
def test_bad_rewards_are_named(arguments, words):
    with pytest.raises(ctbn.CTBNError, match=words):
        ctbn.expected_reward(ctbn.load("example-4.1"), *arguments)
