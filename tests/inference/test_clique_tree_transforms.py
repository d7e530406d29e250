"""The clique tree under grad, jit and vmap, in float32, and exported for a GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctbn_jax as ctbn

from ..oracle import exports_for_cuda, random_network

SEEN = ["V0=s1@0.43", "V4=s0:0.2,s1:0.9@1.21", "V1=s0,s2@0.7..1.6", "V2=s0->s1@0.93"]
STEP = 1e-6


def cyclic(seed=0):
    """Two cliques, between which messages pass both ways."""
    return random_network(seed, (2, 3, 2, 2, 2, 2), zeros=0.1, decades=4)


def score(net, evidence, times, method):
    answer = ctbn.infer(net, times, evidence, method=method)
    return answer.log_evidence + answer.prob(V0="s0", V3="s1").sum() + answer.prob(V5="s0").sum()


@pytest.mark.slow
def test_gradients_match_finite_differences_with_zero_and_stiff_rates():
    net, method = cyclic(), ctbn.CliqueTree(every=0.5, horizon=3)
    assert len(method.cliques(net)) > 1
    assert any((stack == 0).sum() > stack[..., 0].size for stack in net.rate_stacks)
    # The first query is at the start, and the second on the grid.
    point = (net, ctbn.Evidence.parse(SEEN).bind(net), jnp.array([0, 0.5, 1.1, 2.7]))
    leaves, shape = jax.tree.flatten_with_path(point)
    names = [jax.tree_util.keystr(path) for path, _ in leaves]
    kinds = ("rate_stacks", "initial_stacks", "points.times", "starts", "ends", "transitions.times")
    moves = np.array([[kind in name for kind in kinds] + [name == "[2]"] for name in names])
    rng = np.random.default_rng(0)
    directions = [rng.random(leaf.shape) for _, leaf in leaves]

    def along(shifts):
        """Every number only grows, so a zero rate has its one-sided derivative."""
        parts = zip(leaves, directions, moves @ shifts, strict=True)
        values = [leaf + direction * shift for (_, leaf), direction, shift in parts]
        return score(*jax.tree.unflatten(shape, values), method)

    units = np.eye(moves.shape[1])
    shifts = STEP * np.vstack([0 * units[:1], units, 2 * units])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(along)))(shifts)
    differences = np.dot([2, -0.5], np.reshape(values[1:] - values[0], (2, -1))) / STEP
    assert_allclose(slopes[0], differences, rtol=1e-5, atol=1e-7)
    assert np.abs(differences).min() > 1e-5


@pytest.mark.slow
def test_new_rates_times_and_states_compile_nothing(caplog):
    def ask(seed, state, time, every):
        evidence = ctbn.Evidence.parse(f"V0={state}@{time}", "V2=s1@1")
        method = ctbn.CliqueTree("subsystem", every=every, t_star=every / 2)
        return ctbn.infer(random_network(seed, (2,) * 6), [time / 2, 2], evidence, method=method)

    first = ask(0, "s0", 0.7, 0.5)
    with jax.log_compiles():
        second = ask(1, "s1", 1.0, 0.2)
    assert second.log_evidence != first.log_evidence and "Compiling" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("marginalization", ["subsystem", "occupancy"])
def test_it_exports_for_cuda(marginalization):
    net, method = cyclic(), ctbn.CliqueTree(marginalization, every=0.5)
    evidence = ctbn.Evidence.parse(SEEN).bind(net)
    assert exports_for_cuda(lambda *inputs: score(*inputs, method), net, evidence, jnp.ones(2))


@pytest.mark.slow
def test_float32_agrees_with_float64():
    def ask():
        seen = ctbn.Evidence.parse("Hungry=no@1", "Drowsy=yes@3")
        method = ctbn.CliqueTree(every=0.1)
        answer = ctbn.infer(ctbn.load("drug"), np.arange(61) / 10, seen, method=method)
        return np.asarray(answer.joint("Concentration", "Pain")), float(answer.log_evidence)

    with jax.enable_x64(False):
        single = ask()
    assert single[0].dtype == np.float32
    for low, high in zip(single, ask(), strict=True):
        assert_allclose(low, high, atol=2e-5)
