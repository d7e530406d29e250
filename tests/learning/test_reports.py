"""A fit's summary, covariance and levels; saved fits; and comparisons. Against closed forms."""

import dataclasses
import warnings

import numpy as np
import pytest
import yaml
from scipy import stats

import ctbn_jax as ctbn
from ctbn_jax._learning.fit.nesting import nesting

from ..learning_data import ERRORS, illness, one_variable, panel, rows, write_csv

PATHS = rows("a@0 b@1 a@3 b@4 a@4.5", "a@0 b@4 a@5 b@9 b@10") | {"x": [0] * 5 + [1] * 5}
"""a->b: 2 jumps in a time of 2 at x = 0, and 2 in 8 at x = 1. b->a: 2 in 2.5, and 1 in 2."""
PAIR = {
    "id": [1] * 9,
    "time": [0, 1, 2, 4, 5, 5.5, 7, 8, 11],
    "P": list("001111000"),
    "X": list("abbabaaba"),
}
TABLES = ("rates", "parameters", "hazard_ratios", "misclassification", "initial", "effects")


def fitted(net=None, table=PATHS, observed="complete", **options):
    with warnings.catch_warnings(action="ignore", category=ctbn.CTBNWarning):
        net = net or one_variable(["a", "b"], [[0, 1], [1, 0]])
        return ctbn.fit(net, table, observed=observed, **options)


def pair(*rules, table=None, **more):
    parent = {"states": [0, 1], "intensities": [[0, 1], [1, 0]]}
    own = table or {
        "transitions": [dict(zip(("from", "to", "rate"), r[:3], strict=True)) | r[3] for r in rules]
    }
    variables = {"P": parent, "X": {"states": ["a", "b"], **own}}
    return fitted(ctbn.from_dict({"variables": variables, **more}), PAIR)


def shared_ratio():
    ratio = {"ratios": {"P=1": "speed"}}
    return pair(("a", "b", "on", ratio), ("b", "a", 1, ratio), parameters={"on": 1, "speed": 1})


def reloaded(fit, path):
    ctbn.save(fit, path)
    return ctbn.load_fit(path)


def test_the_summary_has_one_line_for_each_coefficient():
    fit = shared_ratio()
    lines = [" ".join(line.split()) for line in fit.summary().splitlines()]
    assert lines[1] == "1 subject, 9 rows, 8 gaps, 5 parameters"
    assert [(r["name"], r["jumps"]) for r in fit.baselines] == [
        ("on", ["X=a->b"]),
        (None, ["X=b->a"]),
    ]
    assert lines[-1].startswith(f"speed X=a->b; X=b->a P=1 {fit.network.parameters['speed']:.4g}")
    assert len(fit.parameters) == 3 and not fit.hazard_ratios
    (effect,) = fitted(covariates={"x": "X=a->b"}).effects
    assert (effect["name"], effect["jumps"]) == ("x", ["X=a->b"])
    assert effect["estimate"] == pytest.approx(0.25, 1e-5)


def test_the_covariance_is_that_of_poisson_regression():
    found = fitted(covariates={"x": "X=a->b"}).covariance()
    assert list(found) == list(found.index) == ["X=a->b", "X=b->a", "x on X=a->b"]
    np.testing.assert_allclose(found, [[0.5, 0, -0.5], [0, 1 / 3, 0], [-0.5, 0, 1]], atol=1e-5)
    found = fitted(table=rows("a@0 b@1 b@2")).covariance()
    np.testing.assert_allclose(found, [[1, np.nan], [np.nan, np.nan]])


def test_any_level():
    fit, width = fitted(level=0.8), np.exp(stats.norm.ppf(0.9) / 2)
    assert (fit.rates[0]["low"], fit.rates[0]["high"]) == pytest.approx((0.4 / width, 0.4 * width))
    assert "80% intervals" in fit.summary() and fitted().at_level(0.8).rates == fit.rates
    for own, level in ((fit, None), (fitted(), 0.8)):
        found = own.interval(lambda net: net.cims["X"].rates[0, 1], level=level)
        assert found.high == pytest.approx(0.4 * width)
    bayes = fitted(prior=(1, 1), level=0.8).rates[0]
    assert (bayes["low"], bayes["high"]) == pytest.approx(
        stats.gamma.interval(0.8, 5, scale=1 / 11)
    )
    for wrong in (95, 0, 1, "0.9", np.nan, {"x": None}):
        with pytest.raises(ctbn.CTBNError, match="between 0 and 1"):
            fitted(level=wrong)


@pytest.mark.parametrize("ending", ["yaml", "json"])
@pytest.mark.parametrize(
    "make",
    [
        fitted,
        shared_ratio,
        lambda: fitted(covariates="x", levels={"x": None}),
        lambda: fitted(prior=(1, 2)),
        lambda: fitted(change_at=3.5),
        lambda: fitted(shared_effects={"x": "X"}, grows="x", reference={"x": 2}),
        lambda: fitted(fixed="X"),
        lambda: fitted(illness(), rows("a@0 b@1 a@2 c@4")),  # b->c vanishes
        pytest.param(
            lambda: fitted(
                illness(initial=[0.4, 0.6, 0], misclassification=ERRORS),
                panel(illness(initial=[0.8, 0.2, 0], misclassification=ERRORS), 0, [5] * 100),
                "panel",
                initial=True,
            ),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_saved_fit_comes_back_whole(make, ending, tmp_path):
    back = reloaded(fit := make(), path := tmp_path / f"fit.{ending}")
    assert back.summary() == fit.summary() and back.undetermined == fit.undetermined
    for name in TABLES:
        for ours, theirs in zip(getattr(back, name), getattr(fit, name), strict=True):
            assert ours["se"] == pytest.approx(theirs["se"])
    np.testing.assert_allclose(back.covariance(), fit.covariance())
    exits = lambda net: np.asarray(net.cims["X"].rates).sum(-1)  # noqa: E731
    np.testing.assert_allclose(back.interval(exits), fit.interval(exits))
    assert ctbn.to_dict(ctbn.load(path)) == ctbn.to_dict(fit.network)
    assert reloaded(back, path).summary() == fit.summary()


def test_a_fit_saved_in_float32_comes_back(float32, tmp_path):
    fit = fitted(covariates="x")
    assert reloaded(fit, tmp_path / "fit.yaml").summary() == fit.summary()


def test_an_edit_shows_but_a_new_layout_does_not(tmp_path):
    ctbn.save(fitted(), path := tmp_path / "fit.yaml")
    model = yaml.safe_load(text := path.read_text())
    path.write_text("# kept\n" + yaml.safe_dump(model | {"name": "mine"}))
    assert ctbn.load_fit(path).converged
    edits = [
        text.replace("0.4, 0.4]", "0.5, 0.5]"),
        text + "terminal: X=b\n",
        text.replace("se: 0.5", "se: 1"),
    ]
    for edited in edits:
        assert edited != text
        path.write_text(edited)
        ctbn.load(path)
        with pytest.raises(ctbn.CTBNError, match=r"line \d+, fit: the file has been edited"):
            ctbn.load_fit(path)
    with pytest.raises(ctbn.CTBNError, match="no fit"):
        ctbn.load_fit("drug")


@pytest.mark.slow
def test_the_commands_give_intervals_without_the_data(command, tmp_path):
    model, data = tmp_path / "fit.yaml", write_csv(tmp_path / "d.csv", rows(*["a@0 b@2"] * 4))
    rule = {"from": "a", "to": "b", "rate": "r"}
    variables = {"X": {"states": ["a", "b"], "initial": "a", "transitions": [rule]}}
    ctbn.save(ctbn.from_dict({"parameters": {"r": 1}, "variables": variables}), model)
    query = ("query", model, "X", "--at=2", "--json")
    assert "low" not in command(*query).json and command(*query, "--level=.9").refused("no fit")
    printed = command("fit", model, data, "--observed=complete", "--out", model, "--json").json
    assert printed["covariance"] == {"labels": ["r"], "matrix": [[0.25]]}
    staying = np.exp(-1)
    low = 1 / (1 + (1 / staying - 1) * np.exp(stats.norm.ppf(0.95) / 2 / (1 - staying)))
    assert command(*query, "--level=.9").json["low"]["X"]["a"] == pytest.approx([low], 1e-3)
    assert "95% intervals" in command(*query[:-1]).out
    assert command(*query, "--hold=X=a").json["low"]["X"]["a"] == pytest.approx([1])
    new = write_csv(tmp_path / "new.csv", rows("a@0 a@1"))
    predict = ("predict", model, new, "--observed=complete", "--ahead=2", "--json")
    found = command(*predict, "--level=.9").json
    assert found["level"] == 0.9 and found["subjects"][0]["low"]["X"]["a"] == pytest.approx(
        [low], 1e-3
    )
    assert command(*predict, "--no-intervals").json["level"] is None
    changed = command(*query, "--set=r=3")
    assert "low" not in changed.json and "no intervals: --set" in changed.err
    model.write_text(model.read_text().replace("  r: 0.5\n", "  r: 0.6\n"))
    assert "edited" in command(*query).err and command(*predict).json["subjects"][0]["low"] is None
    assert command(*query, "--level=.9").refused("edited")


def test_likelihood_ratio_tests(command, tmp_path):
    fits = {
        "tied": fitted(tied=[["X"]]),
        "plain": fitted(),
        "x": fitted(covariates={"x": "X=a->b"}),
    }
    for name, fit in fits.items():
        ctbn.save(fit, tmp_path / name)
    tied, plain, x = command("compare", *(tmp_path / name for name in fits), "--json").json["fits"]
    statistic = 2 * (2 * np.log(1 / 0.4) + 2 * np.log(0.25 / 0.4))
    assert (x["statistic"], x["p_value"]) == pytest.approx((statistic, stats.chi2.sf(statistic, 1)))
    assert (x["against"], x["df"], plain["against"]) == (plain["fit"], 1, tied["fit"])
    assert (tied["against"], tied["parameters"], x["aic"]) == (None, 1, fits["x"].aic)
    assert "chi-square" in command("compare", tmp_path / "x", tmp_path / "tied").out
    assert command("compare", tmp_path / "x").refused("two fits")


def against(small, large):
    row = ctbn.compare([small, large]).iloc[1]
    return row.note or row.df


def test_nesting_is_a_matter_of_rates_and_not_of_names():
    flip = [[0, 1], [1, 0]]
    plain = pair(table={"intensities": flip})
    cases = [{"given": {"P": state}, "matrix": flip} for state in (0, 1)]
    full = pair(table={"parents": ["P"], "intensities": cases})
    one = pair(("a", "b", 1, {"ratios": {"P=1": 1}}), ("b", "a", 1, {}))
    assert [against(*two) for two in ((plain, shared_ratio()), (shared_ratio(), full))] == [1, 1]
    assert against(one, full) == 1
    held = pair(
        ("a", "b", 1, {"ratios": {"P=1": "two"}}),
        ("b", "a", 1, {}),
        parameters={"two": 2},
        fixed=["two"],
    )
    assert against(held, one) == 1 and "no smaller fit" in against(held, shared_ratio())
    added = pair(("a", "b", 1, {}), ("a", "b", 1, {"when": "P=1"}), ("b", "a", 1, {}))
    assert "boundary" in against(plain, added)
    assert "no smaller fit" in against(
        fitted(fixed="X=a->b"), fitted(fixed="X=b->a", covariates="x")
    )
    other = PATHS | {"x": [0, 1] * 5}
    assert "no smaller fit" in against(
        fitted(covariates={"x": "X=a->b"}), fitted(table=other, covariates="x")
    )
    chain = one_variable(["a", "b", "c"], [[0, 1, 0], [0, 0, 1], [0, 0, 0]])
    assert "boundary" in against(*(fitted(net, rows("a@0 b@1 c@3")) for net in (chain, illness())))


def test_periods_and_growth_are_fitted_to_the_same_data():
    assert against(fitted(), fitted(change_at=3.5)) == 2
    growing = fitted(covariates="x", grows="x")
    assert against(fitted(shared_effects={"x": "X"}, grows="x", reference={"x": 2}), growing) == 1
    assert "no smaller fit" in against(fitted(shared_effects={"x": "X"}), growing)


@pytest.mark.slow
def test_a_query_follows_a_growing_covariate_with_intervals(command, tmp_path):
    fit = fitted(shared_effects={"x": "X"}, grows="x")
    ctbn.save(fit, path := tmp_path / "fit.yaml")
    found = command("query", path, "X", "--at=2", "--covariate=x=1", "--json").json
    ours = fit.interval(
        lambda n: ctbn.infer(ctbn.over_time(n, {"x": 1}, 2), 2).prob(X="a"), "logit"
    )
    assert [found[key]["X"]["a"][0] for key in ("marginals", "low", "high")] == pytest.approx(ours)


@pytest.mark.slow
def test_a_prediction_that_lets_a_covariate_grow_is_not_of_the_saved_fit(command, tmp_path):
    ctbn.save(fitted(covariates="x"), path := tmp_path / "fit.yaml")
    run = (
        "predict",
        path,
        write_csv(tmp_path / "d.csv", PATHS),
        "--observed=complete",
        "--ahead=1",
    )
    assert "no intervals: --grows" in command(*run, "--grows=x").err


@pytest.mark.slow
def test_outcomes_are_kept_compared_and_checked(tmp_path):
    table, rng = panel(illness(initial="a"), 0, [4] * 80), np.random.default_rng(0)
    cells = np.array(table.pop("X"))
    table["y"] = np.where(cells == "c", -9, rng.normal(5.0 * (cells == "a")))
    table |= {"u": rng.normal(size=len(cells))}

    def fit(data=table, own=None, **more):
        states = {"a": {"mean": 4, "sd": 1} | (own or {}), "b": {"mean": 1, "sd": 1}}
        outcome = {"variable": "X", "states": states | {"c": {"code": -9}}, **more}
        model = ctbn.to_dict(illness(initial=[0.9, 0.1, 0])) | {"outcomes": {"y": outcome}}
        return fitted(ctbn.from_dict(model), data, "panel")

    plain, effect = fit(), {"effects": {"u": 0}}
    back = reloaded(large := fit(**effect), tmp_path / "fit.yaml")
    np.testing.assert_allclose(back.covariance(), large.covariance())
    assert ctbn.compare([plain, back]).df[1] == 1
    assert nesting(fit(own=effect)._entries, large._entries, True) is None
    with pytest.raises(ctbn.CTBNError, match="different data"):
        ctbn.compare([plain, fit(table | {"y": np.where(cells == "c", -9, table["y"] + 1)})])
    frame = ctbn.prevalence(plain, level=0.999)
    dead = frame.query("state == 'c'").dropna()
    assert len(dead) > 5 and dead.observed.between(dead.low, dead.high).all()
    living = frame.query("state == 'a'")
    assert living.observed.between(living.low - 1e-9, living.high + 1e-9).all()


def test_what_cannot_be_compared():
    fit, large = fitted(), fitted(covariates="x")
    shuffled = {key: column[5:] + column[:5] for key, column in PATHS.items()}
    assert against(fitted(one_variable(["b", "a"], [[0, 1], [1, 0]]), shuffled), large) == 2
    assert "did not converge" in against(dataclasses.replace(fit, converged=False), large)
    assert "did not converge" in against(fit, dataclasses.replace(large, converged=False))
    assert "fits better" in against(fit, dataclasses.replace(large, log_likelihood=-99.0))
    for other, message in (
        (fitted(table=rows("a@0 b@1 a@2")), "different data"),
        (fitted(table=PATHS | {"time": [*PATHS["time"][:-1], 11]}), "other times or states"),
        (fitted(table=PATHS | {"w": [2] * 10}, weight="w"), "`weight`"),
        (fitted(initial=True), "`initial`"),
        (fitted(prior=(1, 1)), "prior"),
        (fit.network, "expected a Fit"),
    ):
        with pytest.raises(ctbn.CTBNError, match=message):
            ctbn.compare([fit, other])
