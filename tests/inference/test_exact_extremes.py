"""Stiff rates, long horizons, and evidence that is long, rare or impossible."""

import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctbn_jax as ctbn
from experiments import networks

from ..oracle import Dense, random_network

engines = pytest.mark.parametrize("engine", ["dense", "matrix-free"])
parse = ctbn.Evidence.parse


def single(intensities, initial, **others):
    states = list("abcdefgh"[: len(intensities)])
    own = {"states": states, "intensities": intensities, "initial": initial}
    return ctbn.from_dict({"variables": {"X": own, **others}})


def precise(dense, time, inside=None):
    """The distribution at `time` of the paths that stay inside, and their log-probability."""
    with mpmath.workdps(60):
        generator = mpmath.matrix((dense.generator - np.diag(np.diag(dense.generator))).tolist())
        for row in range(generator.rows):
            generator[row, row] = -sum(generator[row, :])
        kept = np.flatnonzero(np.ones(generator.rows) if inside is None else inside).tolist()
        generator = mpmath.matrix([[generator[i, j] for j in kept] for i in kept])
        vector = mpmath.matrix([dense.initial[kept].tolist()]) * mpmath.expm(generator * time)
        return np.array([float(p / sum(vector)) for p in vector]), float(mpmath.log(sum(vector)))


def stiff_network(seed):
    net = random_network(seed, sizes=(2, 3, 2), zeros=0.2, decades=12)
    rates = net.cims["V0"].rates.at[0, 0, 1].set(1e6).at[0, 1, 0].set(1e-6)
    return net.replace(ctbn.CIM(net.variables["V0"], rates, net.cims["V0"].parents))


@pytest.mark.slow
@pytest.mark.parametrize("time", [1e-7, 1.0, 1e6])
def test_rates_from_1e_minus_6_to_1e6(time):
    for seed in range(2):
        net = stiff_network(seed)
        dense = Dense(net)
        answer = ctbn.infer(net, time)
        assert_allclose(answer.joint(*dense.names).ravel(), precise(dense, time)[0], rtol=1e-11)
        inside = dense.weights("V1", "s0,s2") > 0
        answer = ctbn.infer(net, time, parse(f"V1=s0,s2@0..{time}"))
        expected, log_evidence = precise(dense, time, inside)
        assert_allclose(
            answer.joint(*dense.names).ravel()[inside], expected, rtol=1e-9, atol=1e-290
        )
        assert_allclose(answer.log_evidence, log_evidence, rtol=1e-11)


@pytest.mark.slow
def test_stiff_rates_in_float32_under_jit(float32):
    net = stiff_network(0)
    table = jax.jit(lambda net: ctbn.infer(net, 1e6).joint("V0", "V1", "V2"))(net)
    assert_allclose(table.ravel(), precise(Dense(net), 1e6)[0], rtol=2e-5)


def test_the_drug_network_after_a_million_hours(drug):
    assert_allclose(
        ctbn.infer(drug, 1e6, variables="Pain").prob(Pain="yes"), 0.8937988210205615, atol=1e-11
    )


@pytest.mark.slow
@engines
@pytest.mark.parametrize(("double", "error"), [(True, 1e-12), (False, 2e-6)])
def test_two_thousand_observations(engine, double, error):
    rng, times = np.random.default_rng(0), [0.3, 125.01, 251]
    seen = [f"V{i % 2}=s{rng.integers(2)}@{(i + 1) / 8}" for i in range(2000)]
    with jax.enable_x64(double):
        net = random_network(3, sizes=(2, 3, 2))
        answer = ctbn.infer(net, times, parse(seen), method=ctbn.Exact(engine))
        found = answer.marginal("V2")
    dense = Dense(net)
    expected, log_evidence = dense.infer(times, seen)
    assert log_evidence < -1000
    assert_allclose(found, dense.marginal(expected, "V2"), rtol=0, atol=error)
    assert_allclose(float(answer.log_evidence), log_evidence, rtol=error)


@pytest.mark.slow
@engines
def test_an_interval_far_less_likely_than_1e_minus_300(engine):
    # Staying in `a` is e^4000 times as likely for the strong type, which this is known not to be.
    kind = {"states": ["weak", "strong"], "initial": "weak", "intensities": [[0, 0], [0, 0]]}
    weak, strong = [[0, 1, 2], [1, 0, 3], [0, 0, 0]], np.zeros((3, 3))
    cases = [{"given": {"Kind": k}, "matrix": m} for k, m in (("weak", weak), ("strong", strong))]
    own = {"states": list("abc"), "parents": ["Kind"], "initial": "a", "intensities": cases}
    net = ctbn.from_dict({"variables": {"Kind": kind, "X": own}})
    answer = ctbn.infer(net, [1000, 2000], parse("X=a,b@0..2000"), method=ctbn.Exact(engine))
    values, vectors = np.linalg.eigh([[-3, 1], [1, -4]])
    slowest = np.abs(vectors[:, 1])
    assert_allclose(
        answer.log_evidence, 2000 * values[1] + np.log(slowest[0] * slowest.sum()), rtol=1e-12
    )
    assert_allclose(answer.marginal("X")[:, :2], [slowest**2, slowest / slowest.sum()], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "count"), [("dense", 8), ("matrix-free", 12)])
def test_a_whole_ring_flipped_in_a_moment(engine, count):
    net = ctbn.from_dict(networks.ring(count))
    seen = parse(f"X{i}=down@0.02" for i in range(count))
    answer = ctbn.infer(net, 0.01, seen, variables="X0", method=ctbn.Exact(engine))
    # A Taylor series on the sparse generator; at so short a time nothing cancels.
    states = np.arange(2**count)
    spins = [2 * (states >> i & 1) - 1 for i in range(count)]
    rates = [
        2 / (1 + np.exp(spins[i] * (spins[i - 1] + spins[(i + 1) % count]))) for i in range(count)
    ]
    term = total = (states == states[-1]).astype(float)
    for k in range(1, 60):
        term = sum((term * q)[states ^ 1 << i] - term * q for i, q in enumerate(rates)) * 0.02 / k
        total = total + term
    assert_allclose(answer.log_evidence, np.log(total[0]), rtol=0, atol=1e-10)
    if count == 12:
        assert_allclose(np.exp(answer.log_evidence), 1.3e-22, rtol=0.05)


@pytest.mark.slow
@engines
def test_evidence_on_a_state_that_decayed_past_underflow(drug, engine):
    def ask(time, **options):
        seen = parse(f"Uptake=yes@{time}")
        return ctbn.infer(drug, 1.0, seen, variables="Uptake", method=ctbn.Exact(engine), **options)

    for time in (1300, 2000):
        assert_allclose(ask(time).log_evidence, -time / 2, rtol=1e-12)
        assert_allclose(ask(time).prob(Uptake="yes"), 1)


@engines
def test_a_hypothesis_lost_to_underflow_is_an_error_and_not_a_wrong_answer(engine):
    # The readings favour b by 1e200 in all, but from either end it first falls below 1e-400.
    readings = ["a:1,b:1e-200"] * 2 + ["a:1e-200,b:1"] * 5 + ["a:1,b:1e-200"] * 2
    seen = parse(f"X={reading}@{time}" for time, reading in enumerate(readings))
    with pytest.raises(ctbn.NumericalError, match="underflow"):
        ctbn.infer(single(np.zeros((2, 2)), [0.5, 0.5]), 4.5, seen, method=ctbn.Exact(engine))


@pytest.mark.parametrize(
    ("seen", "culprit"),
    [
        (["X=a@3", "X=b@1", "X=a@2"], "X=a@2"),
        (["X=a@1", "X=b@0", "X=a@2"], "X=b@0"),
        (["X=a@1", "X=b@1", "X=a@2"], "X=b@1"),
        (["X=a@0..2", "X=c@2", "X=a->b@5"], "X=c@2"),
        (["X=a@0..2", "X=b@1", "X=b->c@5"], "X=b@1"),
        (["X=a@0..2", "X=a@1", "X=a->b@1.5"], "X=a->b@1.5"),
        (["X=a@3..4", "X=b@1", "X=b->c@5"], "X=a@3..4"),
    ],
)
def test_impossible_evidence_names_the_first_observation_that_cannot_hold(seen, culprit):
    net = single([[0, 1, 0], [0, 0, 1], [0, 0, 0]], "a")
    with pytest.raises(ctbn.ImpossibleEvidenceError, match=f"'{culprit}'"):
        ctbn.infer(net, 1.0, parse(seen))


@pytest.mark.slow
def test_one_impossible_member_of_a_batch_spoils_only_itself():
    net = single([[0, 1], [0, 0]], "a")
    bound = [parse("X=b@1", last).bind(net) for last in ("X=b@2", "X=a@2")]
    ask = jax.vmap(lambda seen: ctbn.infer(net, 0.5, seen, method=ctbn.Exact("matrix-free")))
    answers = ask(jax.tree.map(lambda *x: np.stack(x), *bound))
    assert answers.status.tolist() == [ctbn.Status.OK, ctbn.Status.IMPOSSIBLE_EVIDENCE]
    assert_allclose(answers.log_evidence, [np.log(1 - np.exp(-1)), np.nan])


@pytest.mark.slow
def test_the_step_limit_fails_loudly():
    net, method = single([[0, 1], [1, 0]], "a"), ctbn.Exact("matrix-free", max_steps=100)
    with pytest.raises(ctbn.NumericalError, match=r"at least 1e\+09 steps.*limit is 100"):
        ctbn.infer(net, 1e9, method=method)
    with pytest.raises(ctbn.NumericalError, match="step limit of 100 was reached"):
        ctbn.infer(net, 90, method=method)
    answer = jax.jit(lambda time: ctbn.infer(net, time, method=method))(1e9)
    assert answer.status == ctbn.Status.STEP_LIMIT
    assert np.isnan(answer.marginal("X")).all()
    gradient = jax.jit(jax.grad(lambda net: ctbn.infer(net, 1e9, method=method).prob(X="a")))(net)
    assert np.isnan(gradient.cims["X"].rates[0, 1])
    with pytest.raises(ctbn.NumericalError, match="limit of the dense engine"):
        ctbn.infer(net, 1e30)


@pytest.mark.parametrize(
    ("count", "engine", "size"),
    [(40, "auto", "1,099,511,627,776"), (1100, "auto", "1.4e331"), (20, "dense", "1,048,576")],
)
def test_a_query_too_large_is_refused_with_its_size(count, engine, size):
    with pytest.raises(
        ctbn.TooLargeError, match=f"{size} joint states needs about.*(Gibbs|matrix-free)"
    ):
        ctbn.infer(ctbn.from_dict(networks.ring(count)), 1.0, method=ctbn.Exact(engine))
