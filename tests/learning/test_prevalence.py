"""Observed against expected prevalence, on studies simulated here with SciPy."""

import json

import jax
import numpy as np
import pytest
import scipy.linalg

import ctbn_jax as ctbn
from ctbn_jax import plot

from ..learning_data import ERRORS, illness, one_variable, panel, rows, write_csv
from ..oracle import Dense


def liver(onset=0.5, **more):
    sign = [{"from": "no", "to": "yes", "rate": onset}, {"from": "yes", "to": "no", "rate": 0.2}]
    death = [{"from": "alive", "to": "dead", "rate": 0.05, "ratios": {"sign=yes": 8}}]
    variables = {
        "sign": {"states": ["no", "yes"], "transitions": sign},
        "death": {"states": ["alive", "dead"], "transitions": death},
    }
    return ctbn.from_dict({"variables": variables, **more})


def study(subjects, exact):
    """Visits about a unit apart until death or a random last one. The dead show no sign."""
    rng, lines = np.random.default_rng(1), []
    for subject in range(subjects):
        sign, now = int(rng.random() < 0.1), 0.0
        lines.append((subject, 0.0, ("no", "yes")[sign], "alive"))
        for visit in np.cumsum(rng.uniform(0.5, 1.5, rng.integers(2, 8))):
            dead = False
            while not dead:
                flip, die = (0.2, 0.4) if sign else (0.5, 0.05)
                now += rng.exponential(1 / (flip + die))
                if now > visit:
                    break
                dead, sign = rng.random() < die / (flip + die), 1 - sign
            if dead:
                lines.append((subject, now if exact else visit, "", "dead"))
                break
            lines.append((subject, now := visit, ("no", "yes")[sign], "alive"))
    return dict(
        zip(("id", "time", "sign", "death"), map(list, zip(*lines, strict=True)), strict=True)
    )


def check(net, table, observed="panel", times=None, level=None, **meaning):
    data = ctbn.Dataset(net, table, observed=observed, **meaning)
    return ctbn.prevalence(net, data=data, times=times, level=level)


def inside(frame):
    frame = frame.dropna()
    return ((frame.low - 1e-9 <= frame.observed) & (frame.observed <= frame.high + 1e-9)).mean()


@pytest.mark.slow
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("terminal", [{"terminal": "death=dead"}, {}])
def test_the_true_model_lies_within_narrow_bands_and_a_wrong_one_does_not(terminal, exact):
    table, meaning = study(8000, exact), {"exact_entry": ["death=dead"] * exact, "level": 0.999}
    frame = check(liver(**terminal), table, **meaning)
    assert inside(frame) == 1 and len(frame.dropna()) == 44
    assert (frame.high - frame.low).median() < 0.05
    assert frame.groupby("variable").among.first().to_dict() == {"death": "all", "sign": "living"}
    ill = frame.query("state == 'yes'")
    alive = [
        [0.9, 0.1] @ scipy.linalg.expm(t * np.array([[-0.55, 0.5], [0.2, -0.6]])) for t in ill.time
    ]
    np.testing.assert_allclose(ill.fitted, [p[1] / p.sum() for p in alive], atol=0.005)
    survival = frame.query("state == 'alive'").fitted
    np.testing.assert_allclose(survival, np.sum(alive, 1), atol=0.005)
    # Carrying visits forward would be far outside the bands.
    carried = ill.last_seen.to_numpy() / frame.query("state == 'alive'").last_seen.to_numpy()
    assert (ill.fitted - carried).max() > 0.1
    assert inside(check(liver(0.4, **terminal), table, **meaning)) < 0.7


def test_the_bands_are_those_of_a_binomial_count():
    from scipy.stats import binom

    table = rows(*["a@0 a@1"] * 150, *["a@0 b@1"] * 50)
    net = one_variable(["a", "b"], [[0, 0.4], [0.4, 0]])
    row = check(net, table, level=0.9).iloc[-1]
    assert (row.time, row.state, row.among, row.subjects, row.observed) == (
        1,
        "b",
        "all",
        200,
        0.25,
    )
    assert row.expected == pytest.approx((1 - np.exp(-0.8)) / 2)
    low, high = binom.interval(0.9, 200, row.expected)
    assert low - 1 < 200 * row.low <= low and high <= 200 * row.high < high + 1


def test_a_time_is_judged_by_the_visits_near_it():
    net = one_variable(["a", "b"], [[0, 0.4], [0.4, 0]])
    frame = check(net, rows(*["a@0 a@2 a@4 a@6 a@8 b@10"] * 200), times=[2, 10])
    assert frame.query("state == 'b'").observed.tolist() == [0, 1]


@pytest.mark.slow
def test_a_weight_counts_as_that_many_subjects():
    subjects = ["a@0 b@1 c@1.5", "a@0 a@1 b@2", "b@0 a@1", "a@0 c@0.5"]
    weighted = rows(*subjects) | {"w": [3, 3, 3, 1, 1, 1, 2, 2, 0, 0]}
    copied = rows(*np.repeat(subjects, [3, 1, 2, 0]))
    ours, theirs = (
        check(illness(), table, exact_entry="X=c", weight=weight).select_dtypes("number")
        for table, weight in ((weighted, "w"), (copied, None))
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.slow
def test_misread_states_and_sets_of_states_are_expected_as_they_are_recorded():
    net = illness(initial=[0.7, 0.3, 0], misclassification=ERRORS)
    table = panel(net, 0, [4] * 3000)
    table["X"] = ["a|b" if n % 3 == 1 and x != "c" else x for n, x in enumerate(table["X"])]
    assert inside(check(net, table, level=0.999)) == 1
    table = panel(net := illness(initial="a"), 0, [4] * 3000)
    table["X"] = ["b|c" if n % 2 and x == "b" else x for n, x in enumerate(table["X"])]
    assert check(net, table).observed.between(0, 1).all()


@pytest.mark.slow
def test_a_terminal_condition_on_several_variables_has_a_panel():
    part = {"states": ["up", "down"], "initial": "up", "intensities": [[0, 0.5], [1, 0]]}
    net = ctbn.from_dict({"terminal": "A=down & B=down", "variables": {"A": part, "B": part}})
    paths = ctbn.simulate(net, jax.random.key(0), horizon=4, paths=2000)
    frame = check(net, paths, "complete", [0.5, 1, 3], 0.999)
    assert inside(frame) == 1 and set(frame.query("variable == 'A'").among) == {"living"}
    failed = frame.query("variable == 'A=down & B=down' and state == 'yes'")
    generator = Dense(net.as_tables()).generator
    np.testing.assert_allclose(
        failed.fitted, [scipy.linalg.expm(t * generator)[0, 3] for t in failed.time]
    )


@pytest.mark.slow
def test_only_the_first_of_two_ends_of_follow_up_counts():
    ends = {n: {"states": [0, 1], "intensities": [[0, r], [0, 0]]} for n, r in (("A", 1), ("B", 3))}
    table = {"id": [1, 1, 2, 2], "time": [0, 1, 0, 2], "A": [0, 1, 0, 0], "B": [0, 0, 0, 1]}
    frame = check(ctbn.from_dict({"variables": ends}), table, "complete", [1.5]).query(
        "state == '1'"
    )
    np.testing.assert_allclose(frame.fitted, np.array([0.25, 0.75]) * (1 - np.exp(-6)))
    assert frame.observed.tolist() == [0.5, 0]


@pytest.mark.slow
def test_a_covariate_that_changes_is_followed_to_each_visit():
    effects = {"x": {"effects": [{"rates": ["X"], "log_hazard_ratio": 1}]}}
    model = ctbn.to_dict(one_variable(["a", "b"], [[0, 0.1], [0.1, 0]])) | {"covariates": effects}
    with pytest.warns(ctbn.CTBNWarning, match="'x' changes"):
        frame = check(ctbn.from_dict(model), rows("a@0 a@1 b@2") | {"x": [0, 1, 0]})
    assert frame.expected.iloc[-1] == pytest.approx((1 - np.exp(-0.2 * (1 + np.e))) / 2)


@pytest.mark.slow
def test_periods_follow_one_another():
    table = rows(*["a@0 a@2"] * 8, *["a@0 b@2"] * 2, *["a@0 a@1"] * 19, "a@0 b@1")
    fit = ctbn.fit(
        one_variable(["a", "b"], [[0, 0.1], [0, 0]]), table, observed="panel", change_at=1
    )
    frame = ctbn.prevalence(fit).query("state == 'b'")
    np.testing.assert_allclose(frame.fitted, [0, 0.05, 0.2], atol=1e-4)
    np.testing.assert_allclose(frame.expected, frame.observed, atol=1e-4)


def test_the_command_and_what_is_refused(command, tmp_path):
    ctbn.save(net := one_variable(["=a", "$b$"], [[0, 1], [1, 0]]), model := tmp_path / "m.yaml")
    data = write_csv(tmp_path / "rows.csv", table := rows(*["=a@0 =a@1"] * 20))
    run = ("prevalence", model, data, "--observed=panel")
    assert command(*run).out.count("outside") == 2
    assert command(*run, "--at=1,9", "--json").json["prevalence"][1]["observed"] is None
    command(*run, "--level=.9", "--out", tmp_path / "o.csv", "--plot", tmp_path / "o.svg")
    assert "'=a" in (tmp_path / "o.csv").read_text()
    assert all(text in (tmp_path / "o.svg").read_text() for text in ("$b$", "90% bands"))
    assert command(*run, "--level=95").refused("--level", "between 0 and 1")
    assert command(*run, "--ask=Y").refused("'Y'")
    for wrong, message in (({"data": table}, "Dataset"), ({}, "with `data`")):
        with pytest.raises(ctbn.CTBNError, match=message):
            ctbn.prevalence(net, **wrong)
    with pytest.raises(ctbn.CTBNError, match="expected a Fit"):
        plot.prevalence(net)


@pytest.mark.slow
def test_what_msm_reports_of_the_heart_transplants(shared, tmp_path):
    theirs = json.loads((shared / "data/msm/cav_basic.json").read_text())["extra"]
    net, source = ctbn.load(shared / "data/cav.yaml"), shared / "data/cav.csv"
    fit = ctbn.fit(net, source, observed="panel", exact_entry="state=4", id="PTNUM", time="years")
    frame = ctbn.prevalence(fit, times=np.arange(0, 21, 2))
    counts, fitted = (frame[key].to_numpy().reshape(4, -1).T for key in ("last_seen", "fitted"))
    assert counts.tolist() == [row[:4] for row in theirs["prevalence"]["Observed"]]
    shares = np.column_stack([fitted[:, :3] * (1 - fitted[:, 3:]), fitted[:, 3]])
    np.testing.assert_allclose(
        100 * shares, theirs["prevalence"]["Expected percentages"], atol=0.02
    )

    ctbn.save(fit, tmp_path / "fit.yaml")
    fit = ctbn.load_fit(tmp_path / "fit.yaml")
    generator = lambda net: np.asarray(net.cims["state"].matrix)  # noqa: E731
    found = fit.interval(lambda net: scipy.linalg.expm(10 * generator(net)), "logit")
    np.testing.assert_allclose(found.estimate, theirs["pmatrix_10"]["estimate"], atol=2e-4)
    # msm's limits are quantiles of random draws, so they are noisy and not symmetric in the logit.
    limits = [theirs["pmatrix_10"][limit] for limit in ("low", "high")]
    np.testing.assert_allclose(found[1:], limits, atol=0.025)
    draws = scipy.linalg.expm(10 * generator(fit.sample(jax.random.key(0), 4000)))
    np.testing.assert_allclose(np.quantile(draws, [0.025, 0.975], 0), limits, atol=0.007)
    sojourns = fit.interval(lambda net: -1 / generator(net).diagonal()[:3], "log")
    expected = [[row[key] for row in theirs["sojourn"]] for key in ("estimates", "L", "U")]
    np.testing.assert_allclose(sojourns, expected, rtol=1e-3)
    start = fit.network.replace(initial={"state": "1"})
    for key, horizon in (("totlos_10", 10), ("totlos_inf", np.inf)):
        stays = [ctbn.expected_reward(start, {f"state={s}": 1}, horizon=horizon) for s in (1, 2, 3)]
        np.testing.assert_allclose(stays, theirs[key][:3], rtol=1e-3)


def test_survival_is_unknown_after_the_last_death_unless_all_died():
    net = one_variable(["a", "d"], [[0, 1], [0, 0]])
    some, every = (
        check(net, rows(other, "a@0 d@2"), times=[3], exact_entry="X=d")
        for other in ("a@0 a@1", "a@0 d@1")
    )
    assert some.observed.isna().all() and every.observed.tolist() == [0, 1]


@pytest.mark.parametrize(
    "periods",
    [{}, {"period": {"change_at": [0.3], "effects": [{"rates": ["X"], "level": "from 0.3"}]}}],
)
def test_a_measurement_is_shared_among_the_states(periods):
    own = {"states": ["a", "b"], "initial": "a", "intensities": [[0, 1], [0, 0]]}
    normal = {"a": {"mean": 0, "sd": 1}, "b": {"mean": 2, "sd": 1}}
    outcomes = {"y": {"variable": "X", "states": normal}}
    net = ctbn.from_dict({"variables": {"X": own}, "outcomes": outcomes, "covariates": periods})
    table = {"id": [1, 1, 2, 2, 3, 3], "time": [0, 1] * 3, "y": [0, 0.5, 3, 3, 0, np.nan]}
    found = check(net, table, times=[1]).set_index("state").loc["b"]
    odds = np.expm1(1) * np.exp(2 * np.array([0.5, 3]) - 2)
    assert found.subjects == 2 and np.isclose(found.expected, 1 - np.exp(-1))
    assert np.isclose(found.observed, np.mean(odds / (1 + odds)))
