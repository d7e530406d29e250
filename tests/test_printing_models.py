"""How paths, tables, rules, single processes, parameters and gradient estimates print."""

import dataclasses
import html

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctbn_jax as ctbn
from ctbn_jax._model.network import rate_numbers, with_rate_numbers

TAG = "<b>"
X = ctbn.Variable(TAG, ["up", "<i>"])
NET = ctbn.Network([ctbn.CIM(X, [[0, 2], [0.5, 0]])])


def cells(value):
    """The words of each line after the title."""
    return [line.split() for line in repr(value).splitlines()[1:]]


def paths(copies=1):
    times = np.array([[0.5, 1.25], [np.inf, np.inf], [0.75, np.inf]])
    movers, states = np.array([[0, 0], [-1, -1], [0, -1]]), np.array([[1, 0], [-1, -1], [1, -1]])
    parts = (np.zeros((3, 1), int), times, movers, states, np.array([2, 0, 1]), np.ones(3, bool))
    parts = (jax.device_put(np.concatenate([part] * copies)) for part in parts)
    return ctbn.Paths((X,), *parts, jax.device_put(np.float64(2)))


def process():
    return ctbn.MarkovProcess([[0, 1, 2], [3, 0, 4], [0, 0, 0]], TAG, states=[TAG, "b", "c"])


def estimate(net=NET):
    numbers = rate_numbers(net)
    models = (with_rate_numbers(net, numbers * factor) for factor in (-3, 0.1))
    return ctbn.GradientEstimate(np.float64(0.25), np.float64(0.01), *models)


PYTREES = {
    "Paths": paths,
    "MarkovProcess": process,
    "Subsystem": lambda: process().subsystem([1, 0]),
    "PhaseType": lambda: ctbn.PhaseType([0.5, 0.25], [[-3, 1], [0, -2]]),
    "Parameters": lambda: ctbn.Parameters(NET),
    "GradientEstimate": estimate,
}


def test_paths_list_their_first_jumps():
    assert repr(paths()).startswith("Paths(paths=3, variables=1, jumps=3, horizon=2)\n")
    rows = [["0", "0.5", TAG, "<i>"], ["0", "1.25", TAG, "up"], ["2", "0.75", TAG, "<i>"]]
    assert cells(paths())[1:] == rows
    many = cells(paths(200_000))  # enough to be sliced before they are copied
    assert many[1:21] == cells(paths(7))[1:21] and many[21:] == [["...", "and", "599,980", "more"]]
    cut = eqx.tree_at(lambda own: own.complete, paths(), np.array([False, True, True]))
    assert repr(cut).endswith("Incomplete paths: 1")


def test_paths_without_a_jump_or_with_unknown_states_print_a_title():
    still = eqx.tree_at(lambda own: own.num_events, paths(), np.zeros(3, int))
    assert repr(still) == "Paths(paths=3, variables=1, jumps=0, horizon=2)"
    assert repr(jax.tree.map(lambda x: 2 * np.asarray(x), paths())) == "Paths(variables=1)"


def test_a_table_shows_states_by_name_and_leaves_blanks_blank():
    rows = {"id": [7, 7, 9], "time": [0, 1.5, 0], TAG: ["up", "", "<i>"], "age": [60, None, 71]}
    table = ctbn.read_table(rows, NET, covariates=["age"])
    assert repr(table).splitlines()[0].endswith("rows=3, subjects=2)")
    assert cells(table) == [
        ["subject", "time", TAG, "age"],
        ["7", "0", "up", "60"],
        ["7", "1.5", "-"],
        ["9", "0", "<i>", "71"],
    ]
    assert "<i>" not in table._repr_html_() and "&lt;i&gt;" in table._repr_html_()


def test_a_table_shows_a_derived_variable():
    net = ctbn.Network([ctbn.CIM(X, [[0, 2], [0.5, 0]])], derived={"Fine": {TAG: "up"}})
    table = ctbn.read_table({"id": [1, 1], "time": [0, 1], "Fine": ["yes", "no"]}, net)
    assert [row[-1] for row in cells(table)] == ["Fine", "yes", "no"]


def test_a_rule_prints_as_it_is_typed():
    rule = ctbn.Rule(["a", "b"], "c", np.float64(0.5), when="Y=on", ratios={"Z=on": "twice"})
    assert repr(rule) == "Rule(['a', 'b'], 'c', 0.5, when='Y=on', ratios={'Z=on': 'twice'})"
    per = (f"N{n}=I" for n in range(1000))
    assert "generator" in repr(ctbn.Rule("S", "I", 1, per=per))
    assert repr(ctbn.Rule("S", "I", 1, per=[*per])).endswith("'N3=I', ... and 996 more])")


def test_rules_print_the_columns_that_they_use_even_under_jit():
    def rules(rate):
        return ctbn.Rules(X, [ctbn.Rule("up", "<i>", rate, when="Y=on"), ctbn.Rule("<i>", "up", 2)])

    assert cells(rules("wear")) == [
        ["from", "to", "rate", "when"],
        ["up", "<i>", "wear", "Y=on"],
        ["<i>", "up", "2"],
    ]
    assert "<i>" not in rules(1.0)._repr_html_() and "&lt;b&gt;" in rules(1.0)._repr_html_()
    assert repr(ctbn.Rules(X, [])) == "Rules(<b>: rules=0)"
    traced = []
    jax.eval_shape(lambda rate: traced.append(cells(rules(rate))), 1.0)
    assert traced[0][-1] == ["<i>", "up", "2"]


def test_a_process_and_a_subsystem_print_their_matrices():
    assert cells(process())[1:] == [
        [TAG, "-3", "1", "2", "1"],
        ["b", "3", "-7", "4", "0"],
        ["c", "0", "0", "0", "0"],
    ]
    inside = cells(process().subsystem([1, 0]))
    assert inside[1:] == [["b", "-7", "3", "4"], [TAG, "1", "-3", "2"]]
    large = cells(ctbn.MarkovProcess(1 - np.eye(100)))
    assert large[1] == ["0", "99", "0.01"] and large[21:] == [["...", "and", "80", "more"]]


@pytest.mark.slow
def test_a_wait_prints_its_mean_unless_that_takes_long():
    wait = PYTREES["PhaseType"]()
    # From either phase the mean is 1/2: 1/3 + 1/3 × 1/2 from the first.
    assert [row[-1] for row in cells(wait)[1:]] == ["0.25", "1", "0.375"]
    assert [row[-1] for row in cells(process().passage("b"))[1:]] == ["0", "0.333333", "inf"]
    staged = []
    jax.eval_shape(lambda: staged.append(repr(wait)))
    large = ctbn.PhaseType(np.full(1500, 0.0005), -np.eye(1500))
    for text in (*staged, repr(large)):
        assert text.splitlines()[2].split()[-1] == "0.25" and "call probability()" in text


def test_parameters_print_their_labels_and_logs():
    assert cells(ctbn.Parameters(NET))[1:3] == [
        ["0", "<b>=up-><i>", "0.693147"],
        ["1", "<b>=<i>->up", "-0.693147"],
    ]
    assert repr(ctbn.Parameters(NET, fixed=TAG)) == "Parameters(free=0)"


def test_a_gradient_estimate_names_each_rate_and_parameter():
    y, z = ctbn.Variable("Y", ["a", "b"]), ctbn.Variable("Z", ["a", "b"])
    table = ctbn.CIM(y, [[[0, 1], [0, 0]], [[0, 0], [4, 0]]], [z])
    net = ctbn.Network([table, ctbn.Rules(z, ctbn.Rule("a", "b", "k"))], parameters={"k": 5})
    found = estimate(net)
    assert repr(found).startswith("GradientEstimate(value=0.25, stderr=0.01)\n")
    rows = [["k", "-15", "0.5"], ["Y=a->b|Z=a", "-3", "0.1"], ["Y=b->a|Z=b", "-12", "0.4"]]
    assert cells(found)[1:-1] == rows
    schedule = ctbn.Schedule([NET, NET], [1.0])
    phases = dataclasses.replace(found, gradient=schedule, stderr=schedule)
    assert [row[0] for row in cells(phases)[:-1]] == ["phase", "0", "0", "1", "1"]


def test_a_clique_tree_prints_only_what_was_set():
    assert repr(ctbn.CliqueTree()) == "CliqueTree()"
    assert repr(ctbn.CliqueTree(every=0.1, check=False)) == "CliqueTree(every=0.1, check=False)"


@pytest.mark.parametrize("name", PYTREES)
def test_what_is_traced_batched_or_no_array_prints_one_line(name):
    value, texts = PYTREES[name](), []
    jax.eval_shape(lambda own: texts.append(repr(own)), value)
    for change in (lambda x: np.stack([x, x]), jnp.shape, lambda x: None, lambda x: 0, str):
        changed = jax.tree.map(change, value)
        texts.append(repr(changed))
        assert "<table>" not in changed._repr_html_()
    texts.append(repr(jax.eval_shape(lambda own: own, value)))
    assert len(texts) == 7 and all(text.startswith(name) and "\n" not in text for text in texts)


@pytest.mark.parametrize("name", PYTREES)
@pytest.mark.parametrize("factor", [np.nan, -1.0])
def test_a_failure_or_a_gradient_prints(name, factor):
    text = repr(jax.tree.map(lambda x: np.asarray(x) * factor, PYTREES[name]()))
    assert text.startswith(name) and ("\n" not in text or name == "Parameters")


@pytest.mark.parametrize("name", sorted({*PYTREES} - {"PhaseType"}))
def test_a_name_stays_text_in_a_notebook(name):
    page = PYTREES[name]()._repr_html_()
    assert html.escape(TAG) in page and page.count(TAG) == 1  # the title's own bold


def test_a_thousand_variables_print_briefly_and_compile_nothing(caplog):
    variables = [ctbn.Variable(f"V{n}", ["a", "b"]) for n in range(1000)]
    net = ctbn.Network([ctbn.CIM(own, [[0, 1], [2, 0]]) for own in variables])
    rows = {"id": [1] * 30, "time": range(30)} | {own.name: ["a"] * 30 for own in variables[:12]}
    values = (estimate(net), ctbn.Parameters(net), ctbn.read_table(rows, net), paths(), process())
    with jax.log_compiles():
        texts = [*map(repr, values)]
    assert not caplog.records and max(map(len, texts)) < 2000
    assert all("... and 1,980 more" in text for text in texts[:2])
    assert texts[2].endswith("... and 10 more\nColumns not shown: 992")
