"""Drafting a model, against msm, counts by hand, and the likelihood of awkward tables."""

import json

import numpy as np
import pytest

import ctbn_jax as ctbn

from ..learning_data import rows, slow_likelihood, write_csv

CAV = {"id": "PTNUM", "time": "years", "observed": "panel"}


def jumps(found):
    return {(r["from"], r["to"]) for r in found.transitions if r["rate"] is not None}


def two(*subjects):
    """Cells are `XY`, with a dot for a blank, one unit of time apart."""
    cells = [(n, t, *c) for n, text in enumerate(subjects) for t, c in enumerate(text.split())]
    return dict(zip(["id", "time", "X", "Y"], map(list, zip(*cells, strict=True)), strict=True))


def test_the_table_and_the_crude_rates_are_those_of_msm(shared):
    msm = json.loads((shared / "data/msm/cav_basic.json").read_text())["extra"]
    with pytest.warns(ctbn.CTBNWarning, match="left out 'age'.*'statemax', as it follows from"):
        found = ctbn.draft(shared / "data/cav.csv", **CAV)
    assert list(found.network.variables) == ["state"]
    frame, crude = found.to_frame(), np.maximum(msm["crudeinits"], 0)
    assert frame["count"].to_numpy().reshape(3, 4).tolist() == msm["statetable"]
    np.testing.assert_allclose(frame["rate"].fillna(0), crude[:3].ravel(), rtol=1e-9)
    np.testing.assert_allclose(found.network.cims["state"].rates, crude, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_draft_of_cav_is_fitted_as_it_stands(shared, command, tmp_path):
    flags = ("--id", "PTNUM", "--time", "years", "--observed", "panel", "--exact-entry", "state=4")
    data, model = shared / "data/cav.csv", tmp_path / "model.yaml"
    assert (
        "taken as two or more jumps: 1->3, 3->1"
        in command("draft", data, *flags, "--out", model).out
    )
    msm = json.loads((shared / "data/msm/cav_basic.json").read_text())
    fitted = command("fit", model, data, *flags, "--json").json
    assert fitted["log_likelihood"] == pytest.approx(msm["loglik_optimum"], abs=1e-3)


def test_the_draft_of_pbc_has_the_jumps_of_the_model_written_for_it(shared):
    written = ctbn.load(shared / "data/pbc/pbc.yaml")
    with pytest.warns(ctbn.CTBNWarning, match="'trt', as it is constant"):
        net = ctbn.draft(shared / "data/pbc/pbc.csv", observed="panel", covariates="age").network
    assert (dict(net.variables), net.terminal) == (dict(written.variables), "death=dead")
    assert list(net.covariates) == ["age"]
    for name, rules in net.rules.items():
        own, theirs = (own.transitions for own in (rules, written.rules[name]))
        assert {(r.source, r.target) for r in own} == {(r.source, r.target) for r in theirs}


def test_a_change_is_two_jumps_only_if_they_would_explain_it():
    steps = ["low@0 mid@1 high@2 mid@3 low@4"] * 5
    table = rows(*steps, "low@0 high@1")
    found = ctbn.draft(table, observed="panel")
    assert found.network.variables["X"].states == ("low", "mid", "high")
    assert ("low", "high") not in jumps(found)
    assert float(found.network.parameters["X_low_to_mid"]) == pytest.approx(5 / 6, rel=1e-5)
    assert ("low", "high") in jumps(
        ctbn.draft(table, observed="panel", all_jumps=True, variables="X")
    )
    with pytest.warns(ctbn.CTBNWarning, match="closing row"):
        assert ("low", "high") in jumps(ctbn.draft(table, observed="complete"))
    kinds = table | {"kind": ["panel"] * (len(table["id"]) - 1) + ["complete"]}
    assert ("low", "high") in jumps(ctbn.draft(kinds, observed="panel", row_kind="kind"))
    calm = ["low@0 low@1 low@2", "mid@0 mid@1 mid@2"] * 200
    many = rows(*steps * 3, *calm, *["low@0 high@1"] * 10)
    assert ("low", "high") in jumps(ctbn.draft(many, observed="panel"))


@pytest.mark.parametrize("seed", range(12))
def test_no_row_is_impossible(seed):
    random, cells = np.random.default_rng(seed), ["a", "b", "c", "d", "a|b", "c|d", "b|c", ""]
    table = {"id": np.repeat(range(3), 4).tolist(), "time": [0, 1, 2, 3] * 3}
    table |= {name: random.choice(cells, 12).tolist() for name in "XY"}
    net = ctbn.draft(table, observed="panel", variables=["X", "Y"]).network
    assert np.isfinite(slow_likelihood(net, table))


def test_a_state_that_is_entered_again_can_be_left():
    table = rows("a@0 b@1 b@2") | {"kind": ["panel", "panel", "entry"]}
    assert jumps(ctbn.draft(table, observed="panel", row_kind="kind")) == {("a", "b"), ("b", "a")}


def test_a_terminal_state_needs_evidence_and_no_later_change():
    living, dying = ["aw bw aw bw aw", "bw bw aw bw bw"] * 3, ["aw bw .d", "bw .d"] * 4
    assert ctbn.draft(two(*living, *dying), observed="panel").network.terminal == "Y=d"
    assert ctbn.draft(two(*living, *dying, "aw ad bd"), observed="panel").network.terminal is None
    once = two(*living, dying[0])
    assert ctbn.draft(once, observed="panel").network.terminal is None
    assert ctbn.draft(once, observed="panel", exact_entry="Y=d").network.terminal == "Y=d"
    together = two(*living, *["aw bw ed"] * 8)
    net = ctbn.draft(together, observed="panel", exact_entry="Y=d").network
    assert net.terminal == "Y=d"
    assert np.isfinite(slow_likelihood(net, together))


def test_columns_that_are_not_variables_are_named():
    random, count = np.random.default_rng(0), 240
    state = random.choice(["a", "b", "c"], count)
    table = {"id": np.arange(count) // 4, "time": np.arange(count) % 4, "X": state}
    others = {
        "age": random.uniform(20, 80, count),
        "dose": random.choice([0.5, 1], count),
        "pills": random.integers(30, size=count),
        "sex": table["id"] % 2,
        "visit": table["time"] + 1,
        "ill": np.where(state == "a", "no", "yes"),
        "note": [""] * count,
    }
    with pytest.warns(ctbn.CTBNWarning, match="left out"):
        assert set(ctbn.draft(table | others, observed="panel").left_out) == set(others)
    named = ctbn.draft(table | others, observed="panel", variables=["X", "dose"], covariates="sex")
    assert (list(named.network.variables), named.left_out) == (["X", "dose"], {})


def test_weights_count_subjects():
    table = rows("a@0 b@1 a@3", "a@0 a@2") | {"w": [3, 3, 3, 0.5, 0.5]}
    found = ctbn.draft(table, observed="panel", weight="w").transitions
    assert [row["count"] for row in found] == [0.5, 3, 3, 0]
    assert [row["rate"] for row in found] == [None, 3 / 4, 1 / 2, None]


def test_the_command_keeps_odd_names(command, tmp_path):
    name, states = "pain = 1, worst", ["x=1, or so", "b & (c)"]
    table = {"id": [1] * 3, "time": [0, 2, 6], f'"{name}"': [f'"{states[n]}"' for n in (0, 1, 0)]}
    data, out = write_csv(tmp_path / "rows.csv", table), tmp_path / "model.yaml"
    answer = command("draft", data, "--observed", "panel", "--out", out, "--json").json
    assert [row["count"] for row in answer["transitions"]] == [0, 1, 1, 0]
    assert ctbn.to_dict(net := ctbn.load(out)) == answer["model"]
    assert net.parameters[f"{name}_{states[0]}_to_{states[1]}"] == 0.5
    assert command("draft", data, "--observed", "panel", "--out", data).refused("overwrite")


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (rows("a@0 b@1 a@2"), {"exact_entry": "X=b"}, "row 2.*absorbing.*has left 'b'"),
        (rows("a@0 b@1"), {"exact_entry": "X=c"}, "'c' is not a state of X"),
        (rows("a@0 a@1", "b@0"), {}, "no column looks like a variable.*constant"),
        (rows("a@0 a@1", "b@0"), {"variables": "X"}, "no variable ever changes"),
        (rows("a@0", "b@0"), {"variables": "X"}, "no subject has a second row"),
        (rows("a@0 b@1"), {"variables": "X", "covariates": "X"}, "cannot be a variable, and"),
        (rows("a@0 b@1") | {"z": [None, 1]}, {"covariates": "z"}, "row 0.*'z' is blank"),
        (rows("a@0 b@1"), {"all_jump": True}, "did you mean 'all_jumps'"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(ctbn.CTBNError, match=message):
        ctbn.draft(table, observed="panel", **options)
