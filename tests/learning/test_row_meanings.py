"""Weights, rows that show the true state, and rows of several kinds."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import ctbn_jax as ctbn

from ..learning_data import ERRORS, illness, one_variable, panel, rows, write_csv
from ..oracle import random_network

pytestmark = pytest.mark.filterwarnings("error::ctbn_jax.CTBNWarning")
Q = np.array([[-0.5, 0.4, 0.1], [0.3, -0.8, 0.5], [0, 0, 0]])


def score(net, table, observed="panel", **meaning):
    return float(ctbn.log_likelihood(net, ctbn.Dataset(net, table, observed=observed, **meaning)))


def figures(fit):
    return [[row["estimate"], row["se"]] for row in fit.rates]


def test_a_weighted_survey(tmp_path, command):
    table = rows("a@0 a@1", "a@0 b@1", "b@0 a@1", "b@0 b@1") | {"w": np.repeat([80, 20, 30, 70], 2)}
    ctbn.save(one_variable(["a", "b"], [[0, 1], [1, 0]]), model := tmp_path / "model.yaml")
    data = write_csv(tmp_path / "survey.csv", table)
    found = command("fit", model, data, "--observed=panel", "--weight=w", "--json").json
    assert [row["estimate"] for row in found["rates"]] == pytest.approx([0.2772589, 0.4158883])
    assert found["bic"] == pytest.approx(2 * np.log(200) - 2 * found["log_likelihood"])


@pytest.mark.parametrize("observed", ["panel", "complete"])
def test_a_weight_is_so_many_copies(observed):
    frame = pd.DataFrame(panel(illness(initial=[0.6, 0.4, 0]), 0, [4] * 40))
    frame["w"] = frame["id"] % 4
    copies = pd.concat(
        frame[frame["w"] > k].assign(id=lambda f, k=k: f["id"] + 99 * k) for k in range(3)
    )
    options = {"observed": observed, "initial": observed == "complete"}
    net = illness(initial=[0.5, 0.5, 0])
    weighted, copied = ctbn.fit(net, frame, weight="w", **options), ctbn.fit(net, copies, **options)
    assert weighted.log_likelihood == pytest.approx(copied.log_likelihood)
    np.testing.assert_allclose(figures(weighted), figures(copied), 1e-4)
    halves = ctbn.fit(net, frame.assign(w=frame["w"] / 2), weight="w", observed=observed)
    np.testing.assert_allclose(figures(halves), np.multiply(figures(copied), [1, 2**0.5]), 1e-4)


@pytest.mark.slow
def test_weights_in_the_likelihood_of_a_network():
    net = random_network(0)
    frame = pd.DataFrame(panel(net, 1, [3, 4], blank=0.2))
    each = [score(net, part) for _, part in frame.groupby("id")]
    assert score(net, frame.assign(w=frame["id"] + 0.5), weight="w") == pytest.approx(
        0.5 * each[0] + 1.5 * each[1]
    )


def test_a_confirmed_test_is_not_misread(tmp_path, command):
    errors = [[0.8, 0.2], [0.2, 0.8]]
    net = one_variable(
        ["no", "yes"], [[0, 0.05], [0, 0]], initial=[0.9, 0.1], misclassification=errors
    )
    ctbn.save(net, model := tmp_path / "model.yaml")
    data = write_csv(tmp_path / "t.csv", rows("no@0 yes@5 no@10 no@15") | {"sure": [0, 1, 0, ""]})
    found = command("predict", model, data, "--observed=panel", "--true-state=sure", "--json").json
    assert found["subjects"][0]["posterior"]["X"]["yes"] == pytest.approx([0.11156765, 1, 1, 1])


@pytest.mark.slow
def test_each_kind_of_row():
    table = rows("a@0 b@1 a@1.5 a@2.5 a@3 b@4 c@6")
    table["kind"] = ["", "panel", "complete", "complete", "entry", "entry", "panel"]
    into = Q * (Q > 0)
    expected = expm(Q)[0, 1] * np.exp(-0.8 * 0.5) * 0.3 * np.exp(-0.5)
    expected *= (expm(Q / 2) @ into)[0, 0] * (expm(Q) @ into)[0, 1] * expm(2 * Q)[1, 2]
    assert score(illness(), table, row_kind="kind") == pytest.approx(np.log(expected))
    misread = illness(misclassification=ERRORS, initial="a")
    table = rows("a@0 b@1 a@2 b@3") | {"kind": [1, 1, 2, 1]}
    expected = expm(Q)[0, 1] * np.exp(-0.8) * 0.3 * (expm(Q) @ ERRORS)[0, 1]
    assert score(misread, table, row_kind="kind") == pytest.approx(np.log(expected))


@pytest.mark.parametrize(
    ("meaning", "cells", "message"),
    [
        ("weight", [1, 2], "row 1 .*is 2, and 1 on the subject's first row"),
        ("weight", [-1, -1], "row 0 .*negative"),
        ("weight", [1, None], "row 1 .*blank"),
        ("weight", [0, 0], "0 on every row"),
        ("true_state", [0, 2], "row 1 .*'2', not 0 or 1"),
        ("row_kind", [1, 4], "row 1 .*'4', not panel, complete or entry"),
        ("row_kind", [1, None], "row 1 .*blank"),
    ],
)
def test_columns_that_cannot_mean_it(meaning, cells, message):
    with pytest.raises(ctbn.CTBNError, match=message):
        score(illness(), rows("a@0 b@1") | {"c": cells}, **{meaning: "c"})


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["obstype", "obstrue"])
def test_msm_with_kinds_of_rows_and_true_states(name, shared):
    case = json.loads((shared / f"data/msm/cav_{name}.json").read_text())
    more, meaning = {}, {"row_kind": "obstype"}
    if name == "obstrue":
        more = {"misclassification": case["start_ematrix"]}
        meaning = {"true_state": "obstrue", "exact_entry": "state=4"}
    state = {"states": [1, 2, 3, 4], "intensities": case["start_qmatrix"], **more}
    net, data = ctbn.from_dict({"variables": {"state": state}}), shared / "data/msm/cav.csv"
    assert score(net, data, **meaning) == pytest.approx(case["loglik_start"], abs=1e-6)
    fit = ctbn.fit(net, data, observed="panel", **meaning)
    assert fit.log_likelihood == pytest.approx(case["loglik_optimum"], abs=1e-4)
    theirs = [[r["natural"], r["natural"] * r["se"]] for r in case["working_scale"]]
    np.testing.assert_allclose(figures(fit), theirs[: len(fit.rates)], 0.01)


@pytest.mark.slow
def test_small_weights_do_not_make_a_state_unvisited():
    table = rows("a@0 b@1 a@2 a@3", "a@0 a@1 b@2 b@3") | {"w": [1e-8] * 8}
    with pytest.warns(ctbn.CTBNWarning, match="do not determine"):
        found = ctbn.fit(illness(), table, observed="panel", weight="w")
    assert "unvisited" not in found.undetermined.values()
