import json
import math
import warnings

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import ctbn_jax as ctbn
from ctbn_jax._learning.fit import optimizers as climb
from ctbn_jax._learning.fit.coordinates import Coordinates, Entries
from ctbn_jax._learning.fit.objective import Objective
from ctbn_jax._learning.likelihood import expectation

from ..learning_data import (
    ERRORS,
    complete_rows,
    illness,
    one_variable,
    panel,
    rows,
    slow_likelihood,
    write_csv,
)
from ..oracle import random_network

pytestmark = pytest.mark.filterwarnings("error::ctbn_jax.CTBNWarning")
FLIP = [[0, 0.3], [0.3, 0]]


def column(table, key="estimate"):
    return np.array([row[key] for row in table], float)


@pytest.fixture
def run(tmp_path, command):
    def run(net, table, *flags):
        ctbn.save(net, tmp_path / "model.yaml")
        return command(
            "fit", tmp_path / "model.yaml", write_csv(tmp_path / "rows.csv", table), *flags
        )

    return run


@pytest.fixture(scope="module")
def visits():
    return panel(illness(initial=[0.6, 0.4, 0]), 0, [4] * 60)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["panel", "death", "sex", "age", "misclassified", "censored"])
def test_msm_on_the_heart_transplant_data(name, shared, tmp_path, command):
    case = json.loads((shared / "data/cav-msm.json").read_text())["cases"][name]
    model = ctbn.to_dict(ctbn.load(shared / "data/cav.yaml"))
    if name == "misclassified":
        model["variables"]["state"]["intensities"] = case["start_rates"]
        model["variables"]["state"]["misclassification"] = case["start_misclassification"]
    lines = [line.split(",") for line in (shared / "data/cav.csv").read_text().splitlines()]
    for cells in lines[3::3] if name == "censored" else ():
        cells[7] = "2|3" if cells[7] in "23" else cells[7]
    ctbn.save(ctbn.from_dict(model), start := tmp_path / "cav.yaml")
    (data := tmp_path / "cav.csv").write_text("\n".join(map(",".join, lines)))
    flags = [*case["flags"], *(f"--covariate={c}" for c in case.get("covariates", ())), "--json"]
    fitted = command("fit", start, data, *flags, "--out", tmp_path / "fit.yaml").json
    scores = [command("score", m, data, *flags).json for m in (start, tmp_path / "fit.yaml")]
    assert scores[0]["log_likelihood"] == pytest.approx(case["start_log_likelihood"], abs=1e-6)
    assert scores[1]["log_likelihood"] == pytest.approx(fitted["log_likelihood"], abs=1e-6)
    assert fitted["converged"] and fitted["log_likelihood"] > case["log_likelihood"] - 1e-5
    for kind in ("rates", "hazard_ratios", "misclassification"):
        for ours, theirs in zip(fitted[kind], case.get(kind, []), strict=True):
            if theirs.get("boundary"):
                assert (ours["determined"], ours["se"], ours["status"]) == (False, None, "boundary")
                continue
            assert ours["estimate"] == pytest.approx(theirs["estimate"], 0.01)
            error = theirs.get("log_se") or theirs["se"] / theirs["estimate"]
            assert ours["se"] / ours["estimate"] == pytest.approx(error, 0.01)
            assert math.log(ours["low"]) == pytest.approx(math.log(theirs["low"]), 0.01, 0.001)


@pytest.mark.slow
def test_a_rate_on_the_boundary_is_named_and_the_saved_fit_answers_queries(run, tmp_path, command):
    out = tmp_path / "fit.yaml"
    outcome = run(
        one_variable(["a", "b"], FLIP, initial="a"),
        rows("a@0 b@1 b@2"),
        "--observed=complete",
        "--json",
        "--out",
        out,
    )
    there, back = outcome.json["rates"]
    assert (there["estimate"], there["se"], outcome.json["aic"]) == pytest.approx((1, 1, 6))
    assert (back["estimate"], back["se"], back["determined"]) == (0, None, False)
    assert "X=b->a" in outcome.err and "boundary" in outcome.err
    answer = command("query", out, "X", "--at", 2, "--json").json
    assert answer["marginals"]["X"]["a"] == pytest.approx([math.exp(-2)])


@pytest.mark.parametrize("optimizer", ["lbfgs", "em"])
def test_a_flat_direction_names_both_rates_and_keeps_their_sum(optimizer):
    net = one_variable(["a", "b", "c"], [[0, 1, 2], [0, 0, 0], [0, 0, 0]], initial="a")
    with pytest.warns(ctbn.CTBNWarning, match="'X=a->b', 'X=a->c'"):
        fit = ctbn.fit(net, rows("a@0 b|c@1", "a@0 a@1"), observed="panel", optimizer=optimizer)
    assert fit.converged and fit.undetermined == {"X=a->b": "flat", "X=a->c": "flat"}
    assert column(fit.rates).sum() == pytest.approx(math.log(2), 1e-4)
    total = fit.interval(lambda net: np.sum(net.cims["X"].rates), "linear")
    assert total.high - total.estimate == pytest.approx(1.96 / math.sqrt(2), 0.01)
    assert np.isnan(fit.interval(lambda net: net.cims["X"].rates[0, 1], "log").low)


def test_panel_rates_that_are_zero_infinite_or_never_used_leave_the_others_alone():
    net = one_variable(["a", "b", "c"], [[0, 1, 1], [0, 0, 0], [7, 0, 0]])
    with pytest.warns(ctbn.CTBNWarning):
        fit = ctbn.fit(net, rows("a@0 b@1", "a@0 a@1"), observed="panel", fixed="X=c->a")
    assert fit.rates[2]["estimate"] == 7 and fit.rates[2]["status"] == "fixed"
    with pytest.warns(ctbn.CTBNWarning, match="boundary"):
        fit = ctbn.fit(
            one_variable(["a", "b", "c"], [[0, 1, 0], [0, 0, 1], [0, 0, 0]]),
            rows("a@0 c@1", "a@0 a@1"),
            observed="panel",
        )
    assert fit.undetermined == {"X=b->c": "boundary"} and fit.converged
    assert (fit.rates[0]["estimate"], fit.rates[0]["se"]) == pytest.approx(
        (math.log(2), 0.5**0.5), 1e-3
    )
    with pytest.warns(ctbn.CTBNWarning):
        fit = ctbn.fit(
            one_variable(["a", "b", "c"], [[0, 1, 1], [0, 0, 0], [0, 7, 0]]),
            rows("a@0 a@1", "b@0 b@1"),
            observed="panel",
        )
    assert fit.undetermined == {"X=a->b": "boundary", "X=a->c": "boundary", "X=c->b": "unvisited"}
    assert column(fit.rates) == pytest.approx([0, 0, 7])


def test_a_blank_covariate_is_fine_only_on_a_last_row(run):
    net, table = one_variable(["a", "b"], [[0, 1], [0, 0]]), rows("a@0 b@1", "a@0 a@1 b@4")
    flags = ("--observed=complete", "--covariate=x", "--json")
    fitted = run(net, table | {"x": [0, "", 1, 1, ""]}, *flags).json
    assert column(fitted["rates"] + fitted["hazard_ratios"]) == pytest.approx([1, 0.25], 1e-4)
    assert fitted["hazard_ratios"][0]["se"] == pytest.approx(0.25 * math.sqrt(2), 1e-4)
    assert run(net, table | {"x": [0, 0, 1, "", 1]}, *flags).refused("line 5", "'x'", "blank")


def test_categorical_covariates_on_chosen_rates_give_the_ratios_of_crude_rates(run):
    table = rows("a@0 b@1 a@2", "a@0 b@4 a@7", "a@0 b@0.5 a@2.5")
    flags = ("--observed=complete", "--effect", "site", "X=a->b", "--categorical=site=q,p,r")
    fitted = run(
        one_variable(["a", "b"], FLIP), table | {"site": [*"pppqqqrrr"]}, *flags, "--json"
    ).json
    assert column(fitted["rates"]) == pytest.approx([0.25, 0.5], 1e-4)
    assert {r["level"]: r["estimate"] for r in fitted["hazard_ratios"]} == pytest.approx(
        {"p": 4, "r": 8}, 1e-4
    )
    assert run(one_variable(["a", "b"], FLIP), table | {"site": [*"pppqqqrsr"]}, *flags).refused(
        "line 9", "'s'"
    )


def test_ties_pool_the_data_and_survive_saving(run, tmp_path):
    flags = (
        "--observed=complete",
        "--json",
        "--tie",
        "X=a->b & X=b->a",
        "--out",
        tmp_path / "fit.json",
    )
    first = run(one_variable(["a", "b"], FLIP), rows("a@0 b@1 a@4"), *flags).json
    assert column(first["rates"]) == pytest.approx([0.5, 0.5])
    again = ctbn.fit(ctbn.load(tmp_path / "fit.json"), rows("a@0 b@1 b@10"), observed="complete")
    assert column(again.rates) == pytest.approx([0.1, 0.1])


@pytest.mark.slow
def test_simulated_paths_are_fitted_and_scored_as_they_are():
    net = random_network(4)
    paths = ctbn.simulate(net, jax.random.key(0), horizon=3.0, paths=300)
    fit, found = ctbn.fit(net, paths, observed="complete"), paths.statistics(net)
    for name, cim in fit.network.cims.items():
        np.testing.assert_allclose(cim.rates * found.time[name][..., None], found.counts[name])
    score = ctbn.log_likelihood(
        fit.network, ctbn.Dataset(net, paths.columns(), observed="complete")
    )
    assert fit.log_likelihood == pytest.approx(float(score), rel=1e-12)
    with pytest.raises(ctbn.CTBNError, match='need observed="complete"'):
        ctbn.fit(net, paths, observed="panel")
    with pytest.raises(ctbn.CTBNError, match="age"):
        ctbn.fit(net, paths, observed="complete", covariates="age")
    with pytest.raises(ctbn.CTBNError, match="the paths' variables"):
        ctbn.fit(ctbn.load("drug"), paths, observed="complete")


def test_a_conjugate_prior_gives_the_gamma_posterior(run):
    flags = ("--observed=complete", "--prior=2,3", "--draws=4000", "--json")
    fitted = run(one_variable(["a", "b"], FLIP), rows("a@0 b@1 b@3"), *flags).json
    for row, posterior in zip(
        fitted["rates"],
        (scipy.stats.gamma(3, scale=1 / 4), scipy.stats.gamma(2, scale=1 / 5)),
        strict=True,
    ):
        expected = (posterior.mean(), posterior.std(), *posterior.interval(0.95))
        assert [row[key] for key in ("estimate", "se", "low", "high")] == pytest.approx(expected)
        assert scipy.stats.kstest(row["draws"], posterior.cdf).pvalue > 0.001
    assert run(illness(), rows("a@0 b@1"), "--observed=panel", "--prior=1,1").refused("complete")
    assert run(illness(), rows("a@0 b@1"), "--observed=complete", "--prior=0,1").refused("positive")


def test_the_initial_distribution_is_fitted_on_request():
    table = rows("a@0 b@1 a@2 a@3", "a@0", "a@0", "b@0")
    fit = ctbn.fit(one_variable(["a", "b"], FLIP), table, observed="complete", initial=True)
    assert column(fit.initial) == pytest.approx([0.75, 0.25], 1e-4)
    assert fit.initial[0]["se"] == pytest.approx(math.sqrt(0.75 * 0.25 / 4), 1e-4)


def test_the_maximum_and_its_errors_are_those_of_the_oracle(visits):
    fit = ctbn.fit(illness(), visits, observed="panel")
    parameters = ctbn.Parameters(fit.network)

    def slow(step):
        return slow_likelihood(parameters.network(parameters.start + step), visits)

    assert fit.log_likelihood == pytest.approx(centre := slow(0), abs=1e-9)
    assert fit.bic == pytest.approx(4 * math.log(180) - 2 * centre)
    axes = 0.01 * fit._solution.spread.axes.T
    for step in (axes[0], axes[3], (axes[1] + axes[2]) / math.sqrt(2)):
        assert [slow(step) - centre, slow(-step) - centre] == pytest.approx([-5e-5] * 2, 0.05)
    draws = np.log(fit.sample(jax.random.key(0), 4000).cims["X"].rates[:, 0, 1])
    assert draws.std() == pytest.approx(fit.rates[0]["se"] / fit.rates[0]["estimate"], 0.05)


def test_neither_the_unit_of_time_nor_a_far_start_changes_the_fit(visits):
    best = column(ctbn.fit(illness(), visits, observed="panel").rates)
    days = visits | {"time": [365.25 * time for time in visits["time"]]}
    assert column(ctbn.fit(illness(), days, observed="panel").rates) * 365.25 == pytest.approx(
        best, 1e-3
    )
    for seed in range(6):
        scale = 100.0 ** np.random.default_rng(seed).choice([-1, 1], (3, 3) if seed > 1 else ())
        assert column(ctbn.fit(illness(scale), visits, observed="panel").rates) == pytest.approx(
            best, 1e-3
        )


@pytest.mark.slow
@pytest.mark.optimised
def test_em_and_direct_optimisation_agree_by_themselves():
    net = illness(initial=[0.6, 0.4, 0], misclassification=ERRORS)
    table = panel(net, 1, [5] * 150)
    table["x"] = np.repeat(np.random.default_rng(0).normal(50, 10, 150), 5)
    parameters = ctbn.Parameters(net, covariates={"x": "X=a->*"})
    data = ctbn.Dataset(parameters.template, table, observed="panel")
    coordinates = Coordinates(Entries(parameters), data.origin.gaps)
    objective = Objective(coordinates, expectation.expectations_for(data, ctbn.Exact())[0])
    start = objective.at(np.asarray(parameters.start))
    direct, em = climb.lbfgs(objective, start), climb.em(objective, start)
    assert start.value + 1 < direct.value == pytest.approx(em.value, abs=1e-6)
    np.testing.assert_allclose(direct.numbers.rates, em.numbers.rates, atol=1e-3)
    np.testing.assert_allclose(direct.numbers.errors, em.numbers.errors, atol=1e-3)
    spent = np.sum(start.expected.times[:, [1, 3, 6]])  # one cell in each row of the matrix
    assert spent == pytest.approx(data.origin.gaps.durations.sum(), 1e-10)


@pytest.mark.slow
@pytest.mark.optimised
def test_many_gaps_are_condensed_without_changing_the_fit():
    rng = np.random.default_rng(0)
    gaps = rng.lognormal(0, 1, 20_000)
    left = rng.exponential(2, len(gaps)) < gaps
    table = {
        "id": np.repeat(np.arange(len(gaps)), 2),
        "time": np.column_stack([0 * gaps, gaps]).ravel(),
        "X": np.column_stack([np.full(len(gaps), "a"), np.where(left, "b", "a")]).ravel(),
    }
    net = one_variable(["a", "b"], [[0, 1], [0, 0]])
    assert (
        len(expectation.expectations_for(ctbn.Dataset(net, table, observed="panel"), ctbn.Exact()))
        == 2
    )
    fit = ctbn.fit(net, table, observed="panel")
    rate = scipy.optimize.brentq(
        lambda q: np.sum(gaps[left] / np.expm1(q * gaps[left])) - gaps[~left].sum(), 0.1, 2
    )
    information = np.sum((gaps[left] / (2 * np.sinh(rate * gaps[left] / 2))) ** 2)
    assert (fit.rates[0]["estimate"], fit.rates[0]["se"]) == pytest.approx(
        (rate, information**-0.5), 1e-5
    )
    exact = np.log(-np.expm1(-rate * gaps[left])).sum() - rate * gaps[~left].sum()
    assert fit.log_likelihood == pytest.approx(exact, abs=1e-6)


def test_a_fit_in_float32_is_computed_in_float64(float32, visits):
    fit = ctbn.fit(illness(), visits, observed="panel")
    assert fit.converged and fit.network.rate_stacks[0].dtype == np.float32
    assert fit.log_likelihood == pytest.approx(slow_likelihood(fit.network, visits), abs=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_monte_carlo_em_agrees_with_the_exact_fit():
    warnings.filterwarnings(
        "ignore", "the last iteration|.*no subject has a closing row"
    )  # a mark would lose to the module's
    net = random_network(0, (2, 2))
    table, fixed = complete_rows(net, 0, 30, 4), ["V0", "V1=s1->s0"]
    table["V1"] = ["" if row % 4 == 1 else cell for row, cell in enumerate(table["V1"])]
    exact = ctbn.fit(net, table, observed="complete", fixed=fixed)
    sampled = ctbn.fit(
        net,
        table,
        observed="complete",
        fixed=fixed,
        method=ctbn.Importance(512),
        key=jax.random.key(0),
    )
    ours, theirs = ([row for row in fit.rates if row["determined"]] for fit in (sampled, exact))
    assert sampled.converged and sampled.log_likelihood is None and len(ours) == 2
    assert np.all(np.abs(column(ours) - column(theirs)) < 0.3 * column(theirs, "se"))
    assert column(ours, "se") == pytest.approx(column(theirs, "se"), 0.4)


@pytest.mark.slow
def test_the_command_prints_tables_and_draws_prevalence(run, visits, tmp_path):
    outcome = run(illness(), visits, "--observed=panel", "--plot", tmp_path / "fit.svg")
    assert outcome.code == 0 and "95% intervals" in outcome.out
    assert "share of subjects" in (tmp_path / "fit.svg").read_text()
    assert run(illness(), visits, "--observed=panel", "--exact-entry=X=b").refused("absorbing")
    assert run(illness(), visits, "--observed=panel", "--out", tmp_path / "rows.csv").refused(
        "overwrite"
    )
