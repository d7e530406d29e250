"""Periods, and covariates that grow, against SciPy's exponentials and differential equations."""

import itertools
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import minimize

import ctbn_jax as ctbn
from ctbn_jax import formats

from ..learning_data import ERRORS, illness, one_variable, rows, write_csv

pytestmark = pytest.mark.filterwarnings("error::ctbn_jax.CTBNWarning")
DATA = Path(__file__).parents[1] / "data"
AGEING = DATA / "ageing.json"
RATES = np.array([[0, 0.4, 0.1], [0.3, 0, 0.5], [0, 0, 0]])
FROM_A = np.array([[1], [0], [0]])


def generator(rates):
    return rates - np.diag(rates.sum(1))


def with_keys(net, **covariates):
    return ctbn.from_dict(ctbn.to_dict(net) | {"covariates": covariates})


def periodic(**more):
    """The rates out of `a` are 3 times as high from time 1, and half as high from 2."""
    ratios = {"from 1": 3, "from 2": 0.5}
    effects = [
        {"level": level, "rates": ["X=a->*"], "log_hazard_ratio": math.log(ratio)}
        for level, ratio in ratios.items()
    ]
    return with_keys(illness(**more), period={"change_at": [1, 2], "effects": effects})


def across(start, end):
    cuts = np.clip([start, 1, 2, end], start, end)
    parts = zip((1, 3, 0.5), np.diff(cuts), strict=True)
    return np.linalg.multi_dot([expm(generator(RATES * k**FROM_A) * t) for k, t in parts])


def ageing(**keys):
    effects = [{"rates": ["X=a->*"], "log_hazard_ratio": 0.2}]
    return with_keys(illness(), age={"grows": True, "reference": 60, "effects": effects, **keys})


def rates_at(age):
    return RATES * np.exp(0.2 * (age - 60) * FROM_A)


def grown(age, duration):
    def slope(time, flat):
        return (flat.reshape(3, 3) @ generator(rates_at(age + time))).ravel()

    solved = solve_ivp(slope, (0, duration), np.eye(3).ravel(), rtol=1e-10, atol=1e-12)
    return solved.y[:, -1].reshape(3, 3)


def score(net, table, observed="panel", **meaning):
    return float(ctbn.log_likelihood(net, ctbn.Dataset(net, table, observed=observed, **meaning)))


@pytest.mark.slow
def test_a_fit_by_periods_is_saved_with_its_times(command, tmp_path):
    data, out = DATA / "periods.csv", tmp_path / "fit.yaml"
    flags = ("--observed=panel", "--exact-entry=state=dead", "--json")
    fit = command("fit", DATA / "periods.json", data, *flags, "--change-at=3", "--out", out).json
    assert fit["log_likelihood"] == pytest.approx(-928.8379, abs=1e-4)
    ratios = [row["estimate"] for row in fit["hazard_ratios"]]
    assert ratios == pytest.approx([3.437, 2.005, 1.663, 2.811], 1e-3)
    for again in ([], ["--change-at=3"]):
        scored = command("score", out, data, *flags, *again).json
        assert scored["log_likelihood"] == pytest.approx(fit["log_likelihood"])
    gaps = scored["rows"] - scored["subjects"]
    assert fit["bic"] == pytest.approx(8 * math.log(gaps) - 2 * fit["log_likelihood"])
    assert command("score", out, data, *flags, "--change-at=4").refused("--change-at", "own times")


def test_complete_paths_by_periods_give_crude_rates(command, tmp_path):
    ctbn.save(one_variable(["a", "b"], [[0, 1], [1, 0]]), model := tmp_path / "model.yaml")
    data = write_csv(tmp_path / "rows.csv", rows("a@0 b@2 a@3 b@7 b@8", "a@1 a@4"))
    flags = ("--observed=complete", "--change-at=2", "--effect", "period", "X=a->b", "--json")
    fit = command("fit", model, data, *flags).json
    # The jump at 2 itself belongs to the first period.
    assert [row["estimate"] for row in fit["rates"]] == pytest.approx([1 / 3, 1 / 2], 1e-5)
    assert [(row["level"], row["estimate"]) for row in fit["hazard_ratios"]] == [
        ("from 2", pytest.approx(0.5, 1e-5))
    ]
    assert fit["bic"] == pytest.approx(3 * math.log(5) - 2 * fit["log_likelihood"])


@pytest.mark.slow
def test_split_gaps_keep_their_kinds_and_weights():
    table = rows("a@0.5 b@2.5", "a@0.5 b@1.5", "a@0 c@2")
    table |= {"kind": ["", "panel", "", "complete", "", "entry"], "w": [2, 2, 3, 3, 1, 1]}
    held = math.exp(-0.5 * 0.5 - 1.5 * 0.5) * 1.2
    expected = across(0.5, 2.5)[0, 1] ** 2 * held**3 * (across(0, 2)[0] @ [0.3, 0.5, 0])
    assert score(periodic(), table, row_kind="kind", weight="w") == pytest.approx(np.log(expected))


@pytest.mark.slow
def test_predictions_sum_over_inserted_rows_and_do_not_show_them():
    start, times, errors = np.array([0.5, 0.5, 0]), [0.2, 1.4, 3.9], np.array(ERRORS)
    net = periodic(initial=start.tolist(), misclassification=ERRORS)
    readings = [*itertools.product(("a", "b", ""), ("a", "b", ""), ("a", "b", "a|b"))]
    table = rows(*(" ".join(map("{}@{}".format, own, times)) for own in readings), "a@0.5")
    result = ctbn.predict(net, table, observed="panel", ahead=[2.0])
    assert result.table.times.tolist() == table["time"]
    for number, own in enumerate(readings):
        first, second, third = (errors @ [not r or s in r for s in "abc"] for r in own)
        moves = across(*times[:2]) * second, across(*times[1:]) * third
        joint = np.einsum("i,ij,jk->ijk", start * first, *moves)
        likeliest = ["abc"[state] for state in np.unravel_index(joint.argmax(), joint.shape)]
        assert result.sequence["X"][3 * number :][:3].tolist() == likeliest
        middle = result.posterior["X"][3 * number + 1]
        np.testing.assert_allclose(middle, joint.sum((0, 2)) / joint.sum(), atol=1e-9)
    expected = result.posterior["X"][-1] @ across(0.5, 2.5)
    np.testing.assert_allclose(result.forecast["X"][-1, 0], expected, 1e-8)
    assert result.notes == ()


@pytest.mark.slow
def test_measurements_stay_with_their_rows():
    net, table = periodic(initial="a"), rows("@0 @3", "@0.5 @1.5")
    chances = np.random.default_rng(0).uniform(0.1, 1, (4, 3))
    data = ctbn.Dataset(net, table, observed="panel", measured="X", per_subject=True)
    expected = [
        chances[row, 0] * across(*table["time"][row : row + 2])[0] @ chances[row + 1]
        for row in (0, 2)
    ]
    found = ctbn.log_likelihood(net, data, emissions={"X": np.log(chances)})
    np.testing.assert_allclose(found, np.log(expected))


def test_an_impossible_row_is_named_by_its_own_line():
    with pytest.raises(ctbn.ImpossibleEvidenceError, match=r"row 1 \(subject 1\)") as caught:
        score(periodic(), rows("c@0 a@3 a@4"), "complete")
    assert "X=c->a" in str(caught.value)


@pytest.mark.slow
@pytest.mark.parametrize("ages", [[58, 59.3, 62], [58, 58, 58], [58, "", ""], [58, 59, 62]])
def test_a_panel_with_growth_is_the_differential_equation(ages):
    table = rows("a@1 b@2.3 c@5") | {"age": ages}
    expected = grown(58, 1.3)[0, 1] * (grown(59.3, 2.7)[1] @ rates_at(62)[:, 2])
    found = score(ageing(step=0.02), table, exact_entry="X=c")
    assert found == pytest.approx(math.log(expected), abs=1e-5)


@pytest.mark.slow
def test_a_forecast_lets_age_grow_or_says_that_it_does_not(command, tmp_path):
    table = rows("a@0 a@2", "b@7") | {"age": [58, "", 61]}
    result = ctbn.predict(ageing(step=0.02), table, observed="panel", ahead=[3, 0.5])
    expected = [[grown(age, t)[s] for t in (3, 0.5)] for s, age in enumerate((60, 61))]
    np.testing.assert_allclose(result.forecast["X"], expected, atol=1e-5)
    data = write_csv(tmp_path / "one.csv", {"id": [1], "time": [0], "state": ["well"], "age": [60]})
    line = ("predict", AGEING, data, "--observed=panel", "--ahead=20", "--json")
    assert "note: the forecast holds 'age' still" in command(*line).err
    moving = command(*line, "--grows=age")
    assert "steps of at most 0.25" in moving.err and "still" not in moving.err
    assert moving.json["subjects"][0]["forecast"]["state"]["dead"] == [pytest.approx(0.4412, 1e-4)]


def test_a_gompertz_fit_is_that_of_the_closed_form(tmp_path):
    rng = np.random.default_rng(0)
    ages = rng.uniform(50, 70, 200)
    waits = np.log1p(rng.exponential(size=200) * 0.1 / (0.02 * np.exp(0.1 * (ages - 60)))) / 0.1
    died, waits = waits < 15, np.minimum(waits, 15)
    table = rows(*(f"a@0 {'ab'[int(d)]}@{t}" for d, t in zip(died, waits, strict=True)))
    table["age"] = np.repeat(ages, 2)

    def loss(x):
        first, last = (x[0] + x[1] * (age - 60) for age in (ages, ages + waits))
        return np.sum((np.exp(last) - np.exp(first)) / x[1] - died * last)

    best = minimize(loss, [-4, 0.1], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10})
    net, options = one_variable(["a", "b"], [[0, 1], [0, 0]]), {"observed": "complete"}
    fit = ctbn.fit(net, table, grows="age", reference={"age": 60}, **options)
    found = np.log([fit.rates[0]["estimate"], fit.hazard_ratios[0]["estimate"]])
    np.testing.assert_allclose(found, best.x, 1e-3)
    assert "age grows with time, in steps of at most 0.5" in fit.summary()
    ctbn.save(fit.network, tmp_path / "fit.yaml")
    saved = ctbn.load(tmp_path / "fit.yaml")
    assert (saved.growing, saved.references) == ({"age": 0.5}, {"age": 60})
    assert score(saved, table, "complete") == pytest.approx(fit.log_likelihood)
    with pytest.warns(ctbn.CTBNWarning, match="smaller `growth_step`"):
        ctbn.fit(net, table, grows="age", growth_step=10, **options)


@pytest.mark.slow
def test_life_expectancy_from_the_command(command):
    flags = ("--covariate=age=60", "--grows=age", "--json")
    years = command("expect", AGEING, "state", *flags).json["time"]["state"]
    assert (round(years["well"], 3), round(years["ill"], 3), years["dead"]) == (18.286, 2.783, None)
    wait = command("passage", AGEING, "state=dead", "--at=20", *flags).json
    assert (round(wait["mean"], 3), round(wait["cdf"][0], 4)) == (21.069, 0.4412)
    dead = command("query", AGEING, "state", "--at=20", *flags).json["marginals"]["state"]["dead"]
    assert round(dead[0], 4) == 0.4412
    drawn = command("simulate", AGEING, "--at=20", "--paths=4000", *flags).json
    assert drawn["marginals"]["state"]["dead"] == [pytest.approx(0.4412, abs=0.03)]
    assert "'age' is held still" in command("query", AGEING, "state", "--at=20", flags[0]).err


@pytest.mark.slow
def test_a_schedule_lasts_as_long_as_the_evidence_needs():
    seen = ctbn.Evidence.parse("X=a@3")
    wait = ctbn.passage(ctbn.over_time(ageing(step=0.25), {"age": 62}, evidence=seen), "X=c", seen)
    assert wait.cdf(2.0) == pytest.approx(grown(65, 2)[0, 2], 1e-3)
    flipping = with_keys(
        one_variable(["a", "b"], [[0, 0.1], [1, 0]], initial="a"),
        age={
            "grows": True,
            "step": 0.2,
            "effects": [{"rates": ["X=a->b"], "log_hazard_ratio": 0.5}],
        },
    )
    with pytest.raises(ctbn.CTBNError, match="may never stop"):
        ctbn.over_time(flipping, {"age": 0})
    wait = ctbn.passage(ctbn.over_time(flipping, {"age": 0}, until="X=b"), "X=b")
    assert wait.survival(5.0) == pytest.approx(math.exp(-0.2 * math.expm1(2.5)), 2e-3)


@pytest.mark.slow
def test_rules_hidden_variables_and_derived_columns_are_split_alike():
    rules = [{"from": "a", "to": "b", "rate": "k", "ratios": {"H=on": 2}}]
    hidden = {"states": ["off", "on"], "initial": [0.5, 0.5], "intensities": [[0, 1], [1, 0]]}
    model = {
        "parameters": {"k": 0.2},
        "derived": {"D": "X=b"},
        "variables": {
            "H": hidden,
            "X": {"states": ["a", "b"], "initial": "a", "transitions": rules},
        },
        "covariates": {
            "age": {"grows": True, "effects": [{"rates": "X", "log_hazard_ratio": 0.3}]}
        },
    }
    net = ctbn.from_dict(model).with_growth(growth_step=0.02)

    def slope(time, alive):
        return alive[::-1] - alive - alive * [0.2, 0.4] * math.exp(0.3 * time)

    alive = solve_ivp(slope, (0, 1), [0.5, 0.5], rtol=1e-10, atol=1e-12).y[:, -1]
    expected = pytest.approx(math.log(alive @ [0.2, 0.4]) + 0.3, abs=1e-5)
    table = {"id": [1, 1], "time": [0, 1], "age": [0, 1]}
    assert score(net, table | {"X": ["a", "b"]}, "complete") == expected
    assert score(net, table | {"D": ["no", "yes"]}, exact_entry="D=yes") == expected
    answer = ctbn.infer(ctbn.over_time(net, {"age": 0}, 1), 1)
    assert answer.prob(X="a") == pytest.approx(alive.sum(), 1e-5)


def test_queries_pass_through_periods():
    net = periodic(initial="a")
    answer = ctbn.infer(ctbn.over_time(net), 2.7)
    np.testing.assert_allclose(answer.marginal("X"), across(0, 2.7)[0], 1e-8)
    assert len(ctbn.over_time(net, {"period": "from 1"}).networks) == 1


def test_nothing_holds_a_growing_covariate_still_in_silence(command, tmp_path):
    net = ageing()
    schedule = ctbn.over_time(net, {"age": 60}, 1)
    for ask in (lambda: ctbn.infer(schedule, 2), lambda: ctbn.passage(schedule, "X=c")):
        with pytest.raises(ctbn.CTBNError, match="grow until time 1"):
            ask()
    with pytest.warns(ctbn.CTBNWarning, match="held still"):
        net.with_covariates(age=60)
    with pytest.warns(ctbn.CTBNWarning, match="age=60.*growth of 'age'"):
        formats.save_causal_hub(net, tmp_path / "hub.json")
    ctbn.save(net, model := tmp_path / "model.yaml")
    assert "holds it still" in command("show", model, "--covariate=age=60").err
    assert "at age=60.\nage grows with time, in steps of at most 0.1" in command("show", model).out


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: score(ageing(), rows("a@0 a@365") | {"age": [60, 61]}), "unit of the times"),
        (lambda: score(ageing(), rows("a@0 a@1") | {"age": ["", 61]}), "is blank"),
        (lambda: score(ageing(step=1e-12), rows("a@0 a@9") | {"age": [6, 6]}), "`growth_step`"),
        (lambda: ctbn.over_time(ageing(), {"age": 60}, 1e6), "over 2,000 steps"),
        (lambda: ctbn.over_time(ageing(), {}, 1), "'age' needs a value"),
        (lambda: ctbn.Parameters(illness(), change_at=[2, 1]), "rising order"),
        (lambda: ctbn.Parameters(illness(), change_at=range(100)), "limit is 99"),
        (lambda: ctbn.Parameters(illness(), growth_step=1), "none does"),
        (lambda: periodic().with_growth("period"), "must be a number"),
        (lambda: ageing(step=0), r"age\.step: it must be one positive"),
        (lambda: ageing(grows="often"), "true or false"),
        (lambda: ageing(change_at=[1]), "for the covariate 'period'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ctbn.CTBNError, match=message):
        call()
