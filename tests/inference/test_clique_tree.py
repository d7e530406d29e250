"""The clique tree's answers: the paper's experiment, and the cases in which it must be exact."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctbn_jax as ctbn
from experiments import networks
from experiments.figure2 import METHODS, Scenario
from experiments.time_slices import filter_in_slices
from experiments.tree_accuracy import largest_error

from ..oracle import Dense, random_network, random_observations

FIGURE_2 = json.loads((Path(__file__).parents[1] / "data" / "figure2_reference.json").read_text())
PAPER_EVIDENCE = ["Hungry=no@1", "Drowsy=yes@3"]
TIMES = [1.7, 0.0, 3.0, 0.4, 1.7]


def joint(answer):
    return answer.joint(*(v.name for v in answer.variables)).reshape(answer.times.size, -1)


def hub_network(seed):
    """A and C each form a cycle with B, so that messages pass both ways. D follows C."""
    rng = np.random.default_rng(seed)
    a, b, c, d = (ctbn.Variable(n, range(k)) for n, k in zip("ABCD", (2, 3, 2, 3), strict=True))

    def cim(variable, *parents):
        shape = (*(p.size for p in parents), variable.size, variable.size)
        return ctbn.CIM(variable, rng.lognormal(0, 1, shape) * (1 - np.eye(variable.size)), parents)

    start = {"A": ctbn.Initial(a, rng.dirichlet([1, 1], 3), b), "D": "1"}
    return ctbn.Network([cim(a, b), cim(b, a), cim(c, b, d), cim(d, c)], start)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["no_evidence", "evidence"])
def test_figure_2_matches_an_independent_computation(name):
    scenario = Scenario(PAPER_EVIDENCE if name == "evidence" else [], 6, 60)
    for method in METHODS:
        expected = FIGURE_2[name][method]
        found = [scenario.divergence(method, int(segments)) for segments in expected]
        assert_allclose(found, list(expected.values()), rtol=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("filtered", [False, True])
def test_one_clique_is_exact_with_every_kind_of_observation(filtered):
    for seed in range(6):
        net, seen = random_network(seed, zeros=0.15 * (seed % 2)), random_observations(seed)
        times = [*TIMES, *(float(seen[i].split("@")[1].split("..")[0]) for i in (4, 6))]
        method = ctbn.CliqueTree(METHODS[seed % 3], every=0.5, together=[net.variables])
        answer = ctbn.infer(net, times, ctbn.Evidence.parse(seen), filtered=filtered, method=method)
        expected, log_evidence = Dense(net).infer(times, seen, filtered)
        assert_allclose(joint(answer), expected, rtol=1e-9, atol=1e-14)
        assert_allclose(answer.log_evidence, log_evidence, atol=1e-10)
        assert answer.approximate


@pytest.mark.slow
def test_cliques_are_exact_where_their_separator_is_seen_throughout():
    seen = ["B=0@0..0.6", "B=2@0.6..1.7", "B=2->1@1.7", "B=1@1.7..3", "A=1@2.5", "D=0,2@2.5"]
    seen += ["C=0->1@1.1", "A=0:0.3,1:2@0.4", "B=1@3"]
    for seed in range(4):
        net = hub_network(seed)
        assert ctbn.CliqueTree().cliques(net) == [("A", "B"), ("B", "C", "D")]
        answer = ctbn.infer(
            net, TIMES, ctbn.Evidence.parse(seen), method=ctbn.CliqueTree(every=0.7)
        )
        expected, log_evidence = Dense(net).infer(TIMES, seen)
        assert_allclose(joint(answer), expected, rtol=1e-9, atol=1e-14)
        assert_allclose(answer.log_evidence, log_evidence, atol=1e-10)
        across = expected.reshape(-1, 2, 3, 2, 3).sum((2, 3)).swapaxes(1, 2)
        assert_allclose(answer.joint("D", "A"), across, atol=1e-12)


@pytest.mark.slow
def test_a_query_leaves_the_other_answers_as_they_are():
    net, method = hub_network(0), ctbn.CliqueTree(every=0.7, horizon=3)
    seen = ctbn.Evidence.parse("B=0,1@0.2..0.9", "D=2@2", "A=1@2")
    many = ctbn.infer(net, TIMES, seen, method=method)
    other = ctbn.infer(net, [1.7, 0.1, 0.2, 2.1, 1.4], seen, method=method)
    assert_allclose(joint(other)[0], joint(many)[0], rtol=1e-12)


@pytest.mark.slow
def test_the_drug_network_smoothed(drug):
    times, seen = np.arange(61) / 10, ctbn.Evidence.parse(PAPER_EVIDENCE)
    answer = ctbn.infer(drug, times, seen, method=ctbn.CliqueTree("occupancy", every=0.1))
    exact, filtered = (ctbn.infer(drug, times, seen, filtered=f) for f in (False, True))
    assert largest_error(answer, exact) < 0.05 < largest_error(filtered, exact)
    assert_allclose(answer.log_evidence, exact.log_evidence, atol=0.01)


@pytest.mark.slow
def test_a_long_ring_follows_its_closed_form():
    net, times = ctbn.from_dict(networks.ring(100)), np.array([0.25, 1, 2])
    answer = ctbn.infer(net, times, method=ctbn.CliqueTree("occupancy", every=0.1))
    up = np.array([answer.marginal(name)[:, 1] for name in net.variables])
    assert np.abs(up - networks.ring_up(times)).max() < 0.001
    assert answer.log_evidence == 0


@pytest.mark.slow
def test_cliques_of_very_different_sizes_and_separate_parts():
    """No message holds any approximation here, since each shared variable has no parent."""
    rng = np.random.default_rng(0)
    big, hub = ctbn.Variable("Big", range(110)), ctbn.Variable("Hub", range(2))
    rates = rng.random((110, 110)) * (1 - np.eye(110)) / 50
    leaves = [ctbn.Variable(f"L{i}", range(2)) for i in range(3)]
    small = [ctbn.CIM(hub, [[0, 1], [2, 0]])]
    small += [ctbn.CIM(v, rng.random((2, 2, 2)) * (1 - np.eye(2)), hub) for v in leaves]
    parts = ctbn.Network([ctbn.CIM(big, rates)], {"Big": "0"}), ctbn.Network(small, {"Hub": "0"})
    net = ctbn.Network([*small, ctbn.CIM(big, rates)], {"Big": "0", "Hub": "0"})
    answer = ctbn.infer(net, TIMES, method=ctbn.CliqueTree())
    assert_allclose(answer.marginal("Big"), Dense(parts[0]).infer(TIMES)[0], atol=1e-12)
    dense = Dense(parts[1])
    for leaf in leaves:
        expected = dense.marginal(dense.infer(TIMES)[0], leaf.name)
        assert_allclose(answer.marginal(leaf.name), expected, atol=1e-12)


@pytest.mark.slow
def test_a_schedule_and_a_start_that_depends_on_a_pruned_variable():
    x, hidden = ctbn.Variable("X", ["a", "b"]), ctbn.Variable("H", range(2))
    start = {"H": [0.25, 0.75], "X": ctbn.Initial(x, [[1, 0], [0.2, 0.8]], hidden)}
    nets = [
        ctbn.Network([ctbn.CIM(x, [[0, rate], [0, 0]]), ctbn.CIM(hidden, [[0, 1], [1, 0]])], start)
        for rate in (1, 3, 7)
    ]
    times = np.array([0.3, 0.5, 2.0])
    answer = ctbn.infer(
        ctbn.Schedule(nets, [0.5, 9]), times, variables="X", method=ctbn.CliqueTree()
    )
    assert_allclose(answer.prob(X="a"), 0.4 * np.exp(-np.array([0.3, 0.5, 0.5 + 4.5])), rtol=1e-12)


def test_passage_in_a_clique_is_that_of_the_marginalized_process():
    example = ctbn.load("example-4.1")
    follower = ctbn.CIM(
        ctbn.Variable("F", range(2)), [[[0, 1], [0, 0]], [[0, 6], [0, 0]]], example.variables["Z"]
    )
    net = ctbn.Network([*example.cims.values(), follower], {**example.initial, "F": "0"})
    wait = ctbn.passage(net, "F=1", method=ctbn.CliqueTree("subsystem"))
    up, down = 3.71428571, 5.76931217  # Example 5.2
    mean = [0.42, 0.58] @ np.linalg.solve([[up + 1, -up], [-down, down + 6]], [1, 1])
    assert_allclose(wait.mean(), mean, rtol=1e-8)
    with pytest.raises(ctbn.CTBNError, match="horizon"):
        ctbn.passage(net, "F=1", method=ctbn.CliqueTree())


def test_time_slices_converge_at_first_order():
    net, times, seen = hub_network(0), [1.0, 0.4], ["D=2@0.8"]
    exact = Dense(net).infer(times, seen, filtered=True)[0]
    sliced = (
        filter_in_slices(net, step, times, ctbn.Evidence.parse(seen))() for step in (2e-3, 1e-3)
    )
    coarse, fine = (np.abs(np.reshape(table, (2, -1)) - exact).max() for table in sliced)
    assert_allclose(coarse / fine, 2, rtol=0.02)


@pytest.mark.slow
def test_the_command(command, drug):
    flags = ["--at", "0:6:0.1", "--filter", "--method", "clique-tree", "--every", 1]
    result = command(
        "query", "drug", *drug.variables, *flags, "--marginalize", "linear", "--json"
    ).json
    answer = ctbn.infer(drug, result["times"], method=ctbn.CliqueTree("linear", every=1))
    assert_allclose(result["marginals"]["Pain"]["yes"], answer.prob(Pain="yes"))
    assert result["approximate"]
    assert command("query", "drug", "Pain", *flags[:-1], 0).refused("every must be more than 0")
    assert command("query", "drug", "Pain", *flags, "--together", "Pian").refused("'Pain'")
