"""Waits under a schedule, against the joint matrix and closed forms."""

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from numpy.testing import assert_allclose

import ctbn_jax as ctbn

from ..learning_data import one_variable
from ..oracle import Dense, random_network

NETWORKS = [random_network(seed, (2, 3, 2), zeros=0.2 * (seed < 2)) for seed in range(3)]
CHANGES = np.array([0.7, 1.5])


def survival(time, after):
    """Until V1=s2. At the first change, V0 is put in s1."""
    parts = [Dense(net) for net in NETWORKS]
    states, vector, edges = parts[0].states, parts[0].initial, [0, *CHANGES, np.inf]
    waiting = states[:, 1] != 2
    for phase, part in enumerate(parts):
        start, end = edges[phase], min(edges[phase + 1], after + time)
        if start > after + time:
            break
        if phase == 1:
            vector = np.concatenate([np.zeros(6), vector[:6] + vector[6:]])
        middle = np.clip(after, start, end)
        vector = vector @ scipy.linalg.expm(part.generator * (middle - start))
        if edges[phase + 1] > after:
            inner = part.generator * np.outer(waiting, waiting)
            vector = (vector * waiting) @ scipy.linalg.expm(inner * (end - middle))
    return vector.sum()


def schedule():
    return ctbn.Schedule(NETWORKS, CHANGES, forcing={"V0": ["s1", None]})


@pytest.mark.slow
@pytest.mark.parametrize(("after", "transform"), [(0.0, lambda f: f), (1.0, jax.jit)])
def test_against_the_joint_matrix(after, transform):
    times = np.array([0.0, 0.3, 0.7, 1.2, 3.0])

    def ask(model):
        wait = ctbn.passage(model, "V1=s2", after=after)
        return wait.survival(times), wait.mean(), wait.moment(2)

    curve, *moments = transform(ask)(schedule())
    assert_allclose(curve, [survival(time, after) for time in times], rtol=1e-9)
    breaks = CHANGES[after < CHANGES] - after
    for order, moment in enumerate(moments, 1):
        area = scipy.integrate.quad(
            lambda t, k=order: k * t ** (k - 1) * survival(t, after), 0, 80, points=breaks
        )
        assert_allclose(moment, area[0], rtol=1e-7)


def switch(rate):
    return one_variable(["a", "b"], [[0, rate], [0, 0]], initial="a")


@pytest.mark.slow
def test_a_pause_and_a_forced_end():
    paused = ctbn.passage(ctbn.Schedule([switch(0.0), switch(2.0)], [3.0]), "X=b")
    assert_allclose([paused.mean(), paused.variance()], [3.5, 0.25], rtol=1e-10)
    assert_allclose(paused.quantile([0.0, 0.5]), [0, 3 + np.log(2) / 2], rtol=1e-9)
    assert_allclose(paused.pdf([1.0, 4.0]), [0, 2 * np.exp(-2)], rtol=1e-10)
    assert_allclose(paused.sample(jax.random.key(0), 400).mean(), 3.5, atol=0.1)
    stopped = ctbn.passage(ctbn.Schedule([switch(1.0), switch(0.0)], [2.0]), "X=b")
    assert_allclose([stopped.probability(), stopped.moment(2)], [-np.expm1(-2), np.inf])
    forced = ctbn.passage(ctbn.Schedule([switch(1.0)] * 2, [2.0], {"X": ["b"]}), "X=b")
    assert_allclose([forced.cdf(2.0), forced.quantile(0.99), forced.mean()], [1, 2, -np.expm1(-2)])


@pytest.mark.slow
def test_the_derivative_in_the_time_of_a_change():
    def mean(change):
        return ctbn.passage(ctbn.Schedule([switch(1.0), switch(4.0)], change[None]), "X=b").mean()

    assert_allclose(jax.grad(mean)(np.float64(0.5)), 0.75 * np.exp(-0.5), rtol=1e-9)
