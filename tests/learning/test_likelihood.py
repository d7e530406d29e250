import jax
import numpy as np
import pytest

import ctbn_jax as ctbn

from ..learning_data import (
    complete_rows,
    illness,
    one_variable,
    panel,
    rows,
    slow_likelihood,
    write_csv,
)
from ..oracle import exports_for_cuda, random_network

CHAIN = [[0, 1, 0], [0, 0, 1], [0, 0, 0]]


def score(net, table, observed="panel", engine="auto", **options):
    data = ctbn.Dataset(net, table, observed=observed, **options)
    return float(ctbn.log_likelihood(net, data, method=ctbn.Exact(engine)))


def awkward(seed, zeros=0.2):
    """A hidden variable, a misread one, blanks, sets, and subjects of every length."""
    net = random_network(seed, (2, 3, 2), zeros=zeros, decades=2)
    net = net.replace(misclassification={"V0": [[0.9, 0.1], [0.2, 0.8]]})
    table = panel(net, seed, [1, 2, 8, 3, 5], blank=0.2)
    table["V1"] = [
        c and c + "|s1" if i % 4 == 1 and c != "s1" else c for i, c in enumerate(table["V1"])
    ]
    del table["V2"]
    return net, table


@pytest.mark.parametrize("engine", ["dense", "matrix-free"])
def test_panels_agree_with_the_oracle(engine):
    for seed in range(4):
        net, table = awkward(seed)
        assert score(net, table, engine=engine) == pytest.approx(slow_likelihood(net, table), 1e-10)


@pytest.mark.parametrize("missing", ["nothing", "column", "cells"])
def test_complete_rows_agree_with_the_oracle(missing):
    for seed in range(3):
        net = random_network(seed, (2, 3, 2))
        table = complete_rows(net, seed, 3, 7)
        if missing == "column":
            del table["V1"]
        if missing == "cells":
            table["V1"] = ["" if row % 5 == 2 else cell for row, cell in enumerate(table["V1"])]
        expected = slow_likelihood(net, table, complete=True)
        assert score(net, table, "complete") == pytest.approx(expected, 1e-10)


def test_the_gradient_agrees_with_differences_of_the_oracle():
    net, table = awkward(0)
    parameters = ctbn.Parameters(net, initial=True)
    data = ctbn.Dataset(net, table, observed="panel")
    gradient = jax.grad(lambda x: ctbn.log_likelihood(parameters.network(x), data))(
        parameters.start
    )
    for step in 1e-5 * np.random.default_rng(0).normal(size=(3, len(gradient))):
        ends = [
            slow_likelihood(parameters.network(parameters.start + s), table) for s in (step, -step)
        ]
        assert gradient @ step == pytest.approx((ends[0] - ends[1]) / 2, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["dense", "matrix-free"])
def test_the_likelihood_and_its_gradient_export_for_cuda(engine):
    net = illness()
    data = ctbn.Dataset(net, rows("a@0 b@1 c@2"), observed="panel", exact_entry="X=c")
    gradient = jax.grad(lambda *both: ctbn.log_likelihood(*both, method=ctbn.Exact(engine)))
    assert exports_for_cuda(gradient, net, data)


def test_a_chain_as_a_panel_and_as_a_complete_path(tmp_path, command):
    ctbn.save(one_variable([1, 2, 3], CHAIN), model := tmp_path / "chain.yaml")
    data = write_csv(tmp_path / "rows.csv", {"id": ["ann"] * 2, "time": [0, 1], "X": [1, 3]})
    found = command("score", model, data, "--observed", "panel", "--json").json["log_likelihood"]
    assert found == pytest.approx(np.log(1 - 2 / np.e), 1e-14)
    for name in ("score", "fit", "predict"):
        outcome = command(name, model, data, "--observed", "complete")
        assert outcome.refused("subject ann", "line 3", "X=1->3")


def test_two_states_at_one_time_name_both_lines(tmp_path, command):
    ctbn.save(illness(), model := tmp_path / "model.yaml")
    data = write_csv(tmp_path / "rows.csv", rows("a@0 b@1 b@0"))
    assert command("fit", model, data, "--observed", "panel").refused("2", "4", "time 0")


@pytest.mark.parametrize("engine", ["dense", "matrix-free"])
def test_an_impossible_panel_row_is_named(engine):
    with pytest.raises(ctbn.ImpossibleEvidenceError, match=r"row 3 \(subject 2\).*X=c->a"):
        score(illness(), rows("a@0 c@1", "c@0 a@1"), engine=engine)


def test_a_first_row_needs_the_initial_distribution_only_if_it_hides_something():
    assert score(illness(initial="a"), rows("b@0 b@1")) == score(illness(), rows("b@0 b@1"))
    with pytest.raises(ctbn.ImpossibleEvidenceError, match=r"row 0 .* initial .* X=b\|c"):
        score(illness(initial="a"), rows("b|c@0 b@1"))


def test_stiff_rates_keep_their_exact_value_and_never_underflow():
    for rate in (1e-9, 1e3, 1e12):
        net = one_variable(["a", "b", "c"], [[0, rate, 0], [0, 0, 1], [0, 0, 0]])
        assert score(net, rows("a@0 a@2")) == pytest.approx(-2 * rate, rel=1e-12, abs=1e-15)
        through = rate / (rate - 1) * (np.exp(-2) - np.exp(-2 * rate))
        assert score(net, rows("a@0 b@2")) == pytest.approx(np.log(through), 1e-12)
    with pytest.raises(ctbn.NumericalError, match="underflow"):
        score(illness(1e4), rows("a@0 a@2"), engine="matrix-free")


def test_a_state_that_underflows_early_and_matters_late():
    net = one_variable(["a", "b", "c"], [[0, 300, 0], [0, 0, 0], [0, 0, 0]])
    assert score(net, rows("a@0 a|b@1 a|b@2 a|b@3 a@4")) == pytest.approx(-1200, 1e-12)


@pytest.mark.slow
def test_under_jit_in_float32_underflow_is_mended_and_failure_is_marked(float32):
    net = one_variable(["a", "b"], [[0, 500], [0, 0]])
    both = jax.jit(jax.value_and_grad(ctbn.log_likelihood))
    value, gradient = both(net, data := ctbn.Dataset(net, rows("a@0 a@1"), observed="panel"))
    assert value.dtype == np.float32
    assert (value, gradient.cims["X"].rates[0, 1]) == pytest.approx((-500, -1), 1e-4)
    value, gradient = both(net, ctbn.Dataset(net, rows("b@0 a@1"), observed="panel"))
    assert value == -np.inf and np.isnan(gradient.cims["X"].rates[0, 1])
    assert np.isnan(both(jax.tree.map(lambda x: -x, net), data)[0])


def test_one_long_subject_does_not_pad_the_others():
    lengths = [3000] + [3] * 3000
    table = {
        "id": np.repeat(np.arange(len(lengths)), lengths),
        "time": np.concatenate([np.arange(length) for length in lengths]),
        "X": ["a|b"] * sum(lengths),
    }
    slots = ctbn.Dataset(illness(), table, observed="panel").steps.row
    assert np.sum(slots >= 0) == sum(lengths) - len(lengths) > slots.size / 2


def test_a_network_too_large_is_refused_with_its_size():
    net = random_network(0, (4,) * 30)
    with pytest.raises(ctbn.TooLargeError, match=r"1\.2e18 joint states.*Gibbs"):
        score(net, {"id": [1, 1], "time": [0, 1], "V0": ["s0", "s1"]})
