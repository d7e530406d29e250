"""Derivatives of exact inference against finite differences and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import ctbn_jax as ctbn
from ctbn_jax._ctmc.expm import uniformization
from ctbn_jax._jax.loops import Marks, reverse_by_windows, reverse_loop

from ..oracle import DRUG, Dense, random_network, random_observations

engines = pytest.mark.parametrize("engine", ["dense", "matrix-free"])


def slope(function, step=1e-4):
    """One-sided, since a zero rate has no other side, and of fourth order."""
    return np.dot([-25, 48, -36, 16, -3], [function(k * step) for k in range(5)]) / (12 * step)


def moved(tree, direction, step):
    return jax.tree.map(lambda x, d: np.asarray(x) + step * d, tree, direction)


def along(gradient, direction):
    return sum(jax.tree.leaves(jax.tree.map(lambda g, d: np.vdot(g, d), gradient, direction)))


def random_direction(tree, rng):
    return jax.tree.map(lambda x: rng.random(np.shape(x)), tree)


@pytest.mark.slow
def test_drug_reference(drug):
    gradient = jax.grad(lambda net: ctbn.infer(net, 3.0).prob(Pain="yes"))(drug)
    for case in DRUG["derivatives_of_pain_yes_at_3"]["values"]:
        cim = gradient.cims[case["variable"]]
        given = [
            p.index(case["given"][p.name]) if p.name in case["given"] else slice(None)
            for p in cim.parents
        ]
        cell = (*given, cim.variables[0].index(case["from"]), cim.variables[0].index(case["to"]))
        assert_allclose(np.asarray(cim.rates)[cell].sum(), case["derivative"], rtol=0, atol=1e-7)
        assert not np.diagonal(cim.rates, axis1=-2, axis2=-1).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "filtered"), [("dense", False), ("dense", True), ("matrix-free", False)]
)
def test_rates_starts_and_times_with_every_kind_of_observation(engine, filtered):
    def target(net, time, evidence):
        answer = ctbn.infer(
            net, time, evidence, variables="V0", filtered=filtered, method=ctbn.Exact(engine)
        )
        return answer.prob(V0="s0") + 0.1 * answer.log_evidence

    gradient = jax.jit(jax.grad(target, (0, 1, 2)))
    for seed, zeros, decades in [(0, 0, 1), (1, 0.15, 1), (2, 0, 4)]:
        net, seen = random_network(seed, zeros=zeros, decades=decades), random_observations(seed)
        rng = np.random.default_rng(seed)

        def expected(net=net, time=1.0, seen=seen):
            dense = Dense(net)
            joint, log_evidence = dense.infer([time], seen, filtered)
            return dense.marginal(joint, "V0")[0, 0] + 0.1 * log_evidence

        def stretched(factor, seen=seen):
            parts = [text.split("@") for text in seen]
            return [
                f"{a}@{'..'.join(str(float(t) * factor) for t in b.split('..'))}" for a, b in parts
            ]

        bound = ctbn.Evidence.parse(seen).bind(net)
        in_net, in_time, in_evidence = gradient(net, 1.0, bound)
        direction = random_direction(net, rng)
        in_rates = slope(
            lambda h, net=net, direction=direction: expected(moved(net, direction, h)), 1e-5
        )
        assert_allclose(along(in_net, direction), in_rates, rtol=1e-6)
        assert_allclose(in_time, slope(lambda h: expected(time=1 + h), 1e-5), rtol=1e-6, atol=1e-9)

        def times(e):
            return e.points.times, e.intervals.starts, e.intervals.ends, e.transitions.times

        in_times = slope(lambda h: expected(seen=stretched(1 + h)), 1e-5)
        assert_allclose(along(times(in_evidence), times(bound)), in_times, rtol=1e-6)


@pytest.mark.slow
@engines
def test_zero_rates_zero_time_and_second_derivatives_under_vmap(engine):
    lamp = ctbn.Variable("X", ["a", "b"])

    def on(parameters):
        up, down, time = parameters
        net = ctbn.Network([ctbn.CIM(lamp, [[0, up], [down, 0]])], {"X": "a"})
        return ctbn.infer(net, time, method=ctbn.Exact(engine)).prob(X="b")

    def closed_form(parameters):
        up, down, time = parameters
        x = (up + down) * time
        safe = jnp.where(x == 0, 1, x)
        return up * time * jnp.where(x == 0, 1 - x / 2 + x**2 / 6, -jnp.expm1(-safe) / safe)

    def derivatives(function):
        def both(point):
            return jax.jvp(jax.grad(function), (point,), (jnp.array([1.0, 2.0, 3.0]),))

        return jax.jit(jax.vmap(both))

    points = jnp.array([[0.0, 0, 2], [0, 3, 2], [1, 0, 2], [1, 2, 0], [1, 2, 0.5], [300, 900, 2]])
    assert_allclose(derivatives(on)(points), derivatives(closed_form)(points), rtol=1e-8, atol=1e-9)


@pytest.mark.slow
def test_jacfwd_and_hessian_on_the_dense_engine():
    flat, unravel = ravel_pytree(random_network(0, sizes=(2, 2), zeros=0.2))
    seen = ["V0=s1@0.5..1", "V1=s0@2"]

    def log_evidence(flat):
        return ctbn.infer(unravel(flat), 0.0, ctbn.Evidence.parse(seen), filtered=True).log_evidence

    direction = np.random.default_rng(0).random(flat.shape)
    values = [Dense(unravel(flat + k * 1e-3 * direction)).infer([0], seen)[1] for k in range(6)]
    _, first, half_second, *_ = np.polynomial.polynomial.polyfit(np.arange(6), values, 5)
    assert_allclose(jax.jit(jax.jacfwd(log_evidence))(flat) @ direction, first * 1e3, rtol=1e-7)
    hessian = jax.jit(jax.hessian(log_evidence))(flat)
    assert_allclose(direction @ hessian @ direction, 2 * half_second * 1e6, rtol=1e-5)


@pytest.mark.slow
def test_the_adjoint_with_few_checkpoints_wide_variables_and_a_schedule(monkeypatch):
    monkeypatch.setattr(uniformization, "_SUBSTEP_CHECKPOINTS", 3)
    nets = [random_network(seed, sizes=(2, 3, 2, 7, 4), zeros=0.2) for seed in range(2)]
    nets[1] = jax.tree.map(lambda x: 30 * x, nets[1])  # many stretches

    def target(schedule):
        seen = ctbn.Evidence.parse("V1=s0,s1@0..2")
        return ctbn.infer(
            schedule, 2.0, seen, filtered=True, method=ctbn.Exact("matrix-free")
        ).log_evidence

    def expected(schedule):
        first, second = map(Dense, schedule.networks)
        (change,) = schedule.changes.tolist()
        (second.initial,), early = first.infer([change], [f"V1=s0,s1@0..{change}"])
        return early + second.infer([0], [f"V1=s0,s1@0..{2 - change}"])[1]

    schedule = ctbn.Schedule(nets, [0.5])
    direction = random_direction(schedule, np.random.default_rng(0))
    found = along(jax.jit(jax.grad(target))(schedule), direction)
    assert_allclose(found, slope(lambda h: expected(moved(schedule, direction, h))), rtol=1e-7)


# The states 4 and 8 of the loop below, and a third that it did not reach.
from_marks = functools.partial(
    reverse_by_windows, marks=Marks(np.int32([13, 35, -1]), np.int32(2), 5)
)


@pytest.mark.parametrize("loop", [reverse_loop, reverse_by_windows, from_marks])
def test_reversal_visits_each_state_once_in_reverse(loop):
    def record(index, state, carry):
        return carry[0] + 1, carry[1].at[carry[0]].set(jnp.stack([index, state]))

    @jax.jit
    def run(count):
        return loop(
            lambda i, x: x + i, record, jnp.int32(7), (0, jnp.zeros((200, 2), jnp.int32)), count, 4
        )

    for count in (0, 1, 2, 4, 5, 8, 37, 200):
        visits, log = run(count)
        assert visits == count
        assert (
            np.asarray(log)[:count].tolist() == [[i, 7 + sum(range(i))] for i in range(count)][::-1]
        )


@pytest.mark.slow
def test_a_failure_spoils_the_gradient(drug):
    seen = ctbn.Evidence.parse("Uptake=no@1", "Uptake=yes@2")
    gradient = jax.jit(
        jax.grad(lambda net: ctbn.infer(net, 1.5, seen, variables="Uptake").prob(Uptake="no"))
    )
    assert np.isnan(gradient(drug).cims["Uptake"].rates[1, 0])
