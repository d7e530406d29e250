"""The three approximate marginalizations, against the paper and their formulas in NumPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import ctbn_jax as ctbn

START = [0.21, 0.21, 0.09, 0.49]  # Example 5.1, with Y the fast index
SETTINGS = {"linear": {}, "subsystem": {"t_star": 0.7}, "occupancy": {"duration": 0.7}}
Z, Y, W = (ctbn.Variable(name, range(size)) for name, size in (("Z", 2), ("Y", 2), ("W", 3)))
methods = pytest.mark.parametrize("method", SETTINGS)


@pytest.fixture
def example():
    return ctbn.amalgamate(ctbn.load("example-4.1"))


def switching(z_rates, y_rates):
    return ctbn.amalgamate(ctbn.CIM(Z, z_rates, Y), ctbn.CIM(Y, y_rates))


def random_problem(seed, zeros=0.0, decades=1.0):
    """Y and W given Z. They may jump at once, as an amalgamated CIM's variables never do."""
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-decades / 2, decades / 2, (2, 6, 6)) * (1 - np.eye(6))
    cim = ctbn.CIM([Y, W], rates * (rng.random(rates.shape) >= zeros), Z)
    return cim, rng.dirichlet(np.ones(6), 2)


def by_formula(matrix, start, method):
    """The rates of W, the fast index."""
    if method == "occupancy":
        block = np.block([[matrix, np.eye(6)], [np.zeros((6, 12))]])
        start = start @ scipy.linalg.expm(0.7 * block)[:6, 6:]
    if method == "subsystem":
        start = start @ scipy.linalg.expm(0.7 * matrix)
    rows = []
    for w in range(3):
        weights = start[w::3] / start[w::3].sum()
        if method == "subsystem":
            weights = weights @ np.linalg.inv(-matrix[w::3, w::3])
        rows.append((weights @ matrix[w::3]).reshape(2, 3).sum(0) / weights.sum())
    return np.array(rows) * (1 - np.eye(3))


@pytest.mark.parametrize(
    ("method", "rates"), [("linear", [4, 5.70689655]), ("subsystem", [3.71428571, 5.76931217])]
)
def test_examples_5_1_and_5_2(example, method, rates):
    reduced = ctbn.marginalize(example, "Y", START, method)
    assert [variable.name for variable in reduced.variables] == ["Z"]
    assert_allclose(reduced.matrix, np.array(rates)[:, None] * [[-1, 1], [1, -1]], atol=1e-8)


@methods
def test_each_parent_configuration_follows_the_formula(method):
    for seed in range(5):
        cim, start = random_problem(seed, zeros=0.05 * seed)
        reduced = ctbn.marginalize(cim, ["Y"], start, method, **SETTINGS[method])
        assert (reduced.variables, reduced.parents) == ((W,), (Z,))
        expected = [
            by_formula(m, p, method) for m, p in zip(np.array(cim.matrix), start, strict=True)
        ]
        assert_allclose(reduced.rates, expected, rtol=1e-11)


def test_a_state_of_probability_zero_takes_the_marginal_of_the_rest(example):
    rates = ctbn.marginalize(example, "Y", [0.25, 0.75, 0, 0]).rates
    assert_allclose(rates[1, 0], 0.25 * 15 + 0.75 * 4)


def test_a_trap_has_rate_zero_and_the_derivative_of_opening_it():
    def leaving(opening):
        # Y ends in its second state, where only `opening` lets Z leave its first.
        joint = switching([[[0, 3], [1, 0]], [[0, opening], [1, 0]]], [[0, 1], [0, 0]])
        return ctbn.marginalize(joint, "Y", [0.5, 0, 0.5, 0], "subsystem").rates[0, 1]

    assert leaving(0.0) == 0
    # The mean holding time is (1 + 1 / opening) / 4.
    assert_allclose(leaving(1e-14), 4e-14, rtol=1e-12)
    assert_allclose(jax.jit(jax.grad(leaving))(0.0), 4, rtol=1e-12)


def test_a_slow_exit_from_a_fast_subsystem_in_float32(float32):
    joint = switching([[[0, 1e-5], [1, 0]], [[0, 3e-5], [1, 0]]], [[0, 1e4], [1e4, 0]])
    rates = ctbn.marginalize(joint, "Y", [1, 0, 0, 0], "subsystem").rates
    assert rates.dtype == jnp.float32
    assert_allclose(rates[0, 1], 2e-5, rtol=1e-5)


@methods
def test_gradients_match_finite_differences_with_zero_and_stiff_rates(method):
    cim, start = random_problem(1, zeros=0.2, decades=6)
    rng = np.random.default_rng(0)
    score = rng.normal(size=(2, 3, 3))

    def value(rates, start, time):
        own = eqx.tree_at(lambda cim: cim.rates, cim, rates)
        settings = dict.fromkeys(SETTINGS[method], time)
        return jnp.sum(score * ctbn.marginalize(own, "Y", start, method, **settings).rates)

    point = (np.array(cim.rates), start, np.array(0.7))
    # Every number only grows, so a zero rate has its one-sided derivative.
    direction = [rng.random(x.shape) * np.maximum(x, 0.01) for x in point]
    along = lambda h: value(*(x + h * d for x, d in zip(point, direction, strict=True)))  # noqa: E731
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(along)))(1e-5 * np.arange(3))
    assert_allclose(slopes[0], np.dot([-1.5, 2, -0.5], values) / 1e-5, rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "settings", "message"),
    [
        (("y", START), {}, "did you mean 'Y'"),
        ((["Y", "Z"], START), {}, "must be kept"),
        (("Y", [0.5, 0.5]), {}, r"shape \[4\]"),
        (("Y", [0.5] * 4), {}, "sum to 2"),
        (("Y", START, "lineal"), {}, "did you mean 'linear'"),
        (("Y", START, "occupancy"), {}, "needs a duration"),
        (("Y", START), {"t_star": 1}, "belongs to the subsystem"),
        (("Y", START, "subsystem"), {"t_star": -1}, "not negative"),
    ],
)
def test_bad_input_is_refused(example, arguments, settings, message):
    with pytest.raises(ctbn.CTBNError, match=message):
        ctbn.marginalize(example, *arguments, **settings)
