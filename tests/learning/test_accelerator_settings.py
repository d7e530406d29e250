"""The likelihood with an accelerator's lanes and series, against independent answers."""

import jax
import mpmath
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from ctbn_jax._learning.likelihood.condense import condense
from ctbn_jax._learning.likelihood.packing import _assign
from experiments.gpu import kernels

from ..learning_data import complete_rows, one_variable, panel, rows, slow_likelihood
from ..oracle import random_network
from . import test_likelihood as general
from . import test_zero_rate_slopes as zeros

pytestmark = pytest.mark.usefixtures("accelerator")


def test_panels_agree_with_the_oracle():
    general.test_panels_agree_with_the_oracle("dense")


@pytest.mark.slow
@pytest.mark.parametrize(
    "test",
    [
        general.test_the_gradient_agrees_with_differences_of_the_oracle,
        general.test_stiff_rates_keep_their_exact_value_and_never_underflow,
        general.test_a_state_that_underflows_early_and_matters_late,
        zeros.test_the_likelihood_in_logs,
        zeros.test_a_zero_probability_in_logs_under_jit,
    ],
)
def test_gradients_rare_rows_and_zero_rates(test):
    test()


@pytest.mark.slow
def test_underflow_in_float32(float32):
    general.test_under_jit_in_float32_underflow_is_mended_and_failure_is_marked(float32)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(2, 3, 2), (2, 3, 2, 3)])
def test_a_matrix_for_each_lane(sizes):
    net = random_network(0, sizes)
    table = complete_rows(net, 0, 3, 7)
    table["V1"] = ["" if row % 5 == 2 else cell for row, cell in enumerate(table["V1"])]
    for hidden in ["V2", "V3"][: len(sizes) - 2]:
        del table[hidden]
    expected = slow_likelihood(net, table, complete=True)
    assert general.score(net, table, "complete") == pytest.approx(expected, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 7, 8, 16, 24])
def test_a_path_through_every_state_in_a_short_time(size):
    """It rests on the highest powers of the series."""
    net = one_variable(list(range(size)), np.eye(size, k=1))
    with mpmath.workdps(40):
        expected = mpmath.log(mpmath.gammainc(size - 1, 0, 0.05, regularized=True))
    assert general.score(net, rows(f"0@0 {size - 1}@0.05")) == pytest.approx(float(expected), 1e-13)


@pytest.mark.slow
def test_one_long_subject_among_short_ones():
    net = general.awkward(1)[0]
    table = panel(net, 0, [400, *[3] * 20], blank=0.5)
    assert general.score(net, table) == pytest.approx(slow_likelihood(net, table), 1e-10)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_cohort_in_one_step_and_its_gradient():
    both, net, data = kernels.cohort_gradient(kernels.network("stages 4"))
    assert data.steps.row.shape[1] == 1
    few, pieces = condense(data.steps)
    assert few.row.shape[-1] <= 2**15
    assert sum(piece.weight.sum() for piece in pieces) == np.sum(data.steps.row >= 0)
    gaps = data.origin.gaps
    later = np.flatnonzero(~gaps.first)
    before, after = gaps.states(0)[later - 1], gaps.states(0)[later]

    def expected(rates):
        generator = rates - np.diag(rates.sum(1))
        values, vectors = scipy.linalg.eig(generator)
        ends = np.linalg.solve(vectors, np.column_stack([np.eye(4)[:, :3], rates[:, 3]]))
        modes = vectors[before] * np.exp(np.outer(gaps.durations[later], values)) * ends.T[after]
        return np.log(modes.sum(1).real).sum()

    value, slopes = jax.jit(both)(net, data)
    rates = np.asarray(net.cims["X"].rates)
    assert_allclose(value, expected(rates), 1e-11)
    for cell in [(0, 1), (0, 2), (2, 1), (1, 3)]:
        step = np.zeros((4, 4))
        step[cell] = 1e-7
        slope = (expected(rates + step) - expected(rates - step)) / 2e-7
        assert_allclose(slopes.cims["X"].rates[cell], slope, 1e-6)


@pytest.mark.parametrize(("lanes", "shards"), [(1, 1), (7, 2), (100, 1), (10_000, 3)])
@pytest.mark.parametrize("stop", [1.0, 0.6, 0.05])
def test_each_lane_takes_the_longest_chains_left_while_they_fit(lanes, shards, stop):
    lengths = np.random.default_rng(0).geometric(stop, 500)
    starts = np.cumsum(lengths) - lengths
    slots = _assign(starts, int(lengths.sum()), lanes, shards)
    expected = [[]]
    for start, length in sorted(zip(starts, lengths, strict=True), key=lambda chain: -chain[1]):
        if len(expected[-1]) + length > slots.shape[1]:
            expected.append([])
        expected[-1] += range(start, start + length)
    found = slots.transpose(2, 0, 1).reshape(-1, slots.shape[1]).tolist()
    assert found[: len(expected)] == [own + [-1] * (slots.shape[1] - len(own)) for own in expected]
    assert np.sum(slots >= 0) == lengths.sum()
