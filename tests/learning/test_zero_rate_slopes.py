"""A derivative in a zero rate is right or NaN, and the others keep their values."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctbn_jax as ctbn

from .. import long_run_oracle as exact
from ..oracle import Dense, random_network

X = ctbn.Variable("X", ["s0", "s1", "s2"])
LINE = np.diag([1.0, 1.0], 1)
FORK = np.array([[0, 1, 3], [0, 0, 0], [0, 0, 0]], float)
NAN = np.nan


def chain(rates):
    return ctbn.Network([ctbn.CIM(X, rates)], {"X": "s0"})


@pytest.mark.slow
def test_the_likelihood_in_logs():
    rows = {"id": [1, 1, 2, 2], "time": [0, 1000, 0, 1], "X": ["s0", "s0", "s0", "s2"]}
    data = ctbn.Dataset(chain(LINE), rows, observed="panel")

    def precise(source, target, step):
        matrix = mpmath.matrix((LINE - np.diag(LINE.sum(1))).tolist())
        matrix[source, target] += step
        matrix[source, source] -= step
        return mpmath.log(mpmath.expm(1000 * matrix)[0, 0] * mpmath.expm(matrix)[0, 2])

    right = np.zeros((3, 3))
    with mpmath.workdps(60):
        for cell in [(0, 1), (0, 2), (1, 0), (1, 2), (2, 1)]:
            right[cell] = (precise(*cell, mpmath.mpf(1e-25)) - precise(*cell, 0)) * 1e25
    assert_allclose([right[1, 0], right[0, 2]], [499_999.768, -997.912], atol=1e-3)
    right[2, 0] = NAN  # about exp(1000)
    assert_allclose(jax.grad(ctbn.log_likelihood)(chain(LINE), data).cims["X"].rates, right, 1e-9)

    def hurried(factor):
        return ctbn.log_likelihood(ctbn.what_if(chain(LINE), scale={"X": factor}), data)

    assert_allclose(jax.grad(hurried)(1.0), right[0, 1] + right[1, 2], rtol=1e-9)


@pytest.mark.slow
def test_a_zero_probability_in_logs_under_jit():
    """The likelihood is conditional on the first row, which leaves s0 or s1 for one subject."""
    net = ctbn.from_dict(
        {"variables": {"X": {"states": list(X.states), "intensities": LINE.tolist()}}}
    ).replace(initial={"X": [0.5, 0.0, 0.5]})
    rows = {"id": [1, 1, 2, 2], "time": [0, 1000, 0, 1], "X": ["s0", "s0", "s0|s1", "s2"]}
    data = ctbn.Dataset(net, rows, observed="panel")
    slopes = jax.jit(jax.grad(ctbn.log_likelihood))(net, data)
    from_s0, from_s1 = 1 - 2 / np.e, 1 - 1 / np.e
    assert_allclose(slopes.initial["X"].probabilities[1], 2 * (from_s1 / from_s0 - 1), rtol=1e-9)


@pytest.mark.slow
def test_the_long_run_in_both_modes():
    def chance(rates):
        return ctbn.MarkovProcess(rates, [1, 0, 0]).stationary()[1]

    right = [[0, 3 / 16, -1 / 16], [NAN, 0, NAN], [NAN, NAN, 0]]
    assert_allclose(jax.grad(chance)(FORK), right)
    assert_allclose(jax.jacfwd(chance)(FORK), right)
    # With one closed class, a way out of it only leads back.
    slopes = jax.jit(jax.vmap(jax.grad(chance)))(jnp.stack([FORK, LINE]))
    assert_allclose(slopes, [right, [[0, 0, 0], [0, 0, 0], [1, 1, 0]]], atol=1e-15)


@pytest.mark.slow
def test_a_factor_does_not_take_the_nan_of_a_rate_that_it_leaves_at_zero():
    def chance(factor):
        net = ctbn.what_if(chain(FORK), scale={"X=*->s1": factor})
        return ctbn.stationary(net).prob(X="s1")

    assert_allclose(jax.grad(chance)(1.0), 3 / 16)
    found = ctbn.sensitivity(chain(FORK), lambda net: ctbn.stationary(net).prob(X="s1"))
    assert [rate.derivative is None for rate in found.rates] == [False] * 2 + [True] * 4
    spread = ctbn.uncertainty(chain(FORK), ctbn.Target.long_run("X=s1"), 0.1)
    assert_allclose(spread.stderr, 0.1 * np.hypot(3 / 16, 3 / 16))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["long run", "chance", "mean"])
def test_networks_against_a_hundred_digits(kind):
    event, tally = "V0=s1 & V1=s2", {"jump": 0, "opened": 0, "false alarm": 0}
    ask = {
        "long run": lambda net: ctbn.stationary(net).prob(V0="s1", V1="s2"),
        "chance": lambda net: ctbn.passage(net, event).probability(),
        "mean": lambda net: ctbn.passage(net, event).mean(),
    }[kind]
    both = jax.jit(jax.value_and_grad(ask))
    for seed in range(10):
        net = random_network(seed, (2, 3), zeros=0.6, decades=1)
        first = ctbn.Initial(net.variables["V0"], np.eye(2)[[0, 0, 0]], net.variables["V1"])
        net = jax.device_get(net.replace(initial={"V1": "s0", "V0": first}))
        (value, slopes), dense = jax.device_get(both(net)), Dense(net)
        holds = dense.weights("V0", "s1") * dense.weights("V1", "s2")
        waiting = 1 if kind == "long run" else (1 - holds)[:, None]
        weights = (1 - holds) * 1e40 if kind == "mean" else holds
        for name, cim in net.cims.items() if np.isfinite(value) else ():
            for cell in map(
                tuple, np.argwhere(np.ones(cim.rates.shape) > np.eye(cim.rates.shape[-1]))
            ):
                parts = {n: np.zeros(c.rates.shape) for n, c in net.cims.items()}
                parts[name][cell] = 1
                unit = (ctbn.CIM(c.variables, parts[n], c.parents) for n, c in net.cims.items())
                way = Dense(net.replace(*unit)).generator * waiting
                right = exact.slope(dense.generator * waiting, way, dense.initial, weights)
                found, zero = slopes.cims[name].rates[cell], cim.rates[cell] == 0
                if abs(right) > 1e12:
                    tally["jump"] += 1
                    assert np.isnan(found)
                elif zero and np.isnan(found):
                    tally["false alarm"] += 1
                else:
                    tally["opened"] += zero and abs(right) > 1e-6
                    assert_allclose(found, right, rtol=1e-8, atol=1e-10 * (1 + value))
    assert tally["opened"] > 0 and tally["false alarm"] < tally["jump"], tally


def test_a_spread_may_cover_a_zero_rate_that_has_no_derivative():
    """The chance is 1 / (1 + 3), so its slope in the log of either rate is ±3 / 16."""
    found = ctbn.uncertainty(chain(FORK), ctbn.Target.long_run("X=s1"), {"X=*->s1": 0.1})
    assert found.stderr == pytest.approx(0.1 * 3 / 16)
