"""Gradients of the long-run, passage and expectation queries against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import ctbn_jax as ctbn
from ctbn_jax._model.cim import off_diagonal

from ..oracle import random_network

engines = pytest.mark.parametrize("engine", ["dense", "matrix-free"])
SIZES = (2, 3)


def check_slopes(function, seeds):
    """One-sided and of fourth order, along a direction that also opens every zero rate."""
    both = jax.jit(jax.value_and_grad(function))
    for seed, zeros, decades in seeds:
        net, rng = random_network(seed, SIZES, zeros, decades), np.random.default_rng(seed)
        assert zeros == 0 or any((off_diagonal(r + 1) == 1).any() for r in net.rate_stacks)
        point, unravel = ravel_pytree((net, jnp.array(0.8)))
        way = np.where(point > 0, point * rng.normal(size=point.size), 0.1 * rng.random(point.size))
        values = np.array([both(unravel(point + 3e-4 * k * way))[0] for k in range(5)])
        found = ravel_pytree(both(unravel(point))[1])[0] @ way
        assert_allclose(found, values @ [-25, 48, -36, 16, -3] / 12 / 3e-4, rtol=2e-6)


@pytest.mark.slow
@engines
def test_long_run_and_passage(engine):
    method = ctbn.Exact(engine)

    def mixture(arguments):
        net, time = arguments
        wait = ctbn.passage(net, "V0=s1 & V1=s2", method=method)
        parts = [wait.cdf(time), wait.quantile(time), wait.mean()]
        return jnp.log(jnp.stack([*parts, ctbn.stationary(net, method=method).prob(V0="s1")])).sum()

    check_slopes(mixture, [(0, 0, 1), (1, 0.2, 1), (4, 0.2, 3)])


@pytest.mark.slow
@engines
def test_rewards_and_so_expected_statistics(engine):
    seen, rewards = ctbn.Evidence.parse("V1=s1@0.5"), {"V0=s1": 1.0, "V1=s0->*": 0.3}

    def reward(arguments):
        net, horizon = arguments
        return ctbn.expected_reward(net, rewards, horizon, seen, method=ctbn.Exact(engine))

    check_slopes(reward, [(0, 0, 1), (1, 0.2, 1), (4, 0.2, 3)])


@pytest.mark.slow
def test_second_derivatives_of_a_function_that_builds_its_process():
    def summary(failure):
        pair = ctbn.MarkovProcess([[0, 2 * failure, 0], [1, 0, failure], [0, 1, 0]], [1, 0, 0])
        return pair.passage(2).mean()

    failures = np.array([0.3, 1e-7])
    found = jax.jit(jax.vmap(jax.hessian(summary)))(failures)
    assert_allclose(found, 3 / failures**3 + 3 / failures**4, rtol=1e-12)


@pytest.mark.slow
def test_second_derivatives_of_a_quantile():
    def median(rate):
        return ctbn.PhaseType([1.0], [[-rate]]).quantile(0.5)

    assert_allclose(jax.jit(jax.hessian(median))(3.0), 2 * np.log(2) / 27, rtol=1e-10)


@pytest.mark.slow
def test_the_chance_of_ever_arriving_sees_a_closed_way():
    def chance(rate):
        rates = [[0, 1, 0, 0], [0, 0, 2, rate], [0, 0, 0, 0], [0, 0, 0, 0]]
        return ctbn.MarkovProcess(rates, [1, 0, 0, 0]).passage(3).probability()

    assert_allclose(jax.jit(jax.value_and_grad(chance))(0.0), [0, 1 / 2])
