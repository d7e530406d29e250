"""The clique tree's warning that it is far off, and its budget of states."""

import ast
import math
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctbn_jax as ctbn
from ctbn_jax._inference.clique_tree import check
from experiments import networks

from ..oracle import Dense

pytestmark = pytest.mark.filterwarnings("error::ctbn_jax.CTBNWarning")
SURGE = Path(__file__).parents[1] / "data" / "surge.yaml"
SEEN = "A=down@3"


def ask(net, seen=SEEN, **settings):
    return ctbn.infer(net, 3.0, ctbn.Evidence.parse(seen), method=ctbn.CliqueTree(**settings))


@pytest.fixture(scope="module")
def surge():
    return ctbn.load(SURGE)


@pytest.fixture(scope="module")
def truth(surge):
    dense = Dense(surge)
    return dense.marginal(dense.infer([3.0], [SEEN])[0], "B")[0, 1]


@pytest.mark.slow
def test_a_common_cause_warns_and_the_advice_cures_it(surge, truth):
    with pytest.warns(ctbn.CTBNWarning, match="far off") as caught:
        assert ask(surge).prob(B="down") < 0.06
    assert caught[0].filename == __file__
    together = ast.literal_eval(re.search(r"together=(\[.*\])", str(caught[0].message))[1])
    assert_allclose(ask(surge, together=together).prob(B="down"), truth, rtol=1e-9)
    assert_allclose(ask(surge, max_states=8).prob(B="down"), 0.9505, atol=1e-4)


@pytest.mark.slow
def test_no_warning_where_it_is_right_or_off_or_traced(surge):
    ask(surge, "A=up@3")
    assert ask(surge, check=False).prob(B="down") < 0.06
    assert jax.eval_shape(lambda net: ask(net).prob(B="down"), surge).shape == ()


@pytest.mark.slow
def test_one_strong_witness_among_forty_weak_ones(surge, truth):
    """The network is far too large to solve, and no order of the variables favours A."""
    power, fans = surge.variables["Power"], [ctbn.Variable(f"F{i}", range(2)) for i in range(40)]
    weak = [ctbn.CIM(fan, [[[0, 1], [1, 0]], [[0, 1.1], [1, 0]]], [power]) for fan in fans]
    cims = [surge.cims["Power"], *weak[:10], surge.cims["A"], *weak[10:30], surge.cims["B"]]
    net = ctbn.Network([*cims, *weak[30:]], dict(surge.initial))
    with pytest.warns(ctbn.CTBNWarning, match=r"P\(B=.*together=..'Power', .*'A', .*'B'") as caught:
        ask(net)
    second = float(re.search(r"but (\S+) with", str(caught[0].message))[1])
    assert_allclose(max(second, 1 - second), truth, atol=0.01)


def test_it_says_when_it_cannot_check(surge, monkeypatch):
    monkeypatch.setattr(check, "_BUDGET", 4)
    monkeypatch.setattr(check, "_STRETCH", 4)
    with pytest.warns(ctbn.CTBNWarning, match="could not be checked.*around Power"):
        ask(surge)


@pytest.mark.parametrize(
    "model",
    [networks.chain(9), networks.tree(9), networks.ring(9), networks.random_network([2, 3] * 4)],
)
def test_cliques_grow_within_the_budget(model):
    net = ctbn.from_dict(model)

    def states(clique):
        return math.prod(net.variables[name].size for name in clique)

    least = ctbn.CliqueTree().cliques(net)
    for budget in (2, 20, 100, 300):
        cliques = ctbn.CliqueTree(max_states=budget).cliques(net)
        assert all(states(clique) <= budget or clique in least for clique in cliques)
        assert all(any({*small} <= {*large} for large in cliques) for small in least)
    assert max(map(states, cliques)) > 100
    assert len(ctbn.CliqueTree(max_states=states(net.variables)).cliques(net)) == 1


@pytest.mark.parametrize("value", [0, 2.5, "8", np.inf])
def test_bad_settings(value):
    with pytest.raises(ctbn.CTBNError, match="max_states must be a whole number"):
        ctbn.CliqueTree(max_states=value)
    with pytest.raises(ctbn.CTBNError, match="check must be True or False"):
        ctbn.CliqueTree(check="no")


def test_the_command(command, truth):
    flags = ["query", SURGE, "B", "--at", 3, "--observe", SEEN, "--method", "clique-tree"]
    assert "--together Power A B" in command(*flags).err
    assert command(*flags, "--no-check").err == ""
    merged = command(*flags, "--max-states", 8, "--json")
    assert merged.err == "" and merged.json["marginals"]["B"]["down"] == pytest.approx([truth])
    assert command(*flags[:-2], "--max-states", 8).refused("belongs to --method clique-tree")
