"""A zero whose opening makes an answer over all time jump has a derivative of NaN; no other has."""

import math

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctbn_jax as ctbn

pytestmark = pytest.mark.slow
X = ctbn.Variable("X", ["a", "done", "trap", "first"])
A, DONE, TRAP, FIRST = range(4)


def matrix(rates):
    return jnp.zeros((4, 4)).at[tuple(np.transpose([*rates]))].set(jnp.array([*rates.values()]))


def chain(rates, initial="first"):
    return ctbn.Network([ctbn.CIM(X, matrix(rates))], {"X": initial})


def parsed(evidence):
    return ctbn.Evidence.parse(evidence) if isinstance(evidence, str | list) else evidence


def mean(net, evidence=None, **options):
    return ctbn.passage(net, "X=done", parsed(evidence), **options).mean()


def from_start(x, ask=mean):
    return ask(chain({(A, DONE): x[1]}, jnp.array([1 - x[0], 0, x[0], 0])))


def before_evidence(x, ask=mean):
    return ask(chain({(FIRST, A): 1, (FIRST, TRAP): x[0], (A, DONE): x[1]}), "X=a,trap@1")


def in_earlier_stage(x):
    early = chain({(A, TRAP): x[0], (A, DONE): 0}, "a")
    return mean(ctbn.Schedule([early, chain({(A, DONE): x[1]}, "a")], [2.0]))


def of_process(x):
    process = ctbn.MarkovProcess(matrix({(A, DONE): x[1]}), jnp.array([1 - x[0], 0, x[0], 0]))
    return process.passage(DONE).mean()


def total_time(net, evidence=None):
    return ctbn.expected_reward(net, {"X=a,trap": 1.0}, math.inf, parsed(evidence))


def on_tree(net, evidence=None):
    return mean(net, evidence, method=ctbn.CliqueTree())


def by_likelihood(x):
    net = chain({(A, DONE): x[1]}, [0.5, 0, 0.5, 0])
    seen = ctbn.Evidence.parse("X=a@0").bind(net)
    weights = seen.points.likelihoods.at[0, TRAP].set(x[0])
    return mean(net, jax.tree.map(lambda y: weights if y is seen.points.likelihoods else y, seen))


def by_later_start(x):
    """Any time at all lets the process pass through the target into the trap."""
    return mean(chain({(A, DONE): x[1], (DONE, TRAP): 1}, "a"), "X=a@0", after=x[0])


CASES = {
    "initial probability": from_start,
    "before the evidence": before_evidence,
    "earlier stage": in_earlier_stage,
    "process": of_process,
    "reward": lambda x: from_start(x, total_time),
    "clique tree": lambda x: before_evidence(x, on_tree),
    "likelihood": by_likelihood,
    "start of the wait": by_later_start,
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("derive", [jax.grad, lambda f: jax.jit(jax.jacfwd(f))])
def test_a_zero_that_acts_before_the_wait(case, derive):
    function = CASES[case]
    assert np.isfinite(function(jnp.array([0, 2.0]))) and np.isinf(function(jnp.array([1e-9, 2])))
    assert_allclose(derive(function)(jnp.array([0, 2.0])), [np.nan, -1 / 4], rtol=1e-9)


def test_a_zero_whose_states_the_evidence_rules_out_keeps_its_derivative():
    def function(rate):
        return mean(chain({(FIRST, A): 1, (FIRST, TRAP): rate, (A, DONE): 2}), "X=a@1")

    assert_allclose(jax.grad(function)(0.0), 0, atol=1e-12)


def test_two_zeros_that_make_a_jump_only_together():
    def function(rate):
        return mean(
            chain({(A, DONE): 1, (A, FIRST): rate, (FIRST, A): 1, (FIRST, TRAP): rate}, "a")
        )

    assert np.isinf(function(1e-9)) and np.isnan(jax.jacfwd(function)(0.0))


@jax.jit
def mean_given_both(net):
    return mean(net, ["Y=v@0.5", "X=a,trap@1"])


@pytest.mark.parametrize("seed", range(3))
def test_every_zero_of_a_sparse_network_against_a_small_step(seed):
    rng = np.random.default_rng(seed)
    y = ctbn.Variable("Y", ["u", "v"])
    rates = rng.uniform(0.5, 2, (2, 4, 4)) * (rng.random((2, 4, 4)) < 0.25)
    rates[:, :, TRAP], rates[:, TRAP], rates[:, A, DONE], rates[:, FIRST, A] = 0, 0, 1, 1
    cims = [ctbn.CIM(X, rates * ~np.eye(4, dtype=bool), [y]), ctbn.CIM(y, [[0, 1], [1, 0]])]
    net = ctbn.Network(cims, {"X": "first", "Y": "u"})
    found, flatten = jax.grad(mean_given_both)(net), jax.flatten_util.ravel_pytree
    numbers, rebuild = flatten(net)
    steps = [mean_given_both(rebuild(numbers + 1e-7 * unit)) for unit in np.eye(len(numbers))]
    slopes = (np.array(steps) - mean_given_both(net)) / 1e-7
    assert np.isinf(slopes).sum() > 6
    assert_allclose(flatten(found)[0], np.where(np.isinf(slopes), np.nan, slopes), atol=1e-4)
