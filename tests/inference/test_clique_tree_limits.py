"""The clique tree's graph, its refusals, and evidence that is rare or impossible."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctbn_jax as ctbn
from experiments import networks

TREE = ctbn.CliqueTree("linear")


def relay(rate=1.0):
    """A fails; then B can; then C can. Nothing is repaired."""
    a, b, c = (ctbn.Variable(name, ["ok", "failed"]) for name in "ABC")
    follows = [[[0, 0], [0, 0]], [[0, 1], [0, 0]]]
    cims = [ctbn.CIM(a, [[0, rate], [0, 0]]), ctbn.CIM(b, follows, a), ctbn.CIM(c, follows, b)]
    return ctbn.Network(cims, dict.fromkeys("ABC", "ok"))


def ask(net, *seen, method=TREE):
    # An interval that says nothing gives every question here the same kernels.
    return ctbn.infer(net, 0.5, ctbn.Evidence.parse(*seen, "C=ok,failed@0..0.1"), method=method)


def test_the_cliques_of_the_paper(drug):
    assert TREE.cliques(drug) == [
        ("Eating", "Stomach", "Hungry"),
        ("Stomach", "Uptake", "Concentration"),
        ("Concentration", "Barometer", "Pain"),
        ("Concentration", "Drowsy"),
    ]


@pytest.mark.parametrize("seed", range(8))
def test_random_graphs_give_junction_trees(seed):
    net = ctbn.from_dict(networks.random_network([2, 3, 2, 2] * 3, seed))
    cliques = [set(clique) for clique in TREE.cliques(net)]
    for name, cim in net.cims.items():
        assert any({name, *(parent.name for parent in cim.parents)} <= clique for clique in cliques)
    assert not any(a <= b for a, b in itertools.permutations(cliques, 2))
    for index, clique in enumerate(cliques[1:], 1):
        shared = clique & set().union(*cliques[:index])
        assert any(shared <= earlier for earlier in cliques[:index])


def test_triangulation_weighs_state_counts():
    """A loop of four needs one chord, which should join the two small variables."""
    for sizes in ([9, 2, 9, 2], [2, 9, 2, 9]):
        loop = [ctbn.Variable(f"X{i}", range(size)) for i, size in enumerate(sizes)]
        net = ctbn.Network(
            ctbn.CIM(v, np.zeros((loop[i - 1].size, v.size, v.size)), loop[i - 1])
            for i, v in enumerate(loop)
        )
        states = [np.prod([net.variables[n].size for n in clique]) for clique in TREE.cliques(net)]
        assert states == [36, 36]


@pytest.mark.slow
def test_a_clique_too_large_is_refused_with_its_size():
    with pytest.raises(
        ctbn.TooLargeError, match=r"a clique of \d+ variables .* with [\d,]+ states"
    ):
        ctbn.infer(ctbn.from_dict(networks.grid(16, 16)), 1.0, method=TREE)


def test_too_many_steps_are_refused(drug, monkeypatch):
    with pytest.raises(ctbn.CTBNError, match="6e\\+09 segments"):
        ctbn.infer(drug, 6.0, method=ctbn.CliqueTree(every=1e-9))
    monkeypatch.setenv("CTBN_MEMORY_GB", "0.1")
    with pytest.raises(ctbn.TooLargeError, match="longer spacing"):
        ctbn.infer(drug, 6.0, method=ctbn.CliqueTree(every=1e-5))
    with pytest.raises(ctbn.CTBNError, match="the horizon is 5"):
        ctbn.infer(drug, 6.0, method=ctbn.CliqueTree(horizon=5))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"marginalize": "subsytem"}, "did you mean 'subsystem'"),
        ({"every": -1}, "not negative"),
        ({"every": "0.1"}, "plain number"),
        ({"horizon": float("nan")}, "finite"),
        ({"t_star": 1}, "belongs to the subsystem"),
        ({"together": ["A", "B"]}, "lists of names"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ctbn.CTBNError, match=message):
        ctbn.CliqueTree(**settings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seen", "culprit"),
    [
        (["A=failed@1", "A=ok@2"], "A=ok@2"),
        (["A=ok@1", "B=ok,failed@1", "C=failed@1"], "C=failed@1"),
        (["B=failed@1", "A=ok@1", "C=ok@1"], "B=failed@1"),
        (["A=ok@0..2", "B=ok->failed@1"], "B=ok->failed@1"),
    ],
)
def test_impossible_evidence_is_named(seen, culprit):
    with pytest.raises(ctbn.ImpossibleEvidenceError, match=f"'{culprit}' cannot hold"):
        ask(relay(), *seen)


@pytest.mark.slow
def test_evidence_that_only_the_approximation_rules_out_is_not_called_impossible():
    # At the start A works, so the linear message says that B never fails.
    with pytest.raises(ctbn.NumericalError, match="zero in the approximation"):
        ask(relay(), "C=failed@0.1")


@pytest.mark.slow
def test_a_long_interval_does_not_underflow():
    answer = ask(relay(1000.0), "A=ok@0..50")
    assert_allclose(answer.log_evidence, -50_000, rtol=1e-12)
    assert_allclose(answer.joint("A", "C"), [[1, 0], [0, 0]], atol=1e-14)


@pytest.mark.slow
def test_rare_evidence_is_right_or_refused():
    assert_allclose(ask(relay(500.0), "A=ok@1.1").log_evidence, -550, rtol=1e-12)
    with pytest.raises(ctbn.NumericalError, match="underflows"):
        ask(relay(1000.0), "A=ok@1.1")


def test_rates_past_the_limit_are_refused():
    with pytest.raises(ctbn.NumericalError, match="1e18"):
        ask(relay(1e25), "A=failed@1")


@pytest.mark.slow
def test_failure_under_jit_is_a_status_and_nan():
    method = ctbn.CliqueTree("linear", every=0.01)
    run = jax.jit(lambda time: ctbn.infer(relay(), time, variables="A", method=method))
    assert_allclose(run(2.5).prob(A="ok"), np.exp(-2.5), rtol=1e-12)
    for time, status in ((2.6, ctbn.Status.STEP_LIMIT), (-1.0, ctbn.Status.INVALID_INPUT)):
        assert run(time).status == status
        assert np.isnan(run(time).marginal("A")).all()
