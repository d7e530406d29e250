"""What fits, sensitivities and their kin print, against figures worked out by hand."""

import dataclasses
import inspect
import math
import re
import typing

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctbn_jax as ctbn
from ctbn_jax._io.table_reader import TableOptionsWithVariables

NAME = "<b>"
# Two jumps up in a time of 4, and one jump down in a time of 2.
ROWS = {"id": [1] * 5, "time": [0, 1, 2, 5, 6], NAME: ["a", "b", "a", "b", "b"]}


def switch(states=("a", "b"), **fields):
    rates = np.ones((len(states),) * 2) - np.eye(len(states))
    own = {"states": list(states), "initial": "a", "intensities": rates.tolist(), **fields}
    return ctbn.from_dict({"time_unit": "day", "variables": {NAME: own}})


def words(result):
    """The lines that it prints, each with single spaces. In HTML, the name must stay text."""
    page = result._repr_html_()
    assert page.count("<b>") == 1  # that of the title
    assert (NAME in repr(result)) == ("&lt;b&gt;" in page)
    assert str(result) == repr(result)
    return [" ".join(line.split()) for line in repr(result).splitlines()]


@pytest.fixture(scope="module")
def fit():
    return ctbn.fit(switch(), ROWS, observed="complete")


def test_a_fit_shows_its_estimates_with_intervals(fit):
    value, spread = 3 * math.log(0.5) - 3, math.exp(1.959964 / math.sqrt(2))
    lines = words(fit)
    assert lines[0].startswith(f"Fit: log-likelihood {value:.4f}, AIC {4 - 2 * value:.2f}")
    assert lines[0].endswith(", converged")
    assert lines[1] == "name estimate se low high"
    assert lines[2] == f"<b>=a->b 0.5 {0.5 / 2**0.5:.4g} {0.5 / spread:.4g} {0.5 * spread:.4g}"
    assert lines[4:] == ["1 subject, 5 rows, 4 gaps, 2 parameters; 95% intervals; rates per day"]
    assert "80% intervals" in repr(fit.at_level(0.8))


def test_a_fit_says_what_is_not_to_be_trusted(fit):
    assert words(dataclasses.replace(fit, converged=False))[0].endswith("NOT CONVERGED")
    approximate = dataclasses.replace(fit, log_likelihood=None, aic=None, bic=None)
    assert words(approximate)[0] == "Fit: EM with approximate inference, converged"
    with pytest.warns(ctbn.CTBNWarning, match="do not determine"):
        lines = words(ctbn.fit(switch("abcdef"), ROWS, observed="complete"))
    assert "<b>=a->c 0 - - - undetermined: boundary" in lines
    assert "<b>=c->a 1 - - - undetermined: unvisited" in lines
    assert {"... and 10 more", "the data do not determine 28 parameters"} <= set(lines)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ctbn_jax.CTBNWarning")
def test_every_table_of_a_fit_prints_and_has_the_keys_of_its_type():
    rules = [
        {"from": "a", "to": "b", "rate": "up", "ratios": {"Y=b": "boost"}},
        {"from": "b", "to": "a", "rate": 1.0},
    ]
    errors = {"initial": [0.6, 0.4], "misclassification": [[0.9, 0.1], [0.1, 0.9]]}
    variables = {
        "X": {"states": ["a", "b"], "initial": "a", "transitions": rules},
        "Y": {"states": ["a", "b"], "intensities": [[0, 1], [1, 0]], **errors},
    }
    normals = {"a": {"mean": 0, "sd": 1}, "b": {"mean": 1, "sd": 1}}
    outcome = {"variable": "Y", "states": normals, "effects": {"age": 0}}
    model = {"parameters": {"up": 1, "boost": 2}, "outcomes": {"m": outcome}}
    random, ids = np.random.default_rng(0), np.repeat(range(30), 4)
    rows = {"id": ids, "time": np.tile(range(4), 30), "age": ids % 3, "m": random.normal(size=120)}
    rows |= {name: random.choice(["a", "b"], 120) for name in variables}
    rows["X"][::4] = "a"
    net = ctbn.from_dict(model | {"variables": variables})
    fit = ctbn.fit(net, rows, observed="panel", initial=True, covariates={"age": "Y=a->b"})
    assert [line.split("  ")[0] for line in repr(fit).splitlines()[2:17]] == [
        *("up", "X=b->a", "Y=a->b", "Y=b->a", "boost", "hazard ratio of age on Y=a->b"),
        *("P(Y=a is seen as b)", "P(Y=b is seen as a)", "P(Y=a at first)", "P(Y=b at first)"),
        *("mean of m | Y=a", "mean of m | Y=b", "sd of m | Y=a", "sd of m | Y=b"),
        "effect of age on m",
    ]
    hints = inspect.get_annotations(ctbn.Fit)
    tables = {name: hint for name, hint in hints.items() if typing.get_origin(hint) is list}
    assert len(tables) == 8
    for name, hint in tables.items():
        keys = {frozenset(row) for row in getattr(fit, name)}
        assert keys == {typing.get_args(hint)[0].__required_keys__}, name


def test_an_interval_shows_plain_numbers(fit):
    interval = fit.interval(lambda net: np.asarray(net.cims[NAME].rates)[1, 0], "log")
    low, high = (0.5 * math.exp(side * 1.959964) for side in (-1, 1))
    shown = re.fullmatch(r"Interval\(estimate=0.5, low=([\d.]+), high=([\d.]+)\)", repr(interval))
    assert [*map(float, shown.groups())] == pytest.approx([low, high], rel=2e-3)  # by differences
    assert repr(jax.tree.map(jnp.shape, interval)) == "Interval(estimate=(), low=(), high=())"


def rate_squared(net):
    return net.cims[NAME].rates[0, 1] ** 2


SQUARE = ctbn.Target(rate_squared, f"the square of {NAME}")


def test_a_target_shows_what_it_is():
    assert words(SQUARE) == ["Target: the square of <b>"]
    assert words(ctbn.Target.probability("X=a", 3)) == ["Target: P(X=a at 3)"]


def test_a_sensitivity_shows_the_largest_effect_first():
    found = ctbn.sensitivity(switch(intensities=[[0, 3], [1, 0]]), SQUARE)
    assert words(found) == [
        "Sensitivity: the square of <b> = 9",
        "name value derivative elasticity",
        "<b>=a->b 3 6 2",
        "<b>=b->a 1 0 0",
    ]
    lacking = found.rates[1]._replace(derivative=None, elasticity=None)
    found = dataclasses.replace(found, rates=(found.rates[0], *[lacking] * 9999))
    errors = dataclasses.replace(
        found, value=0.5, rates=(lacking._replace(derivative=0.25),) * 10_000
    )
    lines = words(dataclasses.replace(found, stderr=errors))
    assert lines[0].endswith("= 9 (simulated, standard error 0.5)")
    assert lines[1:3] == ["name value derivative stderr elasticity", "<b>=a->b 3 6 0.25 2"]
    assert lines[-2:] == ["... and 9,980 more", "no derivative in 9,999 of 10,000"]


def test_an_uncertainty_shows_its_level_and_its_way():
    found = ctbn.uncertainty(switch(), SQUARE, 0.1, level=0.9)
    assert words(found) == [
        "Uncertainty: the square of <b>",
        "value stderr low high",
        f"1 0.2 {1 - 0.2 * 1.6448536:.6g} {1 + 0.2 * 1.6448536:.6g}",
        "90% interval, by the delta method",
    ]
    drawn = dataclasses.replace(found, draws=np.ones(1000))
    assert words(drawn)[-1] == "90% interval, from 1,000 draws"


def test_a_screen_shows_each_hold():
    found = ctbn.Screen("P", ({}, {NAME: "a"}), np.array([0.5, math.nan]), None)
    assert words(found) == ["Screen: P", "hold value", "(none) 0.5", "<b>=a nan"]
    found = dataclasses.replace(found, stderr=np.array([0.1, 0.2]))
    assert words(found)[1:3] == ["hold value stderr", "(none) 0.5 0.1"]


def test_a_prediction_shows_the_first_lines_of_its_table():
    table = ctbn.read_table(ROWS | {"id": [1, 1, 1, 2, 2]}, switch("abcdefg"))
    values = np.arange(3 * 2 * 3 * 7).reshape(3, 2, 3, 7) / 1000
    found = ctbn.Prediction(
        table, {NAME: table.masks[NAME] / 1}, None, np.arange(3.0), *({NAME: v} for v in values)
    )
    lines, rows = words(found), zip(*list(found.columns().values())[:9], strict=True)
    assert lines[0] == "Prediction: 2 subjects, 5 rows"
    assert lines[1] == " ".join(list(found.columns())[:9])
    texts = [" ".join(c if isinstance(c, str) else f"{c:g}" for c in row) for row in rows]
    assert lines[2:] == [*texts[:20], "... and 3 more", "to_frame() has 1 more state"]


def test_a_draft_shows_its_crude_rates():
    with pytest.warns(ctbn.CTBNWarning, match="left out"):
        found = ctbn.draft(ROWS | {"sex": ["f"] * 5}, observed="complete")
    assert words(found) == [
        "Draft: 1 variable, 2 jumps",
        "variable from to count time rate",
        "<b> a b 2 4 0.5",
        "<b> b a 1 2 0.5",
        "left out 1 column; see left_out",
    ]


def test_a_learned_graph_shows_its_arcs(fit):
    found = ctbn.LearnedGraph({NAME: (), "Y": (NAME,)}, switch(), -7.5, {(NAME, "Y"): 3.25}, 3)
    expected = ["LearnedGraph: 2 variables, 1 arc, score -7.50", "parent child support"]
    assert words(found) == [*expected, "<b> Y 3.25"]
    unsure = dataclasses.replace(found, fit=dataclasses.replace(fit, converged=False))
    assert words(unsure)[-1] == "its fit did not converge"


def test_a_dataset_shows_what_was_seen_and_never_raises():
    rows = ROWS | {NAME: ["a", "", "b", "", "a"]}
    data = ctbn.Dataset(switch(), rows, observed="panel", per_subject=True)
    assert words(data) == [
        "Dataset: a panel, 1 subject, 5 rows",
        "variable states rows observed",
        "<b> 2 3",
    ]
    others = [jax.tree.map(jnp.shape, data), jax.tree.map(lambda x: np.stack([x, x]), data)]
    texts = [*map(repr, others), repr(data.take([0]))]
    jax.eval_shape(lambda traced: texts.append(repr(traced)), data)
    assert texts == ["Dataset: a batch, or traced"] * 4


def test_the_options_that_are_passed_on_are_those_of_read_table():
    hints = inspect.get_annotations(ctbn.read_table)
    own = {"source", "net", "covariates", "observed", "_skip_measurements", "return"}
    passed = {name: hint for name, hint in hints.items() if name not in own}
    assert inspect.get_annotations(TableOptionsWithVariables) == passed


def test_a_table_saved_under_another_format_s_name_gets_a_warning(tmp_path):
    with pytest.warns(ctbn.CTBNWarning, match=r"holds CSV, though its name ends in \.xlsx"):
        ctbn.save_table({"a": [1]}, tmp_path / "out.XLSX")
    assert (tmp_path / "out.XLSX").read_text() == "a\n1\n"
