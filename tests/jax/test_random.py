"""The draws that simulation and the samplers share."""

import jax
import numpy as np
import pytest
import scipy.stats

from ctbn_jax._jax import random
from ctbn_jax._simulate.joint_sampler import alias_table

KEY = jax.random.key(0)


def test_each_lane_draws_what_jax_random_would():
    keys = random.at_step(random.lane_keys(jax.random.key(8), np.arange(6).reshape(2, 3)), 9)
    own = jax.random.wrap_key_data(np.uint32([0, 8, 5, 9]), impl="threefry4x32")
    theirs = jax.random.uniform(own, (4, 7))
    np.testing.assert_array_equal(random.uniform(keys, (4, 7))[..., 1, 2], theirs + 2.0**-53)


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg", "philox2x32"])
def test_every_word_of_a_key_counts(kind):
    words = np.asarray(jax.random.key_data(jax.random.key(3, impl=kind)))
    near = [words, *(words + np.eye(len(words), dtype=np.uint32))]
    keys = (random.lane_keys(jax.random.wrap_key_data(own, impl=kind), 0) for own in near)
    assert len({float(random.uniform(key)) for key in keys}) == len(near)


@pytest.mark.parametrize(("options", "variates"), [(5, 1), (5, 5), (30, 1)])
def test_a_categorical_draw_follows_its_weights(options, variates):
    weights = np.arange(options) % 4 * 1.5
    draws = random.categorical(weights[:, None], random.uniform(KEY, (variates, 50_000)))
    counts = np.bincount(draws, minlength=options)
    assert not counts[weights == 0].any()
    expected = 50_000 * weights[weights > 0] / weights.sum()
    assert scipy.stats.chisquare(counts[weights > 0], expected).pvalue > 1e-4


def test_in_float32_a_jump_of_one_in_1e12_keeps_its_chance(float32, monkeypatch):
    weights = np.array([1, 1e-12, 0, 0.3, 3e-10, 2, 0, 1e-5])
    chances = weights / weights.sum()
    thresholds, aliases = jax.jit(alias_table)(np.float32(8 * chances)[:, None])
    thresholds = np.asarray(thresholds, float)[:, 0]
    table = thresholds + np.bincount(np.asarray(aliases)[:, 0], 1 - thresholds, 8)
    np.testing.assert_allclose(table / 8, chances, rtol=1e-6)
    # A mark, or a clock in the tree's race, that falls just inside and just outside that chance:
    words = np.uint32([[0, 0], [0.9e-12 * 2**64, 1.1e-12 * 2**64]])
    monkeypatch.setattr(jax.random, "bits", lambda *_: words)
    marks = np.asarray(random.uniform(KEY, (2,)))
    np.testing.assert_allclose(marks, [0.9e-12, 1.1e-12], rtol=1e-6)
    short, long = (random.exponential(np.stack([marks, np.float32([x, x])])) for x in (1, 0))
    np.testing.assert_allclose(long, -np.log([0.45e-12, 0.55e-12]), rtol=1e-6)
    np.testing.assert_allclose(short, [0.45e-12, 0.55e-12], rtol=1e-6)
    race = np.float32([[1 - np.exp(-1)] * 2, marks])
    assert random.categorical(np.float32([[1], [1e-12]]), race).tolist() == [1, 0]
