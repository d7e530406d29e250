"""The quick pass of a fit gives what the general one does, or leaves the point to it."""

import json

import numpy as np
import pandas as pd
import pytest

import ctbn_jax as ctbn
from ctbn_jax._learning.fit.coordinates import Coordinates, Entries
from ctbn_jax._learning.fit.objective import Objective
from ctbn_jax._learning.likelihood import expectation

from ..learning_data import ERRORS, illness, one_variable, panel, rows
from ..oracle import random_network


@pytest.fixture
def only_quick(monkeypatch):
    monkeypatch.setattr(expectation, "_with_gradient", lambda *_: pytest.fail("the general pass"))


def objective(net, table, covariates=(), initial=False, **meaning):
    parameters = ctbn.Parameters(net, covariates=covariates, initial=initial)
    data = ctbn.Dataset(parameters.template, table, observed="panel", initial=initial, **meaning)
    coordinates = Coordinates(Entries(parameters), data.origin.gaps)
    point = coordinates.from_values @ np.asarray(parameters.start)
    quick = expectation.expectations_for(data, ctbn.Exact())[0]
    return Objective(coordinates, quick), point, data


def with_columns(table):
    frame = pd.DataFrame(table)
    random = np.random.default_rng(0)
    return frame.assign(
        x=random.normal(size=len(frame)),
        w=frame["id"] % 3 / 2,
        sure=random.integers(2, size=len(frame)),
    )


def misread():
    net = illness(initial=[0.6, 0.3, 0.1], misclassification=ERRORS)
    return net, panel(net, 0, [1, 2, 5, 9] * 5, blank=0.2)


def network():
    return (net := random_network(3)), panel(net, 1, [1, 3, 6] * 30, blank=0.3)


CASES = {
    "misread": (misread, {"weight": "w"}),
    "first rows count": (misread, {"initial": True, "true_state": "sure"}),
    "timed deaths": (
        lambda: (illness(), rows("a@0 b@1 c@2.5", "a@0 c@0.5", "b@0 @1 a|b@3 c@4", "a@0 a@40")),
        {"exact_entry": "X=c"},
    ),
    "network": (network, {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_both_passes_agree(case, request):
    build, meaning = CASES[case]
    net, table = build()
    quick, point, data = objective(net, with_columns(table), "x", **meaning)
    point = point + np.random.default_rng(1).normal(0, 0.3, len(point))
    general = expectation._exact(data, ctbn.Exact(), data.steps)(
        quick.coordinates.numbers(point), None
    )
    request.getfixturevalue("only_quick")
    found, live = quick.at(point).expected, quick.coordinates.live
    assert found.log_likelihood == pytest.approx(general.log_likelihood, rel=1e-11)
    np.testing.assert_allclose(found.score, general.score, atol=1e-9)
    np.testing.assert_allclose(found.times[:, live], general.times[:, live], atol=1e-9)
    np.testing.assert_allclose(found.uses, general.uses, atol=1e-9)


@pytest.mark.parametrize("time", [1e-7, 1.0, 100.0])
def test_a_rare_row_gets_the_terms_that_it_needs(only_quick, time):
    from scipy.stats import poisson

    net = one_variable(list("abcdefghijkl"), np.eye(12, k=1))
    quick, point, _ = objective(net, rows(f"a@0 k@{time}"))
    assert quick.at(point).value == pytest.approx(poisson.logpmf(10, time), rel=1e-12)


@pytest.mark.slow
def test_a_stiff_gap_goes_to_the_general_pass():
    quick, point, _ = objective(one_variable(["a", "b"], [[0, 1e6], [3e6, 0]]), rows("a@0 b@1"))
    assert quick.at(point).value == pytest.approx(np.log(0.25))


@pytest.mark.slow
@pytest.mark.optimised
def test_the_liver_study(shared, command, only_quick):
    folder = shared / "data/pbc"
    answers = json.loads((folder / "answers.json").read_text())
    flags = ["--observed", "panel", "--exact-entry", "death=dead", "--json"]
    found = command("fit", folder / "pbc.yaml", folder / "pbc.csv", *flags).json
    assert found["log_likelihood"] == pytest.approx(answers["log_likelihood"], abs=1e-3)
    pairs = [(row, answers["parameters"][row["name"]]) for row in found["parameters"]]
    pairs += [(row, answers["hazard_ratios"][row["covariate"]]) for row in found["hazard_ratios"]]
    assert len(pairs) == 28
    for ours, theirs in pairs:
        assert abs(np.log(ours["estimate"] / theirs["estimate"])) < 0.03 * theirs["se_of_log"]
        assert ours["se"] / ours["estimate"] == pytest.approx(theirs["se_of_log"], rel=0.03)


def test_only_a_leap_into_stiffness_is_declined(monkeypatch):
    quick, point, _ = objective(illness(), rows("a@0 b@1"))
    mild, asked = quick.at(point), []
    monkeypatch.setattr(expectation, "_exact", lambda *_: lambda *call: asked.append(call))
    stiff = mild._replace(numbers=quick.coordinates.numbers(point + 9))
    for origin, count in ((mild, 0), (None, 1), (stiff, 2)):
        quick.attempt(point + 10, mild.value, origin)
        assert len(asked) == count


@pytest.mark.slow
def test_one_gap_far_longer_than_the_rest():
    table = rows(*["a@0 a@1", "b@0 b@1"] * 2100, *["a@0 b@1", "b@0 a@1"] * 900, "a@0 a@10000")
    found = ctbn.fit(one_variable(["a", "b"], [[0, 1], [1, 0]]), table, observed="panel")
    assert found.converged
    np.testing.assert_allclose([row["estimate"] for row in found.rates], -np.log(0.4) / 2, 1e-3)


@pytest.mark.slow
def test_a_moved_reference_keeps_the_steps_of_growth():
    random = np.random.default_rng(0)
    year, wait = random.uniform(2000, 2004, 100), random.exponential(size=100)
    time = np.outer(np.log1p(1.5 * wait * np.exp(0.3 * (2000 - year))) / 0.3, [0, 1])
    table = {"id": np.arange(200) // 2, "time": time.ravel(), "X": ["a", "b"] * 100}
    table["year"] = (year[:, None] + time).ravel()
    net, meaning = one_variable(["a", "b"], [[0, 1], [0, 0]]), {"observed": "complete"}
    with pytest.warns(ctbn.CTBNWarning, match="the rates refer to year"):
        found = ctbn.fit(net, table, grows="year", growth_step=0.45, **meaning)
    again = ctbn.log_likelihood(found.network, ctbn.Dataset(found.network, table, **meaning))
    assert again == pytest.approx(found.log_likelihood, abs=1e-8)
