"""The covariates' values that rates refer to, and effects that several rates share."""

import math

import numpy as np
import pytest

import ctbn_jax as ctbn

from ..learning_data import one_variable, rows, write_csv

pytestmark = pytest.mark.filterwarnings("error::ctbn_jax.CTBNWarning")
TABLE = rows("a@0 b@1", "a@0 b@3", "a@0 b@0.2", "a@0 b@0.3")
GROUPS = np.repeat([0, 1], 4)


def decay():
    return one_variable(["a", "b"], [[0, 1], [0, 0]])


def figures(fit):
    return [[row["estimate"], row["se"]] for row in fit.rates + fit.hazard_ratios]


@pytest.mark.parametrize("precision", [None, "float32"])
@pytest.mark.parametrize("origin", [45_000, -2e9, 40])
def test_a_far_covariate_gives_the_fit_of_the_centred_one(origin, precision, request, tmp_path):
    if precision:
        request.getfixturevalue(precision)
    table = TABLE | {"day": origin + GROUPS}
    with pytest.warns(ctbn.CTBNWarning, match="the rates refer to day="):
        fit = ctbn.fit(decay(), table, observed="complete", covariates="day")
    ctbn.save(fit.network, tmp_path / "fit.yaml")
    net = ctbn.load(tmp_path / "fit.yaml")
    assert net.references == {"day": origin + 0.5} and f"at day={origin + 0.5}," in fit.summary()
    np.testing.assert_allclose(figures(fit), [[2**0.5, 2**-0.5], [8, 8]], 1e-4)
    assert net.with_covariates(day=origin + 1).cims["X"].rates[0, 1] == pytest.approx(4, 1e-4)
    data = ctbn.Dataset(net, table, observed="complete")
    assert ctbn.log_likelihood(net, data) == pytest.approx(2 * math.log(2) - 4, 1e-5)


def test_an_ordinary_fit_stays_at_zero_and_a_reference_can_be_chosen():
    table, options = TABLE | {"x": 10 + GROUPS}, {"observed": "complete"}
    fit = ctbn.fit(decay(), table, covariates="x", **options)
    assert fit.rates[0]["estimate"] == pytest.approx(0.5 / 8**10, 1e-4)
    assert "reference" not in ctbn.to_dict(fit.network)["covariates"]["x"]
    moved = ctbn.fit(fit.network, table, reference={"x": 11}, **options)
    np.testing.assert_allclose(figures(moved), [[4, 8**0.5], [8, 8]], 1e-4)
    start = ctbn.Parameters(fit.network, reference={"x": 11}).template
    assert start.cims["X"].rates[0, 1] == pytest.approx(4, 1e-4)
    with pytest.raises(ctbn.CTBNError, match="made for other"):
        ctbn.log_likelihood(moved.network, ctbn.Dataset(fit.network, table, **options))
    with pytest.raises(ctbn.NumericalError, match="at x=-1000, the rate"):
        ctbn.fit(decay(), table, covariates="x", reference={"x": -1000}, **options)


@pytest.mark.parametrize("form", ["intensities", "transitions"])
def test_a_shared_effect_is_one_hazard_ratio(form, command, tmp_path):
    rules = [{"from": "a", "to": "b", "rate": 1}, {"from": "b", "to": "a", "rate": 1}]
    variable = {"states": ["a", "b"], form: rules if form == "transitions" else [[0, 1], [1, 0]]}
    ctbn.save(ctbn.from_dict({"variables": {"X": variable}}), model := tmp_path / "model.yaml")
    table = rows("a@0 b@2 a@6", "a@0 b@1 a@3") | {"x": np.repeat([5, 6], 3)}
    data, out = write_csv(tmp_path / "rows.csv", table), tmp_path / "fit.yaml"
    flags = ("--observed=complete", "--shared-effect", "x", "X", "--reference=x=5", "--json")
    for start in (model, out):
        fit = command("fit", start, data, *flags, "--out", out).json
        assert [row["estimate"] for row in fit["rates"]] == pytest.approx([0.5, 0.25], 1e-4)
        (row,) = fit["hazard_ratios"]
        assert (row["variable"], row["from"], row["to"]) == ("X", "*", "*")
        assert (row["estimate"], row["se"]) == pytest.approx((2, 2), 1e-4)
    command("fit", model, data, flags[0], "--covariate=x", "--out", out)
    assert command("fit", out, data, *flags).refused("'x'", "shared effect")
