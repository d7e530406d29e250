"""The samplers find a rare cause past their look-ahead, or say that they may have missed one."""

import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.stats
from jax.random import key
from numpy.testing import assert_allclose

import ctbn_jax as ctbn
from ctbn_jax._inference.sampling.draws import _pareto_k
from experiments import hard_cases, honest_warnings
from experiments.networks import spins
from experiments.sampling_accuracy import marginals

from .test_sampling import assert_within

pytestmark = pytest.mark.filterwarnings("error::ctbn_jax.CTBNWarning")

DATA = Path(__file__).parents[1] / "data"


def ask(net, method):
    alarm = ctbn.Evidence.parse("X6=ok->bad@1")
    return ctbn.infer(net, 1.0, alarm, variables="X0", method=method, key=key(0))


def cascade(change=lambda rates: rates, name="cascade"):
    net = ctbn.load(DATA / f"{name}.yaml")
    cims = net.cims.values()
    return net.replace(*(ctbn.CIM(c.variables[0], change(c.rates), c.parents) for c in cims))


def check(net):
    answer, exact = ask(net, ctbn.Importance()), ask(net, ctbn.Exact())
    assert_within(answer.prob(X0="bad"), answer.stderr.prob(X0="bad"), exact.prob(X0="bad"), 0.03)
    assert_within(answer.log_evidence, answer.stderr.log_evidence, exact.log_evidence, 0.1)
    return exact.prob(X0="bad")


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(("name", "truth"), [("cascade", 0.90908), ("cascade_gibbs", 0.909112)])
def test_importance_finds_a_cause_past_its_look_ahead(name, truth):
    assert check(cascade(name=name)) == pytest.approx(truth, abs=1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_importance_finds_a_cause_that_was_there_from_the_start():
    net = cascade(lambda rates: np.where(rates == 1e-6, 0, rates) * 0.4)
    start = dict.fromkeys(net.variables, "ok") | {"X0": [1 - 1e-7, 1e-7]}
    assert 0.5 < check(net.replace(initial=start)) < 0.99


@pytest.mark.slow
@pytest.mark.optimised
def test_a_cause_that_seldom_reaches_the_evidence_is_named():
    """No particle runs the slow cascade in time, and yet that is the likeliest explanation."""

    def slow(rates):
        return np.select([rates == 20, rates == 1e-6, rates == 1e-7], [0.1, 1e-2, 1e-13], 0)

    net = cascade(slow)
    assert ask(net, ctbn.Exact()).prob(X0="bad") > 0.9
    with pytest.warns(ctbn.CTBNWarning) as caught:
        answer = ask(net, ctbn.Importance(lookahead=2))
    assert any("=bad could explain it" in str(warning.message) for warning in caught)
    assert not answer.diagnostics.reliable


@pytest.mark.slow
def test_a_jump_that_must_happen_is_not_hurried_by_parents_past_the_look_ahead():
    """The gate's rate is 4 times its average over the inputs, which its cluster leaves out."""
    a, b, gate, alarm = (ctbn.Variable(name, ["ok", "bad"]) for name in ("A", "B", "G", "Alarm"))
    fails = np.array([[0, 1.0], [0, 0]])
    cims = [ctbn.CIM(a, 2 * fails), ctbn.CIM(b, 2 * fails)]
    cims += [ctbn.CIM(gate, np.multiply.outer([[0, 0], [0, 1]], fails), [a, b])]
    cims += [ctbn.CIM(alarm, np.multiply.outer([0, 1], fails), [gate])]
    net = ctbn.Network(cims, dict.fromkeys(("A", "B", "G", "Alarm"), "ok"))
    question = (net, 0.5, ctbn.Evidence.parse("Alarm=bad@0.6"))
    exact, method = ctbn.infer(*question), ctbn.Importance(4096, lookahead=4)
    # The largest weights come in a few steps, which Pareto's k can take for a tail.
    warnings.filterwarnings("ignore", "the weights have a heavy tail")
    for seed in range(3):
        answer = ctbn.infer(*question, method=method, key=key(seed))
        assert_within(answer.prob(G="bad"), answer.stderr.prob(G="bad"), exact.prob(G="bad"), 0.02)
        assert_within(answer.log_evidence, answer.stderr.log_evidence, exact.log_evidence, 0.06)


@pytest.mark.slow
def test_gibbs_says_that_a_cause_is_rare():
    with pytest.warns(ctbn.CTBNWarning) as caught:
        answer = ask(cascade(name="cascade_gibbs"), ctbn.Gibbs(640, warmup=10))
    assert any("needs a rare event" in str(warning.message) for warning in caught)
    assert answer.diagnostics.r_hat > 1.1 and not answer.diagnostics.reliable


@pytest.mark.slow
@pytest.mark.optimised
def test_intervals_cover_on_a_torus_that_is_seen_whole_at_both_ends():
    steps = ((0, 1), (0, -1), (1, 0), (-1, 0))
    model = spins([[(i // 3 + a) % 3 * 3 + (i + b) % 3 for a, b in steps] for i in range(9)])
    for variable in model["variables"].values():
        del variable["initial"]
    seen = [f"X{i}={'up' if i < 6 else 'down'}@0" for i in range(9)]
    seen += [f"X{i}={'up' if i >= 3 else 'down'}@1" for i in range(9)]
    question = (ctbn.from_dict(model), 0.5, ctbn.Evidence.parse(seen))
    scores = []
    for seed in range(6):
        answer = ctbn.infer(*question, method=ctbn.Importance(), key=key(seed))
        scores.append((answer.log_evidence + 13.08437) / answer.stderr.log_evidence)
    assert np.max(np.abs(scores)) < 4 and np.sqrt(np.mean(np.square(scores))) < 2


@pytest.mark.parametrize("shape", [0.1, 0.5, 0.9])
def test_the_shape_of_a_known_tail_is_recovered(shape):
    weights = scipy.stats.genpareto(shape).rvs((32, 3000), random_state=np.random.default_rng(0))
    assert jax.jit(_pareto_k)(weights / weights.sum()) == pytest.approx(shape, abs=0.15)


@pytest.mark.slow
def test_equal_weights_have_no_tail():
    assert _pareto_k(np.full((16, 10), 1 / 160)) == 0


def test_the_experiment_solves_a_cascade_by_its_fronts():
    case = next(hard_cases.cases("cascade", 1, length=3, branches=2))
    lumped, whole = case.exact(), case.answer()
    assert_allclose(lumped.log_evidence, whole.log_evidence)
    for name in case.asked:
        assert_allclose(lumped.marginal(name), whole.marginal(name))
    run = honest_warnings.attempt(case, lumped, ctbn.Exact(), 0)
    assert honest_warnings.figures([run, None])[:3] == [2, 1, pytest.approx(0, abs=1e-10)]


@pytest.mark.slow
def test_filtering_chains_are_not_blamed_for_missing_what_is_truly_rare():
    part = ctbn.Variable("Part", ["ok", "bad"])
    net = ctbn.Network([ctbn.CIM(part, [[0, 1e-6], [0, 0]])], {"Part": "ok"})
    question = (net, [2.0, 0.5, 1.0], ctbn.Evidence.parse("Part=ok@0.1"))
    answer = ctbn.infer(*question, filtered=True, method=ctbn.Gibbs(1024), key=key(0))
    assert answer.diagnostics.effective_samples == pytest.approx(1024)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_error_of_gibbs_allows_for_a_state_that_its_chains_never_entered():
    *_, case = hard_cases.cases("decades", 12, sizes=[2, 3, 2, 2, 3, 2, 2], span=[3e-5, 30])
    exact, misses = marginals(case.exact(), case.asked), 0
    warnings.simplefilter("ignore", ctbn.CTBNWarning)  # most runs warn; the others must be right
    for seed in range(40):
        answer = case.answer(method=ctbn.Gibbs(4096), key=key(seed))
        if answer.diagnostics.reliable:
            found = marginals(answer, case.asked)
            assert_within(found, marginals(answer.stderr, case.asked), exact)
            misses += exact[found == 0].max(initial=0) > 0.005
        if misses == 3:
            break
    assert misses == 3
