"""Tables over a joint state space, kept on one axis, against NumPy with an axis for each."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ctbn_jax._ctmc.generator import Jumps
from ctbn_jax._ctmc.linear import inflow
from ctbn_jax._jax import factors
from ctbn_jax._jax.factors import Factor
from ctbn_jax._jax.tables import over_joint, reorder, sum_to

SIZES = (2, 3, 1, 7, 2, 2, 3, 2, 4, 2, 2)
EVERY = list(range(len(SIZES)))
FAMILIES = [(), (0,), (10,), (3, 1), (9, 6, 8), (8, 0, 4), (2, 10, 3), (5, 3, 9, 1, 7, 0, 10)]
RNG = np.random.default_rng(0)
TABLES = [RNG.random([SIZES[axis] for axis in family]) for family in FAMILIES]
JOINTS = RNG.random((len(FAMILIES), math.prod(SIZES)))


@pytest.fixture(params=["gathered", "table by table"])
def layout(request, monkeypatch):
    if request.param != "gathered":
        monkeypatch.setattr(factors, "_MOST_GATHERED", 0)


def everywhere(family, table):
    return np.einsum(table, family, np.ones(SIZES), EVERY, EVERY).ravel()


def summed(family, joint):
    return np.einsum(joint.reshape(SIZES), EVERY, family)


@pytest.mark.slow
@pytest.mark.parametrize("array", [np.asarray, jnp.asarray], ids=["numpy", "jax"])
def test_one_table(array):
    for family, table in zip(FAMILIES, TABLES, strict=True):
        assert_array_equal(over_joint(array(table), family, SIZES), everywhere(family, table))
        assert_allclose(sum_to(array(JOINTS), family, SIZES), [summed(family, x) for x in JOINTS])
    order = np.random.default_rng(1).permutation(EVERY).tolist()
    moved = JOINTS[0].reshape(SIZES).transpose(order).ravel()
    assert_array_equal(reorder(array(JOINTS[0]), SIZES, order), moved)


def test_sums_and_products_of_many(layout):
    listed, each = [*map(Factor, FAMILIES, TABLES)], [*map(everywhere, FAMILIES, TABLES)]
    assert_allclose(jax.jit(lambda: factors.joint_sum(listed, SIZES))(), np.sum(each, 0))
    assert_allclose(jax.jit(lambda: factors.joint_product(listed, SIZES))(), np.prod(each, 0))


@pytest.mark.parametrize("count", [len(FAMILIES) - 1, len(FAMILIES)], ids=["narrow", "wide"])
def test_marginals_of_many(layout, count):
    families, joints = FAMILIES[:count], JOINTS[:count]
    shared = jax.jit(lambda x: factors.marginals(x, families, SIZES))(joints[0])
    own = jax.jit(lambda x: factors.each_marginal(list(x), families, SIZES))(joints)
    for family, joint, first, second in zip(families, joints, shared, own, strict=True):
        assert_allclose(first, summed(family, joints[0]))
        assert_allclose(second, summed(family, joint))


def test_each_way_to_multiply_by_the_rates(layout):
    families, rng, vector = tuple(FAMILIES[1:]), np.random.default_rng(2), JOINTS[0]
    rates, arriving, leaving = [], 0, 0
    for family in families:
        own = SIZES[family[-1]]
        rates.append(rng.random([*(SIZES[axis] for axis in family), own]) * (1 - np.eye(own)))
        entered = [len(SIZES) if axis == family[-1] else axis for axis in EVERY]
        terms = (vector.reshape(SIZES), EVERY, rates[-1], [*family, len(SIZES)], entered)
        arriving += np.einsum(*terms).ravel()
        leaving += everywhere(family, rates[-1].sum(-1))
    jumps = Jumps(SIZES, families, tuple(rates))
    assert_allclose(jax.jit(Jumps.exit_rates)(jumps), leaving)
    assert_allclose(jax.jit(lambda jumps: jumps.matvec()(vector))(jumps), arriving)
    assert_allclose(jax.jit(inflow)(jumps, vector), arriving)
