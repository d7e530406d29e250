"""Structure learning, against numerical integration, brute force and known graphs."""

import itertools
import math

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import ctbn_jax as ctbn
from ctbn_jax._learning.structure import learn as structure
from ctbn_jax._learning.structure.score import best_parents
from experiments.networks import random_network

pytestmark = pytest.mark.filterwarnings("ignore:no time was spent")


def parents_of(net):
    return {name: {parent.name for parent in cim.parents} for name, cim in net.cims.items()}


def found(learned):
    return {name: set(parents) for name, parents in learned.parents.items()}


def walk(rate, sizes, steps, seed):
    """One path as columns. `rate(variable, states)` is that of moving on to the next state."""
    random, states, now, rows = np.random.default_rng(seed), [0] * len(sizes), 0.0, []
    for _ in range(steps):
        rows.append((1, now, *states))
        waits = random.exponential(size=len(sizes)) / [rate(v, states) for v in range(len(sizes))]
        mover = int(waits.argmin())
        now, states[mover] = now + waits[mover], (states[mover] + 1) % sizes[mover]
    return dict(zip(["id", "time", *"ABCDEFG"], zip(*rows, strict=True), strict=False))


SMALL = walk(lambda v, s: 1 + 5 * s[v - 1], [2, 3, 2], 150, seed=0)


def slow_score(columns, child, parents, kind):
    names = [name for name in columns if name not in ("id", "time")]
    time, counts = {}, {}
    for row, gap in enumerate(np.diff(columns["time"])):
        old, new = columns[child][row : row + 2]
        setting = tuple(columns[parent][row] for parent in parents)
        time[setting, old] = time.get((setting, old), 0) + gap
        if old != new:
            counts[setting, old, new] = counts.get((setting, old, new), 0) + 1
    total = 0 if kind == "bic" else -len(parents) * math.log(len(names))
    for old, new in {key[1:] for key in counts}:
        settings = itertools.product(*(set(columns[parent]) for parent in parents))
        cells = [(counts.get((s, old, new), 0), time.get((s, old), 0)) for s in settings]
        prior = stats.gamma(2.0, scale=np.divide(*np.sum(cells, 0)) / 2.0)
        for n, t in cells:
            if kind == "bic":
                total += (n and n * math.log(n / t) - n) - math.log(len(columns["id"]) - 1) / 2
            else:
                q = np.linspace(0, 100, 20_001)
                total += math.log(integrate.simpson(q**n * np.exp(-q * t) * prior.pdf(q), x=q))
    return total


@pytest.mark.parametrize("kind", ["bayesian", "bic"])
def test_the_score_is_the_best_of_all_graphs(kind):
    learned, total = ctbn.learn(SMALL, score=kind, prior_count=2.0), 0
    for child in "ABC":
        first, second = (name for name in "ABC" if name != child)
        options = [(), (first,), (second,), (first, second)]
        scores = {parents: slow_score(SMALL, child, parents, kind) for parents in options}
        best = max(scores, key=scores.get)
        assert learned.parents[child] == best
        for parent in best:
            without = scores[tuple(p for p in best if p != parent)]
            assert learned.support[parent, child] == pytest.approx(scores[best] - without)
        total += scores[best]
    assert learned.support
    assert learned.score == pytest.approx(total)


@pytest.mark.parametrize("kind", ["bayesian", "bic"])
def test_the_unit_of_time_plays_no_part(kind):
    stretched = SMALL | {"time": np.array(SMALL["time"]) * 1e7 + 0.5}
    assert ctbn.learn(stretched, score=kind).support == pytest.approx(
        ctbn.learn(SMALL, score=kind).support
    )


@pytest.mark.parametrize("kind", ["bayesian", "bic"])
@pytest.mark.optimised
def test_the_drug_network_is_recovered(drug, kind):
    paths = ctbn.simulate(drug, jax.random.key(0), horizon=24.0, paths=2000)
    learned = ctbn.learn(paths, score=kind)
    assert found(learned) == parents_of(drug)
    statistics = paths.statistics(drug)
    for name, cim in learned.network.cims.items():
        time, counts = (np.asarray(part[name]) for part in (statistics.time, statistics.counts))
        np.testing.assert_allclose(np.asarray(cim.rates) * time[..., None], counts, atol=1e-6)
        np.testing.assert_array_equal(
            learned.network.initial[name].probabilities, drug.initial[name].probabilities
        )


def test_a_random_cyclic_network_is_recovered():
    net = ctbn.from_dict(random_network([2, 3, 4, 2, 3], seed=1))
    paths = ctbn.simulate(net, jax.random.key(1), horizon=10.0, paths=300)
    for exhaustive in (0, 1, None):
        assert found(ctbn.learn(paths, exhaustive=exhaustive)) == parents_of(net)


def test_only_the_exhaustive_search_finds_parents_that_act_together():
    columns = walk(lambda v, s: 1 + 9 * (s[1] ^ s[2]) * (v == 0), [2] * 4, 2000, seed=2)
    assert ctbn.learn(columns, exhaustive=2).parents["A"] == ("B", "C")
    assert ctbn.learn(columns, exhaustive=1).parents["A"] == ()


def test_the_greedy_search_goes_beyond_the_limit_and_takes_back_a_mistake():
    def score(parents):
        wanted = len({1, 2, 3} & set(parents))
        return (4 if wanted == 3 else max(wanted, 1.5 * (0 in parents) + wanted / 2)) - len(
            parents
        ) / 9

    assert best_parents(score, (), range(5), exhaustive=1, max_parents=5) == (1, 2, 3)
    assert best_parents(score, (), range(5), exhaustive=1, max_parents=1) == (0,)


def test_required_and_forbidden_arcs():
    assert ctbn.learn(SMALL).parents == {"A": ("C",), "B": ("A",), "C": ("B",)}
    learned = ctbn.learn(SMALL, required=["B -> A"], forbidden=[("A", "B"), "*->C"])
    assert learned.parents == {"A": ("B", "C"), "B": (), "C": ()}
    assert learned.support["B", "A"] < 0
    assert ctbn.learn(SMALL, required="B->A", max_parents=1).parents["A"] == ("B",)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"required": ["A->B"], "forbidden": ["A->*"]}, "both required and forbidden"),
        ({"required": ["A->A"]}, "its own parent"),
        ({"required": ["A-"]}, "not an arc"),
        ({"forbidden": ["a->B"]}, "did you mean 'A'"),
        ({"required": ["*->A"], "max_parents": 1}, "more required parents"),
        ({"score": "aic"}, "not a score"),
        ({"exhaustive": -1}, "whole number"),
        ({"prior_count": float("nan")}, "prior count"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ctbn.CTBNError, match=message):
        ctbn.learn(SMALL, **options)


def test_limits_are_reported(monkeypatch):
    monkeypatch.setattr(structure, "MAX_FAMILY_RATES", 12)
    with pytest.warns(ctbn.CTBNWarning, match="were not tried"):
        assert ctbn.learn(SMALL).parents["B"] == ()
    monkeypatch.setattr(structure, "MAX_SETS", 5)
    with pytest.raises(ctbn.TooLargeError, match="12 sets"):
        ctbn.learn(SMALL)


def test_rates_that_the_data_cannot_give_are_named(float32):
    columns = {"id": [1] * 3, "time": [0, 1, 3], "A": ["a", "b", "b"], "B": ["x", "x", "y"]}
    with pytest.warns(ctbn.CTBNWarning, match="A in 'a' given B=y"):
        learned = ctbn.learn(columns, required=["B->A"])
    assert learned.network.cims["A"].rates[:, 0, 1].tolist() == [1, 1]
    with pytest.raises(ctbn.CTBNError, match="no time passes"):
        ctbn.learn({"id": [1], "time": [0], "A": ["a"]})
    with pytest.raises(ctbn.CTBNError, match=r"row 1.*note is not observed.*`variables=`"):
        ctbn.learn(columns | {"note": ["late", "", "early"]})
    assert ctbn.learn({"id": [1, 1], "time": [0, 1], "A": ["a", "a"]}).parents == {"A": ()}


@pytest.mark.slow
@pytest.mark.optimised
def test_the_command(command, drug, tmp_path):
    data, out = tmp_path / "paths.csv", tmp_path / "learned.yaml"
    command("simulate", "drug", "--paths", 2000, "--horizon", 24, "--seed", 0, "--out", data)
    learn = ("learn", data, "--observed", "complete")
    answer = command(*learn, "--out", out, "--json").json
    assert {name: set(own) for name, own in answer["parents"].items()} == parents_of(drug)
    assert parents_of(ctbn.load(out)) == parents_of(drug)
    shown = command(*learn, "--variables", "Pain,Barometer", "--score", "bic").out
    assert "Barometer (" in shown
    assert "Eating" not in shown
    assert command(*learn, "--out", data).refused("would overwrite it")
