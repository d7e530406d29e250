"""`Fit.interval`, against closed forms. After n jumps, a log rate has the variance 1 / n."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctbn_jax as ctbn

from ..learning_data import one_variable, rows

SIDES = 1.959964 * np.array([-1, 1])
THERE, BACK = 3 / 3.6, 3 / 3.0


def fitted(*subjects, observed="complete"):
    return ctbn.fit(one_variable(["a", "b"], [[0, 1], [1, 0]]), rows(*subjects), observed=observed)


def there(net):
    return np.asarray(net.cims["X"].rates)[0, 1]


def back(net):
    return np.asarray(net.cims["X"].rates)[1, 0]


def ratio(net):
    return there(net) / back(net)


@pytest.fixture(scope="module")
def fit():
    return fitted("a@0 b@1.2 a@2.2 b@3.4 a@4.4 b@5.6 a@6.6")


def test_no_scale_suits_a_ratio_a_rate_a_time_and_a_probability(fit):
    def figures(net):
        rate, odds = there(net), ratio(net)
        return [[odds, rate, 1 / rate], [odds / (1 + odds), np.exp(-2 * rate), -np.log(odds)]]

    rate, odds = THERE * np.exp(SIDES / 3**0.5), THERE / BACK * np.exp(SIDES * (2 / 3) ** 0.5)
    expected = [[odds, rate, 1 / rate], [odds / (1 + odds), np.exp(-2 * rate), -np.log(odds)]]
    found = fit.interval(figures)
    assert_allclose(np.stack(found[1:], -1), np.sort(expected), rtol=1e-6)
    assert_allclose(fit.interval(ratio), [0.833, 0.168, 4.129], atol=5e-4)
    assert_allclose(fit.interval(there)[1:], [fit.rates[0]["low"], fit.rates[0]["high"]])


def test_a_scale_makes_the_limits_symmetric_on_it(fit):
    assert_allclose(fit.interval(ratio, "log"), [0.833, 0.168, 4.129], rtol=2e-3)
    assert_allclose(fit.interval(back, "linear")[1:], BACK * (1 + SIDES / 3**0.5), atol=1e-3)
    with pytest.raises(ctbn.CTBNError, match="outside the logit scale"):
        fit.interval(lambda net: 2 * back(net), "logit")
    with pytest.raises(ctbn.CTBNError, match="did you mean 'logit'"):
        fit.interval(back, "logits")


@pytest.mark.parametrize("time", [1.0, 1.3])
def test_the_limits_hold_a_peak(fit, time):
    """The chance of exactly one event is at most 1 / e. At time 1, the estimate is on the peak."""
    means = time * BACK * np.exp(SIDES / 3**0.5)
    found = fit.interval(lambda net: time * back(net) * np.exp(-time * back(net)))
    assert_allclose(found[1:], [min(means * np.exp(-means)), 1 / np.e], rtol=1e-3)


def test_constants_are_certain(fit):
    values = [0, 1, 7, np.inf]
    for scale in (None, "log"):
        assert_allclose(fit.interval(lambda net: values, scale), [values] * 3)


@pytest.mark.parametrize("scale", [None, "log", "linear"])
@pytest.mark.parametrize("observed", ["complete", "panel"])
def test_what_depends_on_a_rate_estimated_at_zero_has_no_limits(observed, scale):
    subjects = ["b@0 a@1 a@2"] + ["b@0 b@1 a@2 a@3 a@4 a@5"] * (observed == "panel")
    with pytest.warns(ctbn.CTBNWarning, match="X=a->b"):
        fit = fitted(*subjects, observed=observed)
    with np.errstate(divide="ignore"):
        found = fit.interval(
            lambda net: [ratio(net), 1 / there(net), there(net) + back(net), back(net)], scale
        )
    assert found.estimate[0] == 0
    assert np.isnan([found.low, found.high]).tolist() == [[True, True, True, False]] * 2
