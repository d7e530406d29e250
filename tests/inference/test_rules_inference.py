"""Every method on random models with rules, as tables and through the wide path."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctbn_jax as ctbn
from tests.rule_oracle import JOINT, PARAMETERS, STATES, RandomModel, slope

pytestmark = pytest.mark.slow
both = pytest.mark.parametrize("wide", [False, True])
KEY, NAMES = jax.random.key(0), list(STATES)
SEEN = ctbn.Evidence.parse("A=a1@0.4", "D=d0,d1@0.5..0.9", "C=c0->c1@1.2")


def close(found, wanted):
    assert_allclose(found, wanted, rtol=1e-9, atol=1e-12)


def within(found, wanted, stderr, most=4.5):
    assert np.max(np.abs(np.asarray(found) - wanted) / np.maximum(stderr, 1e-12)) < most


QUERIES = {
    "smoothed": lambda net: ctbn.infer(net, 0.7, SEEN, variables=NAMES).prob(B="b1", D="d0"),
    "evidence": lambda net: ctbn.infer(net, 0.7, SEEN, variables=NAMES).log_evidence,
    "passage": lambda net: ctbn.passage(net, "B=b2 & not (C=c0 | A=a1) | D=d2", SEEN).mean(),
    "long run": lambda net: ctbn.stationary(net, variables=NAMES).prob(A="a1"),
    "reward": lambda net: ctbn.expected_reward(net, {"B!=b1": 2, "D=*->d0": 1}, 2.0, SEEN),
    "discounted": lambda net: ctbn.expected_reward(net, {"B=b2": 2, "A=a0->a1": 1}, discount=0.5),
}


@both
@pytest.mark.parametrize("query", QUERIES)
def test_exact_answers_and_gradients_match_the_tables(query, wide):
    model, ask = RandomModel(list(QUERIES).index(query)), QUERIES[query]
    value, gradient = jax.value_and_grad(ask)(model.network(wide))
    close(value, ask(tables := model.tables()))
    close(ask(model.network(wide)), value)
    in_tables = jax.tree.leaves(jax.grad(ask)(tables).rate_stacks)
    for name, number in PARAMETERS.items():
        # A rate is a polynomial of degree 1 in each parameter.
        moved = model.tables(**{name: number + 1}).rate_stacks
        chain = sum(
            np.sum(np.where(a != b, g * (a - b), 0))
            for g, a, b in zip(in_tables, moved, tables.rate_stacks, strict=True)
        )
        close(gradient.parameters[name], chain)


@both
def test_under_jit_and_with_the_matrix_free_engine(wide):
    model, method = RandomModel(7), ctbn.Exact("matrix-free", tolerance=1e-13)

    def ask(net):
        return ctbn.infer(net, 0.7, SEEN, variables=NAMES, method=method).prob(B="b1")

    value, gradient = jax.jit(jax.value_and_grad(ask))(model.network(wide))
    close(value, ask(model.tables()))
    assert_allclose(gradient.parameters["r"], slope(lambda **c: ask(model.tables(**c)), "r"), 1e-6)


def derived_case(model, jumps=True):
    """Evidence of each kind on derived variables, and the log-evidence and P(Q=yes at 0.6)."""
    p, q = model.mask("P", "yes"), model.mask("Q", "yes")
    texts = ["P=no:0.2,yes:0.9@0.3", "A=a1@0.5", "P=yes@0.8..1.1"]
    early = [("wait", 0.3, None), ("see", 0.2 + 0.7 * p), ("wait", 0.2, None)]
    early += [("see", model.mask("A", "a1")), ("wait", 0.1, None)]
    late = [("wait", 0.2, None), ("wait", 0.3, p)]
    if jumps:
        texts += ["P=no@1.1..1.3", "Q=no->yes@1.6"]
        late += [("jump", p, ~p), ("wait", 0.2, ~p), ("wait", 0.3, None), ("jump", ~q, q)]
    total = model.weight(early + late)
    return (
        ctbn.Evidence.parse(texts),
        np.log(total),
        model.weight([*early, ("see", q), *late]) / total,
    )


@both
@pytest.mark.parametrize("compiled", [lambda f: f, jax.jit])
def test_derived_variables_are_observed_and_asked_about(wide, compiled):
    model = RandomModel(1)
    seen, log_evidence, chance = derived_case(model)
    answer = compiled(lambda net: ctbn.infer(net, 0.6, seen, variables="Q"))(model.network(wide))
    close([answer.log_evidence, answer.prob(Q="yes")], [log_evidence, chance])
    close(answer.joint("Q", "D").sum(1), answer.marginal("Q"))


def test_a_derived_variable_changes_with_the_jump_that_is_seen():
    model = RandomModel(2)
    seen = ctbn.Evidence.parse("P=no@0..1", "P=yes@1..1.5", "A=a0->a1@1")
    p, a = model.mask("P", "yes"), model.mask("A", "a1")
    wanted = model.weight([("wait", 1, ~p), ("jump", ~a, a), ("wait", 0.5, p)])
    close(ctbn.infer(model.network(), 1.0, seen).log_evidence, np.log(wanted))


@both
@pytest.mark.parametrize("method", [ctbn.Importance(8000), ctbn.Importance(8000, lookahead=6)])
def test_importance_sampling(wide, method):
    model = RandomModel(1)
    seen, log_evidence, chance = derived_case(model)
    answer = ctbn.infer(model.network(wide), 0.6, seen, variables="Q", method=method, key=KEY)
    within(answer.prob(Q="yes"), chance, answer.stderr.prob(Q="yes"))
    within(answer.log_evidence, log_evidence, answer.stderr.log_evidence)
    assert answer.stderr.log_evidence < 0.15


@both
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:zeros tie")
def test_gibbs_sampling_with_derived_evidence(wide):
    model = RandomModel(1, terminal=False)
    seen, _, chance = derived_case(model, jumps=False)
    method = ctbn.Gibbs(3200, warmup=20)
    answer = ctbn.infer(model.network(wide), 0.6, seen, variables="Q", method=method, key=KEY)
    within(answer.prob(Q="yes"), chance, answer.stderr.prob(Q="yes"))
    with pytest.raises(ctbn.CTBNError, match="jump of a derived variable"):
        ctbn.infer(model.network(wide), 0.6, derived_case(model)[0], method=method, key=KEY)


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:zeros tie")
@pytest.mark.parametrize("method", [ctbn.Importance(8000), ctbn.Gibbs(3200, warmup=20)])
def test_sampled_statistics_of_a_wide_schedule(method):
    net = ctbn.what_if(RandomModel(3).network(True), scale={"k": 3, "B=b0->b2": 2}, at=0.6)
    exact = ctbn.expected_statistics(net, 1.5, SEEN, variables=NAMES)
    found = ctbn.expected_statistics(net, 1.5, SEEN, variables=NAMES, method=method, key=KEY)
    for name in NAMES:
        within(found.time[name], exact.time[name], found.stderr.time[name])
        within(found.counts[name], exact.counts[name], found.stderr.counts[name])
    for name in NAMES[1:]:
        within(found.rules[name], np.array(exact.rules[name]), np.array(found.stderr.rules[name]))
    assert np.isnan(found.rules["Hub"].time).all()


@pytest.mark.parametrize("compiled", [lambda f: f, jax.jit])
def test_expected_statistics_of_rules(compiled):
    model = RandomModel(4)
    found = compiled(lambda net: ctbn.expected_statistics(net, 1.5, variables=NAMES))(
        model.network(True)
    )
    rates = model.generator()
    size = len(rates)
    block = np.block([[rates, np.eye(size)], [np.zeros((size, 2 * size))]])
    times = model.initial @ np.asarray(jax.scipy.linalg.expm(block * 1.5))[:size, size:]
    for number, rule in enumerate(rule for rule in model.rules if rule[0] == "D"):
        multiples = np.array([model.multiple(rule, x) for x in JOINT])
        flows = [rates[row, JOINT.index(x | {"D": rule[2]})] for row, x in enumerate(JOINT)]
        close(found.rules["D"].time[number], times @ multiples)
        close(found.rules["D"].counts[number], times @ (flows * (multiples > 0)))


@both
def test_exact_paths_through_a_derived_jump(wide):
    model = RandomModel(1)
    (seen, _, chance), net = derived_case(model), model.network(wide)
    paths = ctbn.posterior_paths(net, KEY, seen, horizon=2.0, paths=2000)
    q = net.holds("Q=yes", paths.at([0.6, 1.6 - 1e-9, 1.6]))
    within(q[:, 0].mean(), chance, np.sqrt(chance * (1 - chance) / 2000))
    assert not q[:, 1].any() and q[:, 2].all()


def test_the_clique_tree_takes_rules_and_refuses_what_it_cannot():
    model, tree = RandomModel(5), ctbn.CliqueTree()
    wanted = model.weight([("wait", 1, None), ("see", model.mask("Q", "yes"))])
    assert_allclose(ctbn.infer(model.network(), 1.0, method=tree).prob(Q="yes"), wanted, 1e-7)
    with pytest.raises(ctbn.CTBNError, match="cannot observe P"):
        ctbn.infer(model.network(), 1.0, ctbn.Evidence.parse("P=no@1"), method=tree)
    with pytest.raises(ctbn.TooLargeError, match=r"table of Hub.* 33 parents"):
        ctbn.infer(model.network(True), 1.0, method=tree)


def test_a_hundred_parts_that_stop_at_the_second_failure():
    """Every variable has 99 parents, and 5,051 joint states can be reached."""
    names, rule = [f"U{i}" for i in range(100)], ctbn.Rule("up", "down", "wear")
    net = ctbn.Network(
        [ctbn.Rules(ctbn.Variable(name, ["up", "down"]), rule) for name in names],
        dict.fromkeys(names, "up"),
        parameters={"wear": 0.01},
        derived={"Failed": "2 of " + " | ".join(f"{name}=down" for name in names)},
        terminal="Failed=yes",
    )
    mean, gradient = jax.value_and_grad(lambda net: ctbn.passage(net, "Failed=yes").mean())(net)
    assert_allclose([mean, gradient.parameters["wear"]], np.array([1, -100]) * (1 + 1 / 0.99), 1e-6)
    survival = 100 * math.exp(-0.99) - 99 * math.exp(-1)
    close(ctbn.infer(net, 1.0, variables="Failed").prob(Failed="no"), survival)
    close(ctbn.screen(net, "Failed=no@1", [{"U0": "down"}]).values, [survival, math.exp(-0.99)])


def test_a_zero_parameter_that_opens_two_rates_into_a_trap():
    rules = [("a", "done", "go"), ("a", "b", "leak"), ("b", "a", 1), ("b", "trap", "leak")]
    own = ctbn.Rules(ctbn.Variable("X", ["a", "b", "done", "trap"]), [ctbn.Rule(*r) for r in rules])
    net = ctbn.Network([own], {"X": "a"}, parameters={"go": 2, "leak": 0})
    found = jax.grad(lambda net: ctbn.passage(net, "X=done").mean())(net).parameters
    assert_allclose([found["go"], found["leak"]], [-0.25, np.nan])
