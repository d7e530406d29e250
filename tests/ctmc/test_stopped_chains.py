"""The short cuts of a matrix-free solve, against the dense matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ctbn_jax._ctmc.classes import closed_classes, recurrent_states
from ctbn_jax._ctmc.engine import Engine
from ctbn_jax._ctmc.generator import Generator
from ctbn_jax._ctmc.long_run import absorption, occupancy

from .test_series import generator_of, random_jumps


def stopped_twice(jumps):
    first, second = np.zeros((2, 1, 1, 1, 3), bool), np.zeros((1, 3, 1, 2, 1), bool)
    first[1, ..., 2] = second[:, 1, :, 0] = True
    return jumps.stopped(jnp.asarray(first))[0].stopped(jnp.asarray(second))[0]


def test_classes_and_closures_with_and_without_other_closed_classes():
    @jax.jit
    def sets(jumps):
        stopped = stopped_twice(jumps)
        start, bare = jnp.arange(jumps.size) == 1, Generator(stopped.like(stopped.entries))
        found = [recurrent_states(stopped), *(Generator(stopped).closure(start, b) for b in (0, 1))]
        expected = [closed_classes(bare.jumps).recurrent, *(bare.closure(start, b) for b in (0, 1))]
        return found, expected, stopped.exit_rates() > 0

    jumps, rng, others = random_jumps(), np.random.default_rng(0), []
    for zeros in np.linspace(0, 0.9, 19):
        kept = rng.random(len(jumps.entries)) >= zeros
        found, expected, moving = sets(jumps.like(jumps.entries * kept))
        assert np.array_equal(found, expected)
        others.append((found[0] & moving).any())
    assert any(others) and not all(others)


@pytest.mark.parametrize("gradient", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_time_in_each_state_when_stopped_states_are_inside(gradient):
    jumps, solver = stopped_twice(random_jumps()), Engine("matrix-free").solver(1)
    killing, weights = np.random.default_rng(0).random((2, jumps.size)) + 0.1
    inverse = np.linalg.inv(np.diag(killing) - generator_of(jumps))

    def times(source):
        return occupancy(solver, Generator(jumps, jnp.asarray(killing)), source).value

    slope = jax.jit(jax.grad(lambda source: times(source) @ weights))
    # The last state is stopped, so it is also the one that regenerates.
    for source in (*np.eye(jumps.size)[[0, -1]], weights):
        if gradient:
            assert_allclose(slope(source), inverse @ weights, rtol=1e-11)
        else:
            assert_allclose(times(source), source @ inverse, rtol=1e-11, atol=1e-16)


@pytest.mark.slow
def test_second_derivatives_of_times_and_arrivals_are_those_of_the_dense_engine():
    jumps = random_jumps()
    weights = np.random.default_rng(0).random(jumps.size)
    direction = np.random.default_rng(1).random(len(jumps.entries)) * jumps.entries

    def derivatives(engine):
        def value(step):
            stopped = stopped_twice(jumps.like(jumps.entries + step * direction))
            found = absorption(Engine(engine).solver(1), stopped, jnp.eye(jumps.size)[0]).value
            return (found.times + found.entry) @ weights

        both = jax.vmap(lambda step: jax.jvp(jax.value_and_grad(value), (step,), (1.0,)))
        return jax.jit(both)(jnp.array([0.0, 0.5]))

    assert_allclose(derivatives("matrix-free"), derivatives("dense"), rtol=1e-9)
