"""The matrix-free series gives the same answers however its terms are grouped and stored."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from ctbn_jax._ctmc.expm import uniformization
from ctbn_jax._ctmc.expm.uniformization import Uniformization
from ctbn_jax._ctmc.generator import Generator, Jumps

SIZES, FAMILIES = (2, 3, 2, 2, 3), ((4, 0), (0, 1), (1, 4, 2), (3,), (2, 4))
DURATIONS = np.array([0, 1e-9, 0.3, 6, 60])  # from no term to several substeps


def random_jumps():
    rng = np.random.default_rng(0)
    shapes = [[SIZES[axis] for axis in (*family, family[-1])] for family in FAMILIES]
    tables = tuple(rng.random(shape) * (1 - np.eye(shape[-1])) for shape in shapes)
    return Jumps(SIZES, FAMILIES, tables)


def generator_of(jumps):
    rates = np.asarray(jumps.dense())
    return rates - np.diag(rates.sum(1))


def moved(series, jumps, duration):
    result = series.propagate(Generator(jumps), jnp.eye(jumps.size)[0], duration)
    return result.vector * jnp.exp(result.log_scale), result.steps


def test_an_accelerator_takes_terms_in_blocks(accelerator):
    jumps, series = random_jumps(), Uniformization(1e-12, 10_000)
    run = jax.jit(lambda duration: moved(series, jumps, duration))
    for duration in DURATIONS:
        vector, steps = run(duration)
        expected = scipy.linalg.expm(generator_of(jumps) * duration)[0]
        assert_allclose(vector, expected, rtol=1e-10, atol=1e-18)
        assert steps % 8 == 0 and (steps > 0) == (duration > 0)


def check_gradient(series):
    jumps, rng = random_jumps(), np.random.default_rng(1)
    weights = rng.random(jumps.size)
    direction = jumps.like(rng.random(len(jumps.entries)) * (jumps.entries > 0))

    def slope(duration):
        def value(step):
            changed = jumps.like(jumps.entries + step * direction.entries)
            return moved(series, changed, duration)[0] @ weights

        return jax.grad(value)(0.0)

    matrix, change = generator_of(jumps), generator_of(direction)
    expected = [
        scipy.linalg.expm_frechet(matrix * t, change * t)[1][0] @ weights for t in DURATIONS
    ]
    assert_allclose(list(map(jax.jit(slope), DURATIONS)), expected, rtol=1e-9)
    batch = jax.jit(jax.vmap(slope))
    assert_allclose(batch(DURATIONS), expected, rtol=1e-9)
    assert_allclose(batch(DURATIONS[[0, 1, 2, 3, 3]])[:4], expected[:4], rtol=1e-9)


@pytest.mark.slow
def test_the_gradient_in_blocks(accelerator):
    check_gradient(Uniformization(1e-12, 10_000))


@pytest.mark.slow
def test_the_gradient_from_marks(monkeypatch):
    monkeypatch.setattr(uniformization, "_SMALL_VECTOR", 0)
    monkeypatch.setattr(uniformization, "_WINDOW", 7)  # so that the marks run out
    series, jumps = Uniformization(1e-12, 10_000, keeps_marks=True), random_jumps()
    assert uniformization._marks_pay(8 * jumps.size)
    check_gradient(series)

    matrix, slope = generator_of(jumps), jax.grad(lambda t: moved(series, jumps, t)[0][5])
    curvature = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,))[1])
    for duration in (0.3, 2.0):
        expected = (scipy.linalg.expm(matrix * duration) @ matrix @ matrix)[0, 5]
        assert_allclose(curvature(duration), expected, rtol=1e-8)
