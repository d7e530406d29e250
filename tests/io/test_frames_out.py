"""Each result's frame, against closed forms and counts made by hand."""

import dataclasses
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import ctbn_jax as ctbn

KEY = jax.random.key(0)
STAYS = {"id": [1, 1, 1, 2, 2], "time": [0, 1, 3, 0, 3], "X": ["0", "1", "1", "0", "0"]}


def decay():
    """It leaves "0" for good. The states look like numbers, and must stay text."""
    own = {"states": ["0", "1"], "initial": "0", "intensities": [[0, 0.5], [0, 0]]}
    return ctbn.from_dict({"variables": {"X": own}})


def staying(frame):
    return frame[frame["state"] == "0"]


def test_an_answer():
    frame = ctbn.infer(decay(), [2.0, 1.0]).to_frame()
    assert list(frame) == ["time", "variable", "state", "probability"]
    assert frame.iloc[:, :3].to_numpy().tolist() == [[t, "X", s] for t in (2, 1) for s in "01"]
    np.testing.assert_allclose(staying(frame)["probability"], np.exp([-1, -0.5]))


@pytest.mark.slow
def test_an_answer_of_any_shape_about_chosen_variables():
    net = ctbn.load("example-4.1")
    answer = ctbn.infer(net, [[1.0, 2.0], [3.0, 4.0]])
    for time, name, state, p in (frame := answer.to_frame()).itertuples(index=False):
        assert p == pytest.approx(float(ctbn.infer(net, time).prob({name: state})))
    assert len(frame) == 16 and set(answer.to_frame("Z")["variable"]) == {"Z"}
    assert ctbn.stationary(net).to_frame("Z")["time"].tolist() == [np.inf] * 2
    with pytest.raises(ctbn.CTBNError, match="'W'"):
        answer.to_frame(["Z", "W"])


@pytest.mark.slow
def test_sampled_answers_have_errors():
    frame = staying(ctbn.simulate_marginals(decay(), KEY, [1.0, 2.0], paths=4000).to_frame())
    truth = np.exp([-0.5, -1])
    np.testing.assert_allclose(frame["stderr"], np.sqrt(truth * (1 - truth) / 4000), rtol=0.03)
    assert (abs(frame["probability"] - truth) < 4 * frame["stderr"]).all()

    def ask(time):
        return ctbn.infer(decay(), time, method=ctbn.Importance(1024), key=KEY)

    frame = staying(jax.vmap(ask)(np.array([1.0, 2.0])).to_frame())
    assert (abs(frame["probability"] - truth) < 4 * frame["stderr"]).all()
    assert frame["stderr"].max() < 0.04


@pytest.mark.slow
def test_a_batch_is_indexed_and_a_failure_or_a_tracer_is_refused():
    def ask(rate):
        return ctbn.infer(ctbn.what_if(decay(), rates={"X=0->1": rate}), [1.0, 2.0, 3.0])

    rates = np.array([[0.1, 0.2], [0.3, 0.4]])
    frame = staying(jax.vmap(jax.vmap(ask))(rates).to_frame())
    assert list(frame)[:3] == ["batch_0", "batch_1", "time"] and len(frame) == 12
    own = rates[frame["batch_0"], frame["batch_1"]]
    np.testing.assert_allclose(frame["probability"], np.exp(-own * frame["time"]))
    with pytest.raises(ctbn.CTBNError, match="negative"):
        jax.vmap(ask)(np.array([1.0, -1.0])).to_frame()
    with pytest.raises(ctbn.CTBNError, match="under jit"):
        jax.jit(lambda rate: ask(rate).to_frame())(1.0)


def test_paths_read_back():
    arrays = ([[0], [0]], [[0.1], [np.inf]], [[0], [-1]], [[1], [-1]], [1, 0], [True] * 2, 2.0)
    paths = ctbn.Paths(decay().structure.variables, *map(np.array, arrays))
    frame = paths.to_frame(first_id=5, id="who")
    rows = {"who": [5, 5, 5, 6, 6], "time": [0, 0.1, 2, 0, 2], "X": [*"01100"]}
    assert frame.to_dict("list") == rows
    table = ctbn.read_table(frame, decay(), id="who")
    assert table.times.tolist() == rows["time"] and list(table.subjects) == ["5", "6"]
    assert table.masks["X"].argmax(1).tolist() == [0, 1, 1, 0, 0]
    with pytest.raises(ctbn.CTBNError, match="incomplete"):
        dataclasses.replace(paths, complete=np.array([True, False])).to_frame()


@pytest.mark.slow
def test_statistics_are_those_counted_from_the_paths_frame(drug):
    paths = ctbn.simulate(drug, KEY, horizon=24.0, paths=3)
    rows, frame = paths.to_frame(), paths.statistics(drug, per_path=True).to_frame()
    assert list(frame) == ["batch", "variable", "given", "from", "to", "count", "time"]
    after = rows.groupby("id").shift(-1)
    for path, name, given, source, target, count, time in frame.itertuples(index=False):
        held = (rows["id"] == path) & (rows[name] == source)
        for parent, state in (pair.split("=") for pair in given.split(", ") if pair):
            held &= rows[parent] == state
        assert count == (held & (after[name] == target)).sum()
        assert time == pytest.approx((after["time"] - rows["time"])[held].sum())
    assert frame["count"].sum() == paths.num_events.sum()


@pytest.mark.slow
def test_sampled_statistics_have_errors():
    found = ctbn.expected_statistics(decay(), 2.0, method=ctbn.Importance(1024), key=KEY)
    row = found.to_frame().iloc[0]
    assert abs(row["count"] - (1 - np.exp(-1))) < 4 * row["count_stderr"] < 0.2
    assert abs(row["time"] - 2 * (1 - np.exp(-1))) < 4 * row["time_stderr"] < 0.3


@pytest.mark.slow
def test_a_wide_network_with_a_derived_variable():
    names = [f"V{i}" for i in range(40)]

    def own(name):
        rule = {"from": "0", "to": "1", "rate": 0.1, "per": [f"{n}=0" for n in names if n != name]}
        return {"states": ["0", "1"], "initial": "0", "transitions": [rule]}

    net = ctbn.from_dict({"variables": {n: own(n) for n in names}, "derived": {"Off": "V0=0"}})
    answer = ctbn.simulate_marginals(net, KEY, 0.2, paths=50, variables=["V0", "Off"])
    shares = answer.to_frame().set_index(["variable", "state"])["probability"]
    frame = ctbn.simulate_statistics(net, KEY, horizon=0.2, paths=50).to_frame()
    assert len(frame) == 80 and set(frame["given"]) == {""}
    assert 1 - frame["count"][0] / 50 == pytest.approx(shares["V0", "0"]) == shares["Off", "yes"]


def test_a_fit():
    fit = ctbn.fit(decay(), STAYS, observed="complete")
    (row,) = fit.to_frame().dropna(axis=1).to_dict("records")
    labels = {"kind": "rates", "variable": "X", "given": "", "from": "0", "to": "1"}
    low, high = np.exp([-1.959964, 1.959964]) / 4  # one jump in a time of 4
    figures = {"estimate": 0.25, "se": 0.25, "low": low, "high": high}
    assert row == pytest.approx(labels | figures | {"determined": True, "status": "determined"})
    with pytest.warns(ctbn.CTBNWarning, match="did not converge"):
        dataclasses.replace(fit, converged=False).to_frame()


@pytest.mark.slow
def test_a_fit_has_every_table_with_the_keys_of_the_command(command):
    files = Path(__file__).parents[1] / "data/release/files"
    model, data = f"{files}/fitted.yaml", f"{files}/visits.csv"
    printed = command("fit", model, data, "--observed", "panel", "--initial", "--json").json
    with pytest.warns(ctbn.CTBNWarning, match="do not determine"):
        frame = ctbn.fit(ctbn.load(model), data, observed="panel", initial=True).to_frame()
    assert set(frame["kind"]) == {"rates", "hazard_ratios", "misclassification", "initial"}
    for kind, rows in frame.groupby("kind"):
        for (_, row), theirs in zip(rows.iterrows(), printed[kind], strict=True):
            known = {key: "" if v == {} else v for key, v in theirs.items() if v is not None}
            assert row.dropna().to_dict() == pytest.approx(known | {"kind": kind})


@pytest.mark.slow
def test_a_prediction_and_prevalence():
    fit = ctbn.fit(decay(), STAYS, observed="complete")
    frame = staying(ctbn.predict(fit, STAYS, observed="complete", ahead=[1, 2]).to_frame())
    assert frame["likeliest"].tolist() == [True, *[False] * 4, True, True, False, False]
    assert frame.query("kind == 'row'")[["low", "high"]].isna().all(axis=None)
    ahead = frame.query("id == '2' and kind == 'forecast'")
    assert ahead["time"].tolist() == [4, 5]
    np.testing.assert_allclose(ahead["probability"], p := np.exp([-0.25, -0.5]))
    width = 1.959964 * -np.log(p) / (1 - p)  # of the logit, as the log rate has an error of 1
    for limit, sign in (("low", 1), ("high", -1)):
        expected = 1 / (1 + (1 - p) / p * np.exp(sign * width))
        np.testing.assert_allclose(ahead[limit], expected, rtol=1e-3)
    bare = ctbn.predict(fit, STAYS, observed="complete", sequence=False).to_frame()
    assert list(bare) == ["id", "time", "kind", "variable", "state", "probability"]
    assert staying(bare)["probability"].tolist() == [1, 0, 0, 1, 1]
    shares = staying(ctbn.prevalence(fit))
    np.testing.assert_allclose(shares["fitted"], np.exp(-shares["time"] / 4))
    np.testing.assert_allclose(shares["observed"], np.where(shares["time"] < 1, 1, 0.5))
    with pytest.raises(ctbn.CTBNError, match="expected a Fit"):
        ctbn.prevalence(decay())


@pytest.mark.slow
def test_sensitivities_and_screens():
    row, p = ctbn.sensitivity(decay(), "X=0@2").to_frame().iloc[0], np.exp(-1)
    labels = {"kind": "rates", "name": "X=0->1", "variable": "X", "given": "", "from": "0"}
    figures = {"to": "1", "rate": 0.5, "derivative": -2 * p, "elasticity": -1}
    assert row.dropna().to_dict() == pytest.approx(labels | figures)
    frame = ctbn.sensitivity(decay(), "X=0@2", samples=4000, key=KEY).to_frame()
    assert abs(frame["derivative"][0] + 2 * p) < 4 * frame["stderr"][0] < 0.1
    assert abs(frame["elasticity"][0] + 1) < 4 * frame["elasticity_stderr"][0] < 0.3
    assert np.isnan(frame["derivative"][1])
    frame = ctbn.screen(decay(), "X=0@2").to_frame()
    assert frame.to_dict("list") == {"hold": ["", "X=0", "X=1"], "value": pytest.approx([p, 1, 0])}
    frame = ctbn.screen(decay(), "X=0@2", samples=4000, key=KEY).to_frame()
    assert frame["stderr"][0] == pytest.approx(np.sqrt(p * (1 - p) / 4000), rel=0.03)


def test_parameters_come_with_their_values():
    effect = ctbn.ParameterEffect("k", 2.0, 0.5, None)
    row = ctbn.Sensitivity("", 0.0, (), (effect,)).to_frame().iloc[0].dropna()
    assert row.to_dict() == {"kind": "parameters", "name": "k", "value": 2, "derivative": 0.5}


def test_arcs_and_their_absence():
    learned = ctbn.learn(STAYS)
    assert learned.to_frame().to_dict("list") == {"parent": [], "child": [], "support": []}
    frame = dataclasses.replace(learned, support={("A", "B"): 3.0}).to_frame()
    assert frame.to_dict("records") == [{"parent": "A", "child": "B", "support": 3}]


@pytest.mark.slow
def test_a_query_and_a_simulation_leave_pandas_unloaded(tmp_path):
    script = (
        "import sys; from ctbn_jax._cli.main import main\n"
        "assert not main('query barometer Barometer --at 1'.split())\n"
        "assert not main('simulate barometer --paths 2 --horizon 1 --out'.split() + sys.argv[1:])\n"
        "assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "paths.csv"], check=True)
