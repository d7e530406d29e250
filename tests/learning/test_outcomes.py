"""A hidden state seen through a normal measurement."""

import json
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.stats import norm

import ctbn_jax as ctbn

from ..learning_data import illness, panel

pytestmark = pytest.mark.filterwarnings("error::ctbn_jax.CTBNWarning")
Q = np.array([[-0.5, 0.4, 0.1], [0.3, -0.8, 0.5], [0, 0, 0]])


def measured(**changes):
    states = {
        "a": {"mean": 10, "sd": 2},
        "b": {"mean": 4, "sd": 3, "effects": {"u": 0.5}},
        "c": {"code": -9},
    }
    outcome = {"variable": "X", "states": states, "effects": {"z": -1}} | changes
    return ctbn.from_dict(
        ctbn.to_dict(illness(initial=[0.6, 0.4, 0])) | {"outcomes": {"y": outcome}}
    )


ROWS = {"id": [1] * 4, "time": [0, 1, 1.5, 3], "y": [9.0, None, 5.0, -9], "u": [1, None, 2, None]}
ROWS["z"] = [0, None, 1, None]


@pytest.mark.slow
def test_the_likelihood_and_the_posterior():
    first = np.array([0.6, 0.4, 0]) * [norm.pdf(9, 10, 2), norm.pdf(9, 4.5, 3), 0]
    second = first @ expm(1.5 * Q) * [norm.pdf(5, 9, 2), norm.pdf(5, 4, 3), 0]
    joint = second * (expm(1.5 * Q) @ Q[:, 2])
    meaning = {"observed": "panel", "exact_entry": "X=c"}
    data = ctbn.Dataset(measured(), ROWS, **meaning)
    assert jax.jit(ctbn.log_likelihood)(measured(), data) == pytest.approx(np.log(joint.sum()))
    found = ctbn.predict(measured(), ROWS, **meaning)
    np.testing.assert_allclose(found.posterior["X"][2], joint / joint.sum())
    assert found.sequence["X"][[0, 2, 3]].tolist() == ["a", "b", "c"]


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["lbfgs", "em"])
def test_with_the_states_known_it_is_a_regression(optimizer):
    frame, random = (
        pd.DataFrame(panel(illness(initial=[0.6, 0.4, 0]), 0, [4] * 60)),
        np.random.default_rng(0),
    )
    frame["u"], frame["w"] = random.normal(2000, 5, len(frame)), frame["id"] % 2 + 1
    frame["y"] = np.where(frame["X"] == "c", -9, random.normal(frame["u"] / 100, 1))
    states = {
        "a": {"mean": 0, "sd": 9},
        "b": {"mean": 0, "sd": 9, "effects": {"u": 0}},
        "c": {"code": -9},
    }
    fit = ctbn.fit(
        measured(states=states, effects={}),
        frame,
        observed="panel",
        weight="w",
        optimizer=optimizer,
    )
    copies = frame.loc[frame.index.repeat(frame["w"])]
    a, b = (copies[copies["X"] == state] for state in "ab")
    (slope, mean), covariance = np.polyfit(b["u"], b["y"], 1, cov="unscaled")
    spread = np.std(b["y"] - mean - slope * b["u"])
    expected = [a["y"].mean(), mean, np.std(a["y"]), spread, slope]
    errors = [np.std(a["y"]) / len(a) ** 0.5, spread * covariance[1, 1] ** 0.5]
    errors += [np.std(a["y"]) / (2 * len(a)) ** 0.5, spread / (2 * len(b)) ** 0.5]
    errors += [spread * covariance[0, 0] ** 0.5]
    np.testing.assert_allclose([row["estimate"] for row in fit.outcomes], expected, 1e-4)
    np.testing.assert_allclose([row["se"] for row in fit.outcomes], errors, 1e-4)


def test_outcomes_are_saved_and_kept(tmp_path):
    net = measured(fixed=True)
    ctbn.save(net.replace(initial={"X": "a"}), tmp_path / "model.yaml")
    assert (
        ctbn.to_dict(ctbn.load(tmp_path / "model.yaml"))["outcomes"]
        == ctbn.to_dict(net)["outcomes"]
    )
    assert ctbn.Parameters(net).labels == ctbn.Parameters(illness()).labels
    assert ctbn.Parameters(measured()).labels[-3:] == (
        "sd of y|X=b",
        "z on mean of y",
        "u on mean of y|X=b",
    )


def test_the_end_of_observation_repeats_no_measurement():
    rows = {name: column[:3] for name, column in ROWS.items()}
    table = ctbn.read_table(rows, measured(), end=4, blank_covariates="drop")
    np.testing.assert_array_equal(table.covariates["y"], [9, np.nan, 5, np.nan])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"variable": "Y"}, "outcomes.y.variable: 'Y' is not a variable"),
        ({"states": {"a": {"mean": 1, "sd": 0}}}, "states.a.sd: .*must be positive"),
        ({"states": {"a": {"mean": 1}}}, "'sd' is missing"),
        ({"states": {"c": {"code": 1}}}, "needs a mean"),
        ({"states": {"b": {"code": 1}, "c": {"code": 1}}}, "same code"),
    ],
)
def test_outcomes_that_cannot_be(changes, message):
    with pytest.raises(ctbn.CTBNError, match=message):
        measured(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X": ["c", "", "", ""]}, "row 0 .*y cannot be 9"),
        ({"z": [0, 0, None, 0]}, "row 2 .*'z' of the outcome y"),
    ],
)
def test_rows_that_cannot_be(changes, message):
    with pytest.raises(ctbn.CTBNError, match=message):
        ctbn.Dataset(measured(), ROWS | changes, observed="panel")


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["fev_hmm", "fev_hmm_acute"])
def test_msm_on_lung_function(name, shared, tmp_path, command):
    case = json.loads((shared / f"data/msm/{name}.json").read_text())
    states = {1: {"mean": 100, "sd": 16}, 2: {"mean": 54, "sd": 18}, 3: {"code": 999}}
    outcome = {
        "variable": "state",
        "states": states,
        "effects": {"acute": -8} if "acute" in name else {},
    }
    state = {"states": [1, 2, 3], "initial": "1", "intensities": case["start_qmatrix"]}
    model = {"variables": {"state": state}, "outcomes": {"fev": outcome}}
    ctbn.save(ctbn.from_dict(model), file := tmp_path / "fev.yaml")
    flags = [shared / "data/msm/fev.csv", "--observed=panel", "--exact-entry=state=3", "--json"]
    start = command("score", file, *flags).json["log_likelihood"]
    assert start == pytest.approx(case["loglik_start"], abs=1e-6)
    found = command("fit", file, *flags).json
    # msm stops up to 0.005 short of the maximum, which is a tenth of a standard error.
    assert 0 < found["log_likelihood"] - case["loglik_optimum"] < 0.006
    for kind, key in (("qbase", None), ("mean", "mean"), ("sd", "sd"), ("hcov", "effect")):
        ours = [row for row in found["outcomes"] if row["number"] == key] if key else found["rates"]
        for row, theirs in zip(
            ours, (r for r in case["working_scale"] if r["name"] == kind), strict=False
        ):
            error = theirs["se"] * (theirs["natural"] if kind in ("qbase", "sd") else 1)
            assert row["estimate"] == pytest.approx(theirs["natural"], abs=0.11 * error)
            assert row["se"] == pytest.approx(error, rel=0.02)
    assert len(found["outcomes"]) == case["n_parameters"] - 3


@pytest.mark.parametrize(
    ("meaning", "until"),
    [
        ({"observed": "complete"}, np.exp(-1)),
        ({"observed": "panel", "row_kind": "kind"}, expm(2 * Q)[0, 0]),
    ],
)
def test_a_measurement_at_a_jump_is_of_the_state_entered(meaning, until):
    rows = {"id": [1, 1], "time": [0, 2], "X": ["a", "b"], "y": [None, 4.0], "kind": [3, 3]}
    with warnings.catch_warnings(action="ignore"):  # the path ends with its jump
        data = ctbn.Dataset(measured(), rows | {"u": [0, 0], "z": [0, 0]}, **meaning)
    expected = np.log(until * 0.4) + norm.logpdf(4, 4, 3)
    assert ctbn.log_likelihood(measured(), data) == pytest.approx(expected)


@pytest.mark.parametrize("errors", [[[0.9, 0, 0.1], [0, 0, 1]], [[1, 0, 0], [0.1, 0, 0.9]]])
def test_a_code_is_not_read_through_misclassification(errors):
    model = ctbn.to_dict(measured())
    model["variables"]["X"]["misclassification"] = [errors[0], [0, 1, 0], errors[1]]
    with pytest.raises(ctbn.CTBNError, match="a code of y shows X=c"):
        ctbn.Dataset(ctbn.from_dict(model), ROWS, observed="panel")
