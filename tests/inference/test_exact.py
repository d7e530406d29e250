"""Both exact engines against reference values and a dense NumPy version."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctbn_jax as ctbn
from ctbn_jax._inference.exact import forward_backward as sweep
from experiments import networks

from ..oracle import DRUG, Dense, random_network, random_observations

engines = pytest.mark.parametrize("engine", ["dense", "matrix-free"])
TIMES = [1.7, 0.0, 3.0, 0.4, 1.7]


def joint(answer):
    return answer.joint(*(v.name for v in answer.variables)).reshape(answer.times.size, -1)


@pytest.mark.slow
@engines
@pytest.mark.parametrize("case", DRUG["queries"], ids=lambda c: f"{c['mode']} {c['observe']}")
def test_drug_reference(drug, engine, case):
    answer = ctbn.infer(
        drug,
        DRUG["times"],
        ctbn.Evidence.parse(case["observe"]),
        variables=["Pain"],
        filtered=case["mode"] == "filter",
        method=ctbn.Exact(engine),
    )
    assert_allclose(answer.marginal("Pain")[:, 1], case["pain_yes"], rtol=0, atol=1e-9)
    assert_allclose(answer.log_evidence, case["log_evidence"], rtol=0, atol=1e-9)
    assert not answer.approximate


@engines
@pytest.mark.parametrize("filtered", [False, True])
def test_random_cyclic_networks_with_every_kind_of_observation(engine, filtered):
    for seed in range(6):
        net, seen = random_network(seed, zeros=0.15 * (seed % 2)), random_observations(seed)
        # The last two queries fall on the stated and the implied transition.
        times = [*TIMES, *(float(seen[i].split("@")[1].split("..")[0]) for i in (4, 6))]
        evidence = ctbn.Evidence.parse(seen[::-1] if seed % 3 else seen)
        answer = ctbn.infer(net, times, evidence, filtered=filtered, method=ctbn.Exact(engine))
        expected, log_evidence = Dense(net).infer(times, seen, filtered)
        assert_allclose(joint(answer), expected, rtol=1e-9, atol=1e-14)
        assert_allclose(answer.log_evidence, log_evidence, atol=1e-10)


@pytest.mark.slow
@engines
def test_float32_under_jit_and_vmap(float32, engine):
    nets = [random_network(seed) for seed in range(3)]
    seen = [random_observations(seed) for seed in range(3)]
    bound = [ctbn.Evidence.parse(texts).bind(nets[0]) for texts in seen]

    def ask(net, evidence):
        return ctbn.infer(net, TIMES, evidence, method=ctbn.Exact(engine))

    batch = [jax.tree.map(lambda *x: np.stack(x), *parts) for parts in (nets, bound)]
    answers = jax.jit(jax.vmap(ask))(*batch)
    assert answers.log_evidence.dtype == jnp.float32
    for index, (net, texts) in enumerate(zip(nets, seen, strict=True)):
        dense = Dense(net)
        expected, log_evidence = dense.infer(TIMES, texts)
        assert_allclose(answers.marginal("V3")[index], dense.marginal(expected, "V3"), atol=5e-6)
        assert_allclose(answers.log_evidence[index], log_evidence, atol=2e-5)


@pytest.mark.slow
def test_slow_fast_and_wide_variables_with_checkpointed_smoothing(monkeypatch):
    monkeypatch.setattr(sweep, "_MOST_STORED_ENTRIES", 0)
    net = random_network(0, sizes=(3, 2, 7, 1, 4, 5))
    seen = ["V0=s1@0.3", "V2=s0,s1,s5@0.5..1", "V1=s0->s1@1.2", "V5=s4@2"]
    answer = ctbn.infer(
        net, [0.4, 1.5], ctbn.Evidence.parse(seen), method=ctbn.Exact("matrix-free")
    )
    expected, log_evidence = Dense(net).infer([0.4, 1.5], seen)
    assert_allclose(joint(answer), expected, rtol=1e-9, atol=1e-15)
    assert_allclose(answer.log_evidence, log_evidence, atol=1e-10)


@pytest.mark.slow
def test_the_error_bound_holds_for_every_entry_and_is_not_vacuous():
    net = ctbn.from_dict(networks.ring(6))
    answer = ctbn.infer(net, 0.3, method=ctbn.Exact("matrix-free", tolerance=1e-3))
    error = np.abs(joint(answer) / Dense(net).infer([0.3])[0] - 1).max()
    assert 1e-9 < error <= answer.error_bound <= 1e-3


def test_joint_and_conditional_probabilities():
    net = random_network(1)
    answer = ctbn.infer(net, [[0.5, 2.0]])
    table = Dense(net).infer([0.5, 2.0])[0].reshape(1, 2, 2, 3, 2, 4)
    assert_allclose(answer.joint("V3", "V0"), table.sum((3, 4)).swapaxes(-1, -2))
    assert_allclose(answer.prob({"V1": ["s0", "s2"]}, V0="s1"), table[:, :, 1, ::2].sum((2, 3, 4)))
    given = table[..., 1, :].sum((2, 4))
    given /= given.sum(-1, keepdims=True)
    assert_allclose(answer.joint("V1", given={"V2": "s1"}), given)
    assert_allclose(answer.prob(V1="s2", given={"V2": "s1"}), given[..., 2])
    assert_allclose(answer.prob(V1="s2", given={"V1": "s0"}), 0)


def test_asking_what_an_answer_cannot_say(drug):
    answer = ctbn.infer(drug, [1.0, 0.0], variables="Uptake")
    with pytest.raises(ctbn.CTBNError, match="'Pain' is not among the variables of this answer"):
        answer.marginal("Pain")
    with pytest.raises(ctbn.CTBNError, match="probability zero at time 0"):
        answer.prob(Uptake="yes", given={"Uptake": "no"})


@pytest.mark.slow
def test_only_ancestors_are_solved_and_the_rest_of_the_start_is_summed_out():
    model = networks.chain(200)
    for index in range(199):  # the start runs against the arcs, so all 200 bear on X0
        model["variables"][f"X{index}"]["initial"] = [
            {"given": {f"X{index + 1}": state}, "probabilities": row}
            for state, row in (("down", [0.999, 0.001]), ("up", [0.001, 0.999]))
        ]
    answer = ctbn.infer(ctbn.from_dict(model), 0.25, variables="X0")
    assert_allclose(answer.prob(X0="up"), (1 + 0.998**199 * np.exp(-0.5)) / 2, rtol=1e-12)


@pytest.mark.slow
@engines
def test_a_schedule_changes_the_rates_and_keeps_the_state(engine):
    first, second = random_network(0), random_network(1)
    schedule = ctbn.Schedule([first, second, first], [0.7, 1e9])
    seen = ctbn.Evidence.parse("V0=s1@2")
    answer = ctbn.infer(schedule, 0.7, seen, method=ctbn.Exact(engine))
    later = Dense(second)
    later.initial = Dense(first).infer([0.7])[0][0]
    expected, log_evidence = later.infer([0], ["V0=s1@1.3"])
    assert_allclose(joint(answer), expected, rtol=1e-9)
    assert_allclose(answer.log_evidence, log_evidence, atol=1e-10)


@pytest.mark.slow
def test_a_second_dose_puts_a_variable_in_a_state(drug):
    def ask(time, evidence):
        schedule = ctbn.Schedule([drug] * 3, [time, 9.0], {"Uptake": ["yes", "no"]})
        answer = ctbn.infer(schedule, [1.0, 3.0], evidence, variables="Uptake")
        return answer.log_evidence, answer.prob(Uptake="yes")

    (log_evidence, taking), slope = jax.value_and_grad(ask, has_aux=True)(
        2.0, ctbn.Evidence.parse("Uptake=yes@4")
    )
    assert_allclose([log_evidence, slope, *taking], [-1, 0.5, np.exp(-0.5), 1])
    log_evidence, taking = ask(2.0, ctbn.Evidence.parse("Uptake=no@1..2", "Uptake=yes@2"))
    assert_allclose([log_evidence, *taking], [np.log(1 - np.exp(-0.5)), 0, np.exp(-0.5)])


@pytest.mark.slow
def test_new_rates_times_and_observed_states_do_not_recompile():
    compiled = []

    def listen(event, *_, **__):
        compiled.append(event)

    def ask(seed, times, *seen):
        return ctbn.infer(random_network(seed), times, ctbn.Evidence.parse(seen)).marginal("V0")

    jax.clear_caches()  # other small questions share the kernel
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        ask(0, [1.0, 2.0, 2.5], "V1=s0@1", "V3=s1@2")
        assert compiled
        compiled.clear()
        ask(1, [7.0, 0.1, 0.0], "V3=s0,s2@0.5", "V1=s1:0.2,s2:0.5@3")
        assert not compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.slow
def test_bad_traced_input_gives_nan_and_a_status():
    net = random_network(0)
    seen = ctbn.Evidence.parse("V0=s0->s1@1", "V1=s0->s1@2").bind(net)
    ask = jax.jit(lambda net, time, seen: ctbn.infer(net, time, seen, variables="V0"))
    together = eqx.tree_at(lambda e: e.transitions.times, seen, jnp.ones(2))
    assert ask(net, 1.0, seen).status == ctbn.Status.OK
    for case in [
        (net, -1.0, seen),
        (net, np.nan, seen),
        (jax.tree.map(jnp.negative, net), 1.0, seen),
        (net, 1.0, together),
    ]:
        answer = ask(*case)
        assert answer.status == ctbn.Status.INVALID_INPUT
        assert np.isnan(answer.marginal("V0")).all() and np.isnan(answer.log_evidence)


def test_a_user_can_add_a_method(drug):
    class Uniform(ctbn.AbstractMethod):
        def answer(self, query, key):
            shape = [variable.size for variable in query.variables]
            return ctbn.Answer(query, jnp.ones((len(query.times), *shape)) / np.prod(shape))

    answer = ctbn.infer(drug, 1.0, variables=["Stomach", "Pain"], method=Uniform())
    assert_allclose(answer.marginal("Stomach"), [1 / 3] * 3)
    assert answer.approximate and answer.log_evidence is None


@pytest.mark.slow
def test_an_answer_of_any_method_can_be_read_after_vmap():
    net, times = ctbn.load("example-4.1"), jnp.array([[0.1, 0.3], [0.2, 0.0]])
    expected = Dense(net).infer(times.ravel())[0].reshape(2, 2, 2, 2).sum(-1)
    for method in (ctbn.CliqueTree(), ctbn.Importance(samples=2048)):
        answers = jax.vmap(lambda t, m=method: ctbn.infer(net, t, method=m, key=jax.random.key(0)))(
            times
        )
        allowed = 1e-9 if answers.stderr is None else 4 * answers.stderr.marginal("Z")
        assert answers.marginal("Z").shape == expected.shape
        assert (np.abs(answers.marginal("Z") - expected) <= allowed).all()
