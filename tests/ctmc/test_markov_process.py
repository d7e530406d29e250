"""One Markov process: the paper's Examples 2.1 to 2.4, reducible chains and stiff ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose

import ctbn_jax as ctbn
from ctbn_jax._ctmc.elimination import occupancy_matrix

from .. import long_run_oracle as exact

PRESSURE = np.array([[-0.21, 0.2, 0.01], [0.05, -0.1, 0.05], [0.01, 0.2, -0.21]])
FORK = [[0, 1, 3], [0, 0, 0], [0, 0, 0]]


@pytest.fixture
def pressure():
    return ctbn.MarkovProcess(PRESSURE, "steady", states=["falling", "steady", "rising"])


@pytest.mark.slow
def test_example_2_1(pressure):
    assert_allclose(pressure.subsystem("falling").duration([1]).mean(), 1 / 0.21)
    assert_allclose(pressure.subsystem("falling").exit(), [0.2 / 0.21, 0.01 / 0.21])
    assert_allclose(pressure.stationary(), [1 / 6, 2 / 3, 1 / 6], rtol=1e-14)


def test_example_2_2(pressure):
    embedded = pressure.embedded_chain()
    assert_allclose(embedded, [[0, 20 / 21, 1 / 21], [1 / 2, 0, 1 / 2], [1 / 21, 20 / 21, 0]])
    assert_allclose(np.diag(pressure.holding_rates()) @ (embedded - np.eye(3)), PRESSURE)
    assert_allclose(ctbn.MarkovProcess(FORK).embedded_chain()[1], [0, 1, 0])


def test_example_2_3(pressure):
    subsystem = pressure.subsystem(["steady", "rising"])
    assert_allclose(subsystem.matrix, [[-0.1, 0.05], [0.2, -0.21]])
    assert subsystem.complement().states == (0,)
    from_falling = ctbn.MarkovProcess(PRESSURE, [1, 0, 0])
    assert_allclose(from_falling.subsystem([2, 1]).entrance(), [1 / 21, 20 / 21])


@pytest.mark.slow
def test_example_2_4(pressure):
    times = np.array([10.0, 1.0, 5.0])
    for wait in (
        pressure.subsystem([1, 2]).duration([0.5, 0.5]),
        ctbn.PhaseType([0.5, 0.5], PRESSURE[1:, 1:]),
        ctbn.MarkovProcess.of(ctbn.load("barometer")).passage("falling"),
    ):
        assert_allclose(wait.cdf(times), [0.3070818097, 0.0307169218, 0.1584072772], atol=1e-10)
        assert_allclose(wait.mean(), 25.454545, rtol=1e-7)
    weights, decays = np.array([1.04763494, -0.04763494]), np.array([0.04087288, 0.26912712])
    assert_allclose(wait.pdf(times), np.exp(-np.outer(times, decays)) @ (weights * decays), 1e-6)
    assert_allclose(wait.variance(), 2 * weights @ decays**-2 - 25.454545**2, rtol=1e-6)


def test_distributions_at_one_time_and_at_two(pressure):
    early, step = scipy.linalg.expm(2 * PRESSURE)[1], scipy.linalg.expm(3 * PRESSURE)
    assert_allclose(pressure.distribution(2.0), early)
    assert_allclose(pressure.joint(2.0, 5.0), early[:, None] * step)
    assert_allclose(pressure.joint(5.0, 2.0), (early[:, None] * step).T)


def test_a_reducible_chain_has_the_limit_of_its_start():
    assert_allclose(ctbn.MarkovProcess(FORK, [1, 0, 0]).stationary(), [0, 0.25, 0.75])
    assert_allclose(ctbn.MarkovProcess(FORK, [0.4, 0.6, 0]).stationary(), [0, 0.7, 0.3])
    still = ctbn.MarkovProcess(np.zeros((3, 3)), [0.2, 0.3, 0.5])
    assert_allclose(still.stationary(), [0.2, 0.3, 0.5])


@pytest.mark.slow
def test_a_wait_that_may_never_end():
    wait = ctbn.MarkovProcess(FORK, [0.8, 0.2, 0]).passage(1)
    assert (wait.mean(), wait.variance()) == (np.inf, np.inf)
    assert_allclose(wait.probability(), 0.4)
    assert_allclose(wait.quantile([0.2, 0.3, 0.41, 1]), [0, np.log(2) / 4, np.inf, np.inf])
    draws = wait.sample(jax.random.key(0), 4000)
    assert_allclose([np.mean(draws == 0), np.mean(np.isinf(draws))], [0.2, 0.6], atol=0.03)
    unreachable = ctbn.MarkovProcess(FORK, [0, 1, 0])
    assert (unreachable.passage(2).probability(), unreachable.passage(2).mean()) == (0, np.inf)
    with pytest.raises(ctbn.CTBNError, match="never reached"):
        unreachable.subsystem(2).entrance()


def test_the_smallest_leak_into_a_trap_makes_the_mean_infinite():
    leaky = ctbn.MarkovProcess([[0, 1, 1e-300], [0, 0, 0], [0, 0, 0]], [1, 0, 0])
    assert leaky.passage(1).mean() == np.inf


def test_both_tails_keep_their_digits():
    wait, erlang = ctbn.PhaseType([1, 0], [[-2, 2], [0, -2]]), scipy.stats.gamma(2, scale=0.5)
    times, levels = np.array([1e-12, 1.0, 200.0]), np.array([1e-30, 0.3, 0.5, 1 - 2.0**-50])
    assert_allclose(wait.cdf(times), erlang.cdf(times), rtol=1e-12)
    assert_allclose(wait.survival(times), erlang.sf(times), rtol=1e-11)
    assert_allclose(wait.quantile(levels), [*erlang.ppf(levels[:3]), erlang.isf(2.0**-50)], 1e-11)


@pytest.mark.parametrize("failure", [0.5, 1e-9])
def test_a_tiny_rate_beside_a_large_one(failure):
    pair = ctbn.MarkovProcess([[0, 2 * failure, 0], [1, 0, failure], [0, 1, 0]], [1, 0, 0])
    weights, wait = np.array([1, 2 * failure, 2 * failure**2]), pair.passage(2)
    assert_allclose(pair.stationary(), weights / weights.sum(), rtol=1e-14)
    assert_allclose(wait.mean(), (3 * failure + 1) / (2 * failure**2), rtol=1e-14)
    levels = np.array([0.1, 0.5, 0.9, 0.99])
    draws = np.asarray(wait.sample(jax.random.key(1), 4000))
    assert_allclose(
        (draws[:, None] <= np.asarray(wait.quantile(levels))).mean(0), levels, atol=0.03
    )


@pytest.mark.slow
def test_float32_is_accurate_or_says_that_it_cannot_be(float32):
    def pair(failure):
        return ctbn.MarkovProcess([[0, failure, 0], [1, 0, failure], [0, 1, 0]], [1, 0, 0])

    mean = pair(1e-6).passage(2).mean()
    assert mean.dtype == jnp.float32
    assert_allclose(mean, (1 + 2e-6) * 1e12, rtol=1e-5)
    with pytest.raises(ctbn.NumericalError, match="float32"):
        pair(1e-25).passage(2).mean()


@pytest.mark.slow
def test_elimination_in_blocks_keeps_every_entry():
    rng, size = np.random.default_rng(0), 70
    rates = 10 ** rng.uniform(-9, 3, (size, size)) * (rng.random((size, size)) < 0.08)
    rates += 1e-9 * np.roll(np.eye(size), 1, 1)
    start = np.eye(size)[66]
    expected = exact.resolvent_row(rates, start, 1e-18).astype(float)
    assert_allclose(jax.jit(occupancy_matrix)(rates, np.full(size, 1e-18))[66], expected, 1e-13)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda p: ctbn.MarkovProcess([[0, 1]]), "square"),
        (lambda p: ctbn.MarkovProcess([[0, -1], [1, 0]]), "negative"),
        (lambda p: ctbn.MarkovProcess(PRESSURE, [1, 1, 1]), "sum to 3"),
        (lambda p: ctbn.PhaseType([1], [[1]]), "more than 0"),
        (lambda p: ctbn.PhaseType([1.5], [[-1]]), "over 1"),
        (lambda p: p.passage("faling"), "did you mean 'falling'"),
        (lambda p: p.subsystem([0, 3]), "no state 3"),
        (lambda p: p.subsystem([True, False]), "name or position"),
        (lambda p: p.passage(0).cdf(-1), "not negative"),
        (lambda p: p.passage(0).quantile(1.5), "from 0 to 1"),
        (lambda p: p.passage(0).moment(0), "from 1 to 100"),
        (lambda p: p.distribution(1e30), "1e18"),
    ],
)
def test_bad_input_is_named(pressure, attempt, words):
    with pytest.raises(ctbn.CTBNError, match=words):
        attempt(pressure)
