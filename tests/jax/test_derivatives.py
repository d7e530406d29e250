"""Forward mode and second derivatives, against closed forms and differences of SciPy's `expm`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.linalg import expm

import ctbn_jax as ctbn
from ctbn_jax._ctmc.expm.implicit import ImplicitPropagator
from ctbn_jax._ctmc.expm.uniformization import Uniformization
from ctbn_jax._ctmc.generator import Generator
from ctbn_jax._ctmc.linear import as_jumps
from ctbn_jax._jax.derivatives import with_derivatives
from ctbn_jax._jax.strictness import lenient

X = ctbn.Variable("X", ["a", "b", "c"])
POINT = np.array([1.0, 0.7, 0.0])
"""The rates from a to b, from b to c, and from a to c. State c absorbs."""


def rates_at(point, xp=jnp):
    return xp.array([[0, point[0], point[2]], [0, 0, point[1]], [0, 0, 0]])


def chain(point):
    return ctbn.Network([ctbn.CIM(X, rates_at(point))], {"X": "a"})


def moved(point, time):
    rates = rates_at(point, np)
    return expm(time * (rates - np.diag(rates.sum(1))))


def slopes(function):
    """By a complex step, which is exact to rounding."""
    return lambda point: np.array([function(point + 1e-30j * e).imag * 1e30 for e in np.eye(3)])


def curvature(function, step=1e-5):
    ends = [[slopes(function)(POINT + sign * step * e) for e in np.eye(3)] for sign in (1, -1)]
    return np.subtract(*ends) / (2 * step)


def twice_reversed(function):
    return jax.jacrev(jax.jacrev(function))


def looped_power(x, count):
    """JAX cannot reverse this loop."""
    return lax.fori_loop(0, count, lambda _, total: total * x, jnp.ones_like(x))


def power_back(_, inputs, saved, cotangents):
    (x, scale, count), weight = inputs, cotangents[0]
    return weight * scale * count * saved, weight * x * saved, None


power = with_derivatives(
    lambda _, x, scale, count: (scale * looped_power(x, count), count + 1),
    power_back,
    forward=lambda _, x, scale, count: (
        (scale * looped_power(x, count), count + 1),
        looped_power(x, count - 1),
    ),
    refresh=lambda _, inputs, saved: looped_power(inputs[0], inputs[2] - 1),
)


@pytest.mark.slow
@pytest.mark.parametrize("modes", ["f", "r", "fr", "rf", "rr", "rrr", "rfr"])
def test_rules_nest_in_any_order_through_vmap_scan_and_checkpoint(modes):
    def total(point, power):
        @jax.checkpoint
        def step(x, count):
            values, more = jax.vmap(power, (None, 0, None, None), (0, None))(
                None, x, point[2], count
            )
            return values, more  # the count has stayed out of the batch

        return lax.scan(step, point[:2], jnp.array([2, 3]))[0].prod()

    found, wanted = (lambda p: total(p, power)), (lambda p: (p[0] * p[1]) ** 6 * p[2] ** 8)
    for mode in modes:
        found, wanted = map(jax.jacfwd if mode == "f" else jax.jacrev, (found, wanted))
    point = jnp.array([1.1, 0.7, 0.9])
    assert_allclose(jax.jit(found)(point), jax.jit(wanted)(point), rtol=1e-12)


@pytest.mark.slow
def test_the_likelihood_in_each_mode():
    rows = {"id": [1, 1, 1, 2, 2], "time": [0, 1, 9, 0, 2], "X": ["a", "a|b", "c", "a", "b"]}
    data = ctbn.Dataset(chain(POINT), rows, observed="panel")

    def found(point):
        return ctbn.log_likelihood(chain(point), data)

    def wanted(point):
        return np.log(moved(point, 1)[0, :2] @ moved(point, 8)[:2, 2] * moved(point, 2)[0, 1])

    assert_allclose(jax.jacfwd(found)(POINT), slopes(wanted)(POINT), rtol=1e-10)
    assert_allclose(jax.hessian(found)(POINT), curvature(wanted), rtol=1e-7)


@pytest.mark.slow
def test_in_logs_a_second_derivative_along_a_zero_rate_is_nan():
    rows = {"id": [1, 1, 2, 2], "time": [0, 1000, 0, 1], "X": ["a", "a", "a", "c"]}
    data = ctbn.Dataset(chain(POINT), rows, observed="panel")

    def found(point):
        return ctbn.log_likelihood(chain(point), data)

    def wanted(point):
        return np.log(moved(point, 1)[0, 2]) - 1000 * (point[0] + point[2])

    assert_allclose(jax.jacfwd(found)(POINT), slopes(wanted)(POINT), rtol=1e-9)
    hessian = jax.hessian(found)(POINT)
    assert_allclose(hessian[:2, :2], curvature(wanted)[:2, :2], rtol=1e-6)
    assert np.isnan(hessian[:, 2]).all()


@pytest.mark.slow
def test_a_matrix_free_query_in_each_mode():
    def found(point):
        seen, method = ctbn.Evidence.parse("X=a,b@2"), ctbn.Exact("matrix-free")
        return ctbn.infer(chain(point), 2.0, seen, filtered=True, method=method).log_evidence

    def wanted(point):
        return np.log(moved(point, 2)[0, :2].sum())

    assert_allclose(jax.jacfwd(found)(POINT), slopes(wanted)(POINT), rtol=1e-9)
    assert_allclose(twice_reversed(found)(POINT), curvature(wanted), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("propagator", "time"), [(Uniformization(1e-12, 10**6), 300), (ImplicitPropagator(1, 1e-6), 3)]
)
def test_a_propagator_along_a_zero_rate(propagator, time):
    """The long time takes several substeps, each with a scale of its own."""

    def found(point):
        generator = Generator(as_jumps(rates_at(point)), killing=jnp.array([0, 0, 1.0]))
        result = propagator.propagate(generator, jnp.array([1.0, 0, 0]), time)
        return jnp.log(result.vector[1]) + result.log_scale

    def wanted(point):
        return np.log(moved(point, time)[0, 1])

    def both(point):
        (_, slope), (_, bend) = (
            jax.jvp(f, (point,), (np.ones(3),)) for f in (found, jax.grad(found))
        )
        return slope, bend

    slope, bend = lenient(jax.jit(both))(POINT)
    assert_allclose(slope, slopes(wanted)(POINT).sum(), rtol=1e-8)
    assert_allclose(bend, curvature(wanted).sum(1), rtol=1e-6)
