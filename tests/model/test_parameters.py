import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctbn_jax as ctbn

from ..oracle import random_network


def test_the_start_gives_the_network_back():
    net = random_network(0, zeros=0.3)
    parameters = ctbn.Parameters(net, initial=True)
    back = parameters.network(parameters.start)
    for ours, theirs in zip(jax.tree.leaves(back), jax.tree.leaves(net), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-14)


def test_zeros_cases_ties_and_fixed_rates_hold_at_any_values_and_in_the_file(drug, tmp_path):
    tie = ["Drowsy=no->yes", "Barometer=falling->steady"]
    parameters = ctbn.Parameters(drug, fixed="Stomach=empty->*|Eating=yes", tied=[tie])
    noise = np.random.default_rng(0).normal(size=len(parameters.labels))
    ctbn.save(parameters.network(parameters.start + noise), tmp_path / "moved.yaml")
    moved = jax.device_get(ctbn.load(tmp_path / "moved.yaml"))
    assert moved.cims["Uptake"].rates[0, 1] == 0
    assert np.ptp(moved.cims["Pain"].rates[2, :, 1, 0]) == 0
    assert moved.cims["Stomach"].rates[1, 0].tolist() == [0, 6, 0.01]
    assert set(moved.cims["Drowsy"].rates[:, 0, 1]) == {moved.cims["Barometer"].rates[0, 1]}
    again = ctbn.Parameters(moved.replace(moved.cims["Pain"]))
    assert again.labels == parameters.labels
    np.testing.assert_allclose(again.start, parameters.start + noise, atol=1e-14)
    tied = next(n for n, label in enumerate(again.labels) if "&" in label)
    assert np.exp(4 * parameters.start[tied]) == pytest.approx(0.17 * 0.33 * 1 * 0.2)


@pytest.fixture
def with_effects(tmp_path):
    parameters = ctbn.Parameters(
        ctbn.load("example-4.1"),
        fixed="Z",
        covariates={"age": None, "site": "Y=y1->y2"},
        levels={"site": ["north", "south"]},
    )
    assert parameters.labels[2:] == ("age on Y=y1->y2", "age on Y=y2->y1", "site=south on Y=y1->y2")
    net = parameters.network(parameters.start + jnp.array([0, 0, 0.1, -0.2, 0.5]))
    ctbn.save(net, tmp_path / "effects.yaml")
    return tmp_path / "effects.yaml"


def test_covariates_multiply_the_chosen_rates(with_effects):
    net = ctbn.load(with_effects)
    rates = net.with_covariates(age=3, site="south").cims["Y"].rates
    np.testing.assert_allclose(rates, [[0, np.exp(0.8)], [2 * np.exp(-0.6), 0]])
    slope = jax.jit(
        jax.grad(lambda x: net.with_covariates(age=x, site="north").cims["Y"].rates[0, 1])
    )
    assert slope(3.0) == pytest.approx(0.1 * np.exp(0.3))


def test_commands_take_covariate_values(with_effects, command):
    def rate(*flags):
        shown = command("show", with_effects, "--json", *flags)
        return shown.json["variables"]["Y"]["intensities"][0][1], shown.err

    assert rate("--covariate", "age=3", "--covariate", "site=south") == (
        pytest.approx(np.exp(0.8)),
        "",
    )
    assert "assuming site=north" in rate("--covariate", "age=3")[1]
    assert "site=south" in command("show", with_effects).out
    assert command("show", with_effects, "--covariate", "site=suth").refused("'south'")
    assert command("show", with_effects, "--covariate", "age=old").refused("'age'", "number")
    assert command("show", with_effects, "--covariate", "age=1e9").refused("overflows")
    assert command("show", "drug", "--covariate", "age=1").refused("not a covariate")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fixed": "Pian"}, "did you mean 'Pain'"),
        ({"fixed": "Pain=no"}, "VARIABLE=FROM->TO"),
        ({"fixed": "Pain=no->no"}, "must change"),
        ({"fixed": "Pain|Hungry=no"}, "not a parent of Pain"),
        ({"tied": [["Uptake=no->yes", "Pain"]]}, "is zero"),
        ({"tied": ["Uptake=yes->no"]}, "needs two"),
        ({"tied": ["Barometer"], "fixed": "Barometer"}, "different values"),
        ({"covariates": {"x": "Uptake=no->yes"}}, "no positive"),
    ],
)
def test_bad_choices_are_named(drug, options, words):
    with pytest.raises(ctbn.CTBNError, match=words):
        ctbn.Parameters(drug, **options)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("fixed: [{variable: X, form: a}]", "'from'"),
        ("tied: [[X=a->c, X=b->a]]", "not a state"),
        ("covariates: {x: {effects: [{rates: X}, {rates: X=a->b}]}}", "same rate"),
        ("covariates: {x: {effects: [{rates: X, log_hazard_ratio: inf}]}}", "finite"),
        ("covariates: {x: {levels: [p, q], effects: [{rates: X, level: p}]}}", "the first"),
    ],
)
def test_bad_keys_in_a_file_give_their_line(tmp_path, command, text, words):
    head = "format: ctbn/1\nvariables: {X: {states: [a, b], intensities: [[0, 1], [1, 0]]}}\n"
    (tmp_path / "bad.yaml").write_text(head + text)
    assert command("show", tmp_path / "bad.yaml").refused("line 3", words)
