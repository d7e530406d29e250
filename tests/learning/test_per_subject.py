"""The likelihood of each subject, with rates of its own, in batches, and with emissions."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import ctbn_jax as ctbn

from ..learning_data import ERRORS, complete_rows, illness, panel, rows, slow_likelihood
from ..oracle import random_network

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*no subject has a closing row")]
Q = np.array([[-0.5, 0.4, 0.1], [0.3, -0.8, 0.5], [0, 0, 0]])


def one_by_one(nets, frame, **meaning):
    parts = (part for _, part in frame.groupby("id"))
    return [
        float(ctbn.log_likelihood(net, ctbn.Dataset(net, part, **meaning)))
        for net, part in zip(nets, parts, strict=True)
    ]


@pytest.mark.parametrize("observed", ["panel", "complete"])
def test_multipliers_networks_and_batches(observed):
    net = random_network(0, (2, 3))
    table = panel(net, 0, [3, 1, 6, 2], 0.2) if observed == "panel" else complete_rows(net, 0, 4, 5)
    frame = pd.DataFrame(table)
    frame["x"], frame["w"] = np.random.default_rng(0).normal(size=len(frame)), frame["id"] + 1
    parameters = ctbn.Parameters(net, covariates={"x": "V0"})
    net = parameters.network(parameters.start + 0.1)
    meaning = {"observed": observed, "weight": "w", "initial": True}
    data, frailty = ctbn.Dataset(net, frame, per_subject=True, **meaning), np.array([0.5, 1, 2, 3])
    acts = np.array([label.startswith("V1=") for label in parameters.labels])
    values = parameters.start + 0.1 + np.log(frailty)[:, None] * acts
    expected = one_by_one(map(parameters.network, values), frame, **meaning)
    nets = jax.vmap(parameters.network)(values)
    np.testing.assert_allclose(ctbn.log_likelihood(nets, data), expected)
    np.testing.assert_allclose(
        ctbn.log_likelihood(net, data, multipliers={"V1": frailty}), expected
    )

    @jax.jit
    def batch(data, chosen):
        own = {"V1": jnp.asarray(frailty)[chosen]}
        return ctbn.log_likelihood(net, data.take(chosen), multipliers=own)

    np.testing.assert_allclose(batch(data, np.array([2, 0, 2])), np.take(expected, [2, 0, 2]))
    np.testing.assert_allclose(batch(data, np.array([1, 3, 0])), np.take(expected, [1, 3, 0]))
    assert np.isnan(batch(data, np.array([1, 4, 0]))[1])


def test_the_gradient_in_each_frailty():
    table = panel(net := illness(initial=[0.6, 0.4, 0], misclassification=ERRORS), 0, [4, 2, 5])
    data = ctbn.Dataset(net, table, observed="panel", per_subject=True)
    each = jax.jit(lambda frailty: ctbn.log_likelihood(net, data, multipliers=frailty))
    assert each(np.ones(3)).sum() == pytest.approx(slow_likelihood(net, table))
    frailty = np.array([0.3, 1.0, 4.0])
    slopes = (each(frailty + 1e-6) - each(frailty - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(lambda x: each(x).sum())(frailty), slopes, 1e-6)
    assert np.isnan(each(-frailty)).all()


def test_only_the_impossible_subject_is_lost():
    data = ctbn.Dataset(illness(), rows("a@0 b@1", "c@0 a@1"), observed="panel", per_subject=True)
    found = jax.jit(ctbn.log_likelihood)(illness(), data)
    assert found.tolist() == [pytest.approx(np.log(expm(Q)[0, 1])), -np.inf]


@pytest.mark.parametrize("sharpness", [1, 2000])
def test_a_users_own_emissions(sharpness):
    from scipy.special import logsumexp

    net, table = illness(initial=[0.6, 0.4, 0]), rows("@0 @1 b@2 @4", "a@0 @0.5")
    logs = np.random.default_rng(0).normal(size=(6, 3)) * sharpness
    logs[1], logs[3, 0] = 0, -np.inf
    data = ctbn.Dataset(net, table, observed="panel", measured="X")

    def by_hand(logs):
        total = 0
        with np.errstate(divide="ignore"):
            for row, (time, cell) in enumerate(zip(table["time"], table["X"], strict=True)):
                if time == 0:
                    alpha = np.log([1, 0, 0] if cell else [0.6, 0.4, 0])
                else:
                    step = np.log(expm(Q * (time - table["time"][row - 1])).clip(0))
                    alpha = logsumexp(alpha[:, None] + step, 0)
                alpha = alpha + logs[row] + np.log([cell in ("", state) for state in "abc"])
                total += logsumexp(alpha) if row in (3, 5) else 0
        return total

    def ours(logs):
        return ctbn.log_likelihood(net, data, emissions={"X": logs})

    value, gradient = jax.jit(jax.value_and_grad(ours))(logs)
    assert value == pytest.approx(by_hand(logs), rel=1e-10)
    for index in np.ndindex(6, 3):
        step = np.zeros((6, 3))
        step[index] = 1e-4
        slope = (by_hand(logs + step) - by_hand(logs - step)) / 2e-4
        assert gradient[index] == pytest.approx(slope, abs=1e-6)


def test_what_does_not_fit_the_dataset():
    net, table = illness(initial=[0.6, 0.4, 0]), rows("a@0 b@1", "@0 b@1")
    plain = ctbn.Dataset(net, table, observed="panel")
    apart = ctbn.Dataset(net, table, observed="panel", per_subject=True)
    measured = ctbn.Dataset(net, table, observed="panel", measured="X")
    unlike = jax.tree.map(lambda *own: jnp.stack(own), net, illness(initial=[0.5, 0.5, 0]))
    for call, message in (
        (lambda: ctbn.log_likelihood(net, plain, multipliers=[1, 1]), "per_subject=True"),
        (lambda: plain.take([0]), "per_subject=True"),
        (lambda: apart.take([2]), "from 0 to 1"),
        (lambda: ctbn.log_likelihood(net, apart, multipliers=[1, 1, 1]), "one for each subject"),
        (lambda: ctbn.log_likelihood(net, apart, multipliers={"X": [1, -1]}), "not negative"),
        (lambda: ctbn.log_likelihood(unlike, apart), "must share their initial"),
        (lambda: ctbn.log_likelihood(unlike, apart.take([0])), "2 networks for 1 subjects"),
        (lambda: ctbn.log_likelihood(net, measured), "`measured` variables: 'X'"),
        (
            lambda: ctbn.log_likelihood(net, measured, emissions={"X": np.full((4, 3), np.nan)}),
            "row 0",
        ),
    ):
        with pytest.raises(ctbn.CTBNError, match=message):
            call()


def test_the_idle_steps_of_a_batch_have_no_first_row():
    cases = [{"given": {"H": h}, "matrix": [[0, 1 + h], [2, 0]]} for h in (0, 1)]
    hidden = {"states": [0, 1], "intensities": [[0, 1], [1, 0]]}
    seen = {"states": [0, 1], "initial": "1", "parents": ["H"], "intensities": cases}
    net = ctbn.from_dict({"variables": {"H": hidden, "Y": seen}})
    table = {"id": [1, 1, 2, 2, 2], "time": [0, 1, 0, 1, 2], "Y": [1, 1, 1, 0, 0]}
    data = ctbn.Dataset(net, table, observed="complete", per_subject=True)
    killed = np.array([[-2, 1], [1, -3]])
    expected = [-2, -2 + np.log(2 * expm(killed).mean(0).sum())]
    np.testing.assert_allclose(ctbn.log_likelihood(net, data.take([0, 1])), expected)
