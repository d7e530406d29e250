import itertools

import numpy as np
import pytest
import scipy.linalg

import ctbn_jax as ctbn

from ..learning_data import (
    ERRORS,
    complete_rows,
    illness,
    observations,
    one_variable,
    panel,
    rows,
    write_csv,
)
from ..oracle import Dense, random_network


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observed", "engine"), [("panel", "dense"), ("panel", "matrix-free"), ("complete", "dense")]
)
def test_posteriors_and_forecasts_agree_with_the_oracle(observed, engine):
    net, ahead, complete = random_network(1, (2, 3, 2)), [2.0, 0.5], observed == "complete"
    table = complete_rows(net, 0, 3, 4) if complete else panel(net, 0, [1, 5, 3], blank=0.3)
    del table["V1"]
    found = ctbn.predict(
        net, table, observed=observed, ahead=ahead, sequence=complete, method=ctbn.Exact(engine)
    )
    dense = Dense(net)
    for subject, (first, end) in enumerate(itertools.pairwise(found.table.starts)):
        times, _, seen = observations(net, table, subject, complete)
        joint = dense.infer([*times, *(times[-1] + step for step in ahead)], seen)[0]
        for name in net.variables:
            ours = np.concatenate([found.posterior[name][first:end], found.forecast[name][subject]])
            np.testing.assert_allclose(ours, dense.marginal(joint, name), atol=1e-9)


@pytest.mark.slow
def test_the_likeliest_sequence_is_the_best_of_all_sequences():
    errors = np.array([[0.6, 0.4, 0], [0.3, 0.6, 0.1], [0, 0.2, 0.8]])
    net = illness(initial=[0.5, 0.5, 0], misclassification=errors)
    table, dense = panel(net, 0, [5, 1, 4, 5, 3, 5, 5, 5]), Dense(net)
    found = ctbn.predict(net, table, observed="panel")
    for first, end in itertools.pairwise(found.table.starts):
        moves = [scipy.linalg.expm(dense.generator * t) for t in np.diff(table["time"][first:end])]
        read = ["abc".index(cell) for cell in table["X"][first:end]]

        def chance(states, moves=moves, read=read):
            steps = [
                move[pair] for move, pair in zip(moves, itertools.pairwise(states), strict=True)
            ]
            return dense.initial[states[0]] * np.prod(steps) * errors[states, read].prod()

        best = max(itertools.product(range(3), repeat=end - first), key=chance)
        assert found.sequence["X"][first:end].tolist() == ["abc"[state] for state in best]
    assert found.sequence["X"].tolist() != table["X"]


def test_forecasts_use_the_last_covariates_and_carry_the_fits_uncertainty(tmp_path, command):
    ctbn.save(one_variable(["a", "b"], [[0, 1], [0, 0]]), model := tmp_path / "model.yaml")
    data = write_csv(tmp_path / "old.csv", rows("a@0 b@1", "a@0 b@4") | {"x": [0, 0, 1, 1]})
    command("fit", model, data, "--observed=complete", "--covariate=x", "--out", model)
    new = rows("a@0 a@1", "a@0 a@3") | {"x": [1, "", 1, 0], "id": ["=1+1"] * 2 + ["b"] * 2}
    flags = (
        "predict",
        model,
        write_csv(tmp_path / "new.csv", new),
        "--observed=complete",
        "--ahead=2",
    )
    found = command(*flags, "--intervals", data, "--json").json["subjects"]
    for subject, rate in zip(found, (0.25, 1), strict=True):
        staying = np.exp(-2 * rate)
        width = 1.96 * 2 * rate / (1 - staying)  # each log rate has a standard error of 1
        low = 1 / (1 + (1 / staying - 1) * np.exp(width))
        assert subject["forecast"]["X"]["a"] == pytest.approx([staying], 1e-3)
        assert subject["low"]["X"]["a"] == pytest.approx([low], 0.02)
    assert command(*flags, "--out", tmp_path / "out.csv").code == 0
    assert (tmp_path / "out.csv").read_text().splitlines()[1] == "'=1+1,0.0,row,a,1.0,0.0"
    assert "forecast" in command(*flags).out


@pytest.mark.slow
def test_an_exact_entry_is_the_true_state_and_tells_of_the_one_before():
    net, table = illness(initial="a", misclassification=ERRORS), rows("a@0 a@1 c@1.1")
    found = ctbn.predict(net, table, observed="panel", exact_entry="X=c", sequence=False)
    first, second = (scipy.linalg.expm(Dense(net).generator * gap) for gap in (1, 0.1))
    weights = first[0] * np.array(ERRORS)[:, 0] * (second @ [0.1, 0.5, 0])
    np.testing.assert_allclose(
        found.posterior["X"], [[1, 0, 0], weights / weights.sum(), [0, 0, 1]]
    )


def test_observed_prevalence_is_not_inflated_by_those_who_leave():
    rng = np.random.default_rng(0)
    death, leaving = rng.exponential(1, 4000), rng.uniform(0, 2, 4000)
    table = rows(
        *(f"a@0 {'ab'[int(d < c)]}@{min(d, c)}" for d, c in zip(death, leaving, strict=True))
    )
    fit = ctbn.fit(one_variable(["a", "b"], [[0, 3], [0, 0]]), table, observed="complete")
    curves = ctbn.prevalence(fit).query("state == 'a'")
    np.testing.assert_allclose(curves.fitted, np.exp(-fit.rates[0]["estimate"] * curves.time))
    np.testing.assert_allclose(curves.observed, np.exp(-curves.time), atol=0.025)


def test_a_prediction_as_a_table(tmp_path):
    net = ctbn.from_dict(
        {"variables": {"X": {"states": ["a", "b"], "intensities": [[0, 1], [0, 0]]}}}
    )
    seen = {"id": ["p", "p", "=q"], "time": [0, 1, 5], "X": ["a", "b", "a"]}
    result = ctbn.predict(net, seen, observed="complete", ahead=[1, 2])
    columns = result.columns()
    assert list(columns) == ["id", "time", "kind", "likeliest X", "P(X=a)", "P(X=b)"]
    ctbn.save_table(columns, out := tmp_path / "out.tsv")
    lines = [line.split("\t") for line in out.read_text().splitlines()[1:]]
    assert [line[:4] for line in lines if line[0] == "p"] == [
        ["p", "0.0", "row", "a"],
        ["p", "1.0", "row", "b"],
        ["p", "2.0", "forecast", ""],
        ["p", "3.0", "forecast", ""],
    ]
    staying = [float(line[4]) for line in lines if line[0] == "'=q"]
    assert staying == pytest.approx(np.exp([0, -1, -2]), rel=1e-12)
    with pytest.raises(ctbn.CTBNError, match="one length"):
        ctbn.save_table({"a": [1], "b": [1, 2]}, out)
