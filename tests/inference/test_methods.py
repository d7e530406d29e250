"""The table of methods against features in docs/methods.md, cell by cell, against dense answers."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.linalg
from jax.random import key

import ctbn_jax as ctbn

from ..oracle import Dense, random_network
from .test_sampling import assert_within

PAGE = Path(__file__).resolve().parents[2] / "docs" / "methods.md"
METHODS = {
    "Exact": ctbn.Exact(),
    "CliqueTree": ctbn.CliqueTree(horizon=2.0),
    "MeanField": ctbn.MeanField(steps=32),
    "Importance": ctbn.Importance(4096),
    "Gibbs": ctbn.Gibbs(4096, warmup=20),
}


def network():
    return ctbn.load("example-4.1")


def chance(net, time):
    """Of Z=z2, and in the order of `Dense`."""
    dense = Dense(net)
    return dense.initial @ scipy.linalg.expm(dense.generator * time) @ dense.weights("Z", "z2")


def time_in_z2(net):
    nodes, weights = np.polynomial.legendre.leggauss(60)
    return sum(weight * chance(net, node + 1) for node, weight in zip(nodes, weights, strict=True))


def marginals(net, method):
    return ctbn.infer(net, 2.0, method=method, key=key(0)).prob(Z="z2"), chance(net, 2)


def timed_holds(net, method):
    held, dense = ctbn.what_if(net, hold={"Z": "z2"}, at=1.0, until=1.0), Dense(net)
    y, z = dense.weights("Y", "y1"), dense.weights("Z", "z2")
    before = dense.initial @ scipy.linalg.expm(dense.generator)
    after = before @ (y[:, None] == y) * z @ scipy.linalg.expm(dense.generator * 0.05)
    found = ctbn.infer(held, 1.05, method=method, key=key(0)).prob(Z="z2")
    return found, after @ z


def log_evidence(net, method):
    found = ctbn.infer(net, 1.0, ctbn.Evidence.parse("Z=z2@2"), method=method, key=key(0))
    if found.log_evidence is None:
        raise ctbn.CTBNError("it is None")
    return found.log_evidence, np.log(chance(net, 2))


def derivatives(net, method):
    def ask(time):
        return ctbn.infer(net, time, method=method, key=key(0)).prob(Z="z2")

    return jax.grad(ask)(0.1), (chance(net, 0.1 + 1e-5) - chance(net, 0.1 - 1e-5)) / 2e-5


def statistics(net, method):
    found = ctbn.expected_statistics(net, 2.0, method=method, key=key(0))
    return found.time["Z"][:, 1].sum(), time_in_z2(net)


def rewards(net, method):
    return ctbn.expected_reward(net, {"Z=z2": 1}, 2.0, method=method, key=key(0)), time_in_z2(net)


def paths(net, method):
    drawn = ctbn.posterior_paths(net, key(0), horizon=2.0, paths=2048, method=method)
    return np.mean(drawn.at(2.0, "Z")), chance(net, 2)


def passage(net, method):
    dense = Dense(net)
    waiting = dense.weights("Z", "z1") > 0
    mean = np.linalg.solve(-dense.generator[np.ix_(waiting, waiting)], np.ones(2))
    return ctbn.passage(net, "Z=z2", method=method).mean(), dense.initial[waiting] @ mean


def long_run(net, method):
    return ctbn.stationary(net, method=method).prob(Z="z2"), chance(net, 100)


def all_time(net, method):
    dense = Dense(net)
    exact = np.linalg.solve(np.eye(4) - dense.generator, dense.weights("Z", "z2")) @ dense.initial
    return ctbn.expected_reward(net, {"Z=z2": 1}, discount=1.0, method=method, key=key(0)), exact


def sweeps(net, method):
    target = ctbn.Target.probability("Z=z2", 2.0, method=method, key=key(0))
    exact = [chance(ctbn.what_if(net, rates={"Z=z1->z2": rate}), 2) for rate in (1.0, 30.0)]
    return ctbn.sweep(net, target, {"Z=z1->z2": [1.0, 30.0]}), exact


ROWS = {
    "Marginals": marginals,
    "Timed holds": timed_holds,
    "Log-evidence": log_evidence,
    "Derivatives": derivatives,
    "Expected statistics": statistics,
    "Rewards up to a horizon": rewards,
    "Paths given evidence": paths,
    "Passage times": passage,
    "The long run": long_run,
    "Rewards over all time": all_time,
    "A `Target` in a sweep": sweeps,
}
REFUSALS = "it is None|has no derivative|gives no|draws no|needs the method Exact"


def cells():
    table = PAGE.read_text("utf-8").split("## Features")[1].split("\n## ")[0]
    header, _, *rows = (
        re.findall(r"\| ([^|]+) (?=\|)", x) for x in re.findall(r"^\|.*", table, re.M)
    )
    assert [row[0] for row in rows] == list(ROWS)
    for row in rows:
        for column, cell in list(zip(header, row, strict=True))[2:]:
            name, offered = column.strip("`"), {"Yes": True, "No": False}[cell]
            marks = [pytest.mark.slow] * (offered and name != "Exact")
            yield pytest.param(row[0], name, offered, marks=marks, id=f"{row[0]}-{name}")


@pytest.mark.slow
@pytest.mark.parametrize(("feature", "name", "offered"), list(cells()))
def test_each_cell_of_the_table(feature, name, offered):
    if not offered:
        with pytest.raises(ctbn.CTBNError, match=REFUSALS):
            ROWS[feature](network(), METHODS[name])
        return
    # These two variables make one clique, so the tree is exact too.
    is_sampled = name in ("Importance", "Gibbs") or feature == "Paths given evidence"
    net = network()
    if name == "MeanField":  # it is exact where the parent makes no difference
        own = net.cims["Z"]
        alone = ctbn.CIM(own.variables, np.stack([own.rates[0]] * 2), own.parents)
        net = net.replace(alone, initial={"Z": [0.7, 0.3]})
    found, exact = ROWS[feature](net, METHODS[name])
    np.testing.assert_allclose(found, exact, atol=0.04 if is_sampled else 1e-7)


@pytest.mark.slow
def test_a_method_of_ones_own_gives_rewards_once_it_gives_statistics():
    class Marginals(ctbn.AbstractMethod):
        def answer(self, query, key):
            return ctbn.Exact().answer(query, key)

    class WithStatistics(Marginals):
        def statistics(self, query, key, labels):
            return ctbn.Exact().statistics(query, key, labels)

    net, seen = random_network(2, (2, 3, 2)), ctbn.Evidence.parse("V1=s1@1")
    net = ctbn.what_if(net, hold={"V2": "s1"}, at=0.5, until=0.8)
    costs = {"V0=s1 & V2=s0 | V1=s2": 2.0, "V1=s0->s1": -3.0}
    with pytest.raises(ctbn.CTBNError, match="Marginals gives no expected statistics"):
        ctbn.expected_reward(net, costs, 2.0, seen, method=Marginals())
    found, exact = (
        ctbn.expected_reward(net, costs, 2.0, seen, discount=0.4, method=method)
        for method in (WithStatistics(), ctbn.Exact())
    )
    np.testing.assert_allclose(found, exact, rtol=1e-9)


TIMES = [0.0, 0.4, 0.5, 0.9, 1.0, 1.3, 2.0]


def awkward():
    """Forcings at time 0, at one instant, at an observed jump, under an interval, and too late."""
    nets = [random_network(seed, (2, 3, 2)) for seed in (1, 2, 1, 3, 2, 1)]
    forcing = {"V0": ["s1", "s0", "s1", "s0", "s1"], "V1": [None, "s2", None, "s1", "s0"]}
    seen = ["V2=s0->s1@0.5", "V1=s1,s2@0.8..1.2", "V2=s0@1.5", "V0=s1@1.6"]
    return ctbn.Schedule(nets, [0.0, 0.5, 0.5, 1.0, 9.0], forcing), ctbn.Evidence.parse(seen)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        ctbn.Importance(8192, lookahead=3),
        ctbn.Gibbs(8192, warmup=20),
        ctbn.Gibbs(8192, warmup=20, blocks=[["V0", "V1"]]),
    ],
    ids=["importance", "gibbs", "gibbs in blocks"],
)
def test_samplers_follow_forcings_and_do_not_count_them(method):
    schedule, seen = awkward()
    exact = ctbn.expected_statistics(schedule, 2.0, seen)
    found = ctbn.expected_statistics(schedule, 2.0, seen, method=method, key=key(0))
    for name in schedule.networks[0].variables:
        assert_within(found.time[name], found.stderr.time[name], exact.time[name])
        assert_within(found.counts[name], found.stderr.counts[name], exact.counts[name], 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Exact", "Importance"])
def test_posterior_paths_show_forcings_as_events(name):
    schedule, seen = awkward()
    method = ctbn.Importance(2**15) if name == "Importance" else ctbn.Exact()
    drawn = ctbn.posterior_paths(schedule, key(0), seen, horizon=2.0, paths=4000, method=method)
    states, exact = np.asarray(drawn.at(TIMES)), ctbn.infer(schedule, TIMES, seen)
    for column, variable in enumerate(drawn.variables):
        shares = (states[..., column, None] == np.arange(variable.size)).mean(0)
        truth = np.asarray(exact.marginal(variable.name))
        assert_within(shares, np.sqrt(np.abs(truth * (1 - truth)) / 3000), truth)
    # The observed jump comes before the forcings of its instant.
    at_half = np.isclose(drawn.times, 0.5, rtol=1e-12, atol=0)
    assert (np.asarray(drawn.movers)[np.arange(4000), at_half.argmax(1)] == 2).all()


@pytest.mark.slow
def test_one_clique_follows_forcings_exactly_and_finds_one_that_breaks_an_interval():
    (schedule, seen), tree = awkward(), ctbn.CliqueTree(together=[["V0", "V1", "V2"]])
    found, exact = (ctbn.infer(schedule, TIMES, seen, method=m) for m in (tree, ctbn.Exact()))
    np.testing.assert_allclose(*(a.joint("V0", "V1", "V2") for a in (found, exact)), atol=1e-9)
    np.testing.assert_allclose(found.log_evidence, exact.log_evidence, rtol=1e-9)
    broken = ctbn.Evidence.parse("V2=s0->s1@0.5", "V1=s0,s2@0.8..1.2", "V2=s0@1.5", "V0=s1@1.6")
    for method in (ctbn.Exact(), tree, ctbn.Importance(512)):
        with pytest.raises(ctbn.ImpossibleEvidenceError):
            ctbn.infer(schedule, TIMES, broken, method=method, key=key(0))


@pytest.mark.slow
def test_a_hold_in_a_separator_cuts_a_tree_into_exact_parts():
    """In the chain A → B → C → D, B and C are held throughout, so A and D run on their own."""
    a, b, c, d = (ctbn.Variable(name, ["lo", "hi"]) for name in "ABCD")
    follow = [[[0, 0.3], [2, 0]], [[0, 1.5], [0.4, 0]]]
    links = [ctbn.CIM(child, follow, parent) for parent, child in ((a, b), (b, c), (c, d))]
    net = ctbn.Network([ctbn.CIM(a, [[0, 1], [2, 0]]), *links], {"D": "lo"})
    held = ctbn.what_if(net, hold={"B": "lo", "C": "lo"}, at=0.0)
    held = ctbn.what_if(held, hold={"B": "hi", "C": "hi"}, at=1.0)
    seen, tree = ctbn.Evidence.parse("D=hi@1.5", "A=hi@1.2"), ctbn.CliqueTree(check=False)
    assert len(tree.cliques(held)) == 3
    found, exact = (ctbn.infer(held, TIMES, seen, method=m) for m in (tree, ctbn.Exact()))
    for name in "ABCD":
        np.testing.assert_allclose(found.marginal(name), exact.marginal(name), atol=1e-8)
    np.testing.assert_allclose(found.log_evidence, exact.log_evidence, rtol=1e-8)
