"""Ordinary calls run under `jax_debug_nans` and `jax_numpy_rank_promotion="raise"`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctbn_jax as ctbn

X, Y = ctbn.Variable("X", ["a", "b", "c"]), ctbn.Variable("Y", ["off", "on"])
ROWS = {"id": [1, 1], "time": [0, 1], "X": ["a", "b"]}
KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def strict():
    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"):
        yield


def line(rate=1.0):
    """X ends in c, and Y's rates are all zero."""
    steps = ctbn.CIM(X, jnp.array([[0, rate, 0], [0, 0, 2], [0, 0, 0]]))
    return ctbn.Network([steps, ctbn.CIM(Y, np.zeros((2, 2)))], {"X": "a", "Y": "off"})


def in_b(rate):
    return rate * (jnp.exp(-rate) - jnp.exp(-2.0)) / (2 - rate)


def panel(rate):
    return ctbn.log_likelihood(line(rate), ctbn.Dataset(line(), ROWS, observed="panel"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("found", "wanted"),
    [
        (lambda rate: ctbn.infer(line(rate), [1.0, 2.0]).prob(X="b")[0], in_b),
        (panel, lambda rate: jnp.log(in_b(rate))),
        (lambda rate: ctbn.passage(line(rate), "X=c").mean(), lambda rate: 1 / rate + 0.5),
    ],
    ids=["infer", "log_likelihood", "passage"],
)
def test_values_and_gradients_with_zero_rates(found, wanted):
    assert_allclose(jax.value_and_grad(found)(1.0), jax.value_and_grad(wanted)(1.0), rtol=1e-9)


@pytest.mark.slow
def test_results_that_say_unknown():
    statistics = ctbn.expected_statistics(line(), 1.0, variables="X")
    assert np.isnan(np.asarray(statistics.time["Y"])).all()
    assert_allclose(statistics.time["X"][0], 1 - np.exp(-1))
    paths = ctbn.simulate(line(), KEY, horizon=1.0, paths=4)
    gradient = ctbn.likelihood_ratio_gradient(line(), paths, np.arange(4.0)).gradient
    assert np.isnan(np.asarray(gradient.cims["X"].rates)[0, 2])


@pytest.mark.slow
def test_a_failure_is_still_the_library_s_own_error():
    with pytest.raises(ctbn.ImpossibleEvidenceError, match="Y=on"):
        ctbn.infer(line(), 1.0, ctbn.Evidence.parse("Y=on@1"))


def test_the_flags_hold_again_after_a_call_that_fails():
    with pytest.raises(ctbn.CTBNError):
        ctbn.infer(line(), -1.0)
    assert jax.config.jax_debug_nans and jax.config.jax_numpy_rank_promotion == "raise"
