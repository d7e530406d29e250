"""Learning hazard ratios, against brute force over graphs with likelihoods written out here."""

import itertools
import math

import numpy as np
import pytest
from scipy import linalg, optimize

import ctbn_jax as ctbn
from experiments.panel_recovery import simulate_panel
from experiments.settings import ROOT, read_settings

from ..learning_data import write_csv

SETTINGS = read_settings(ROOT / "configs" / "panel_recovery.yaml")
PAIR = simulate_panel(SETTINGS | {"arcs": [["A", "B", 4]], "gap": [1, 1]}, 200, seed=0)
TERMS = [(child, source) for child in (0, 1) for source in (0, 1)]


def maximum(function, count):
    return -optimize.minimize(lambda x: -function(x), np.zeros(count), method="BFGS").fun


def pair_scores():
    """The BIC score of each set of ratios for `PAIR`, by SciPy."""
    joint = ((PAIR["A"] == "on") + 2 * (PAIR["B"] == "on")).reshape(200, -1)
    counts = np.zeros((4, 4))
    np.add.at(counts, (joint[:, :-1], joint[:, 1:]), 1)

    def likelihood(x, chosen):
        logs, generator = dict(zip(chosen, x[4:], strict=True)), np.zeros((4, 4))
        for state, child in itertools.product(range(4), range(2)):
            term, parent = (child, state >> child & 1), state >> 1 - child & 1
            rate = np.exp(x[TERMS.index(term)] + parent * logs.get(term, 0))
            generator[state, [state ^ 1 << child, state]] += rate, -rate
        return np.sum(counts * np.log(linalg.expm(generator)))

    sets = (own for size in range(3) for own in itertools.combinations(TERMS, size))
    return {
        own: maximum(lambda x, own=own: likelihood(x, own), 4 + len(own))
        - len(own) * math.log(counts.sum()) / 2
        for own in sets
    }


def test_a_panel_gives_the_best_of_all_graphs_and_its_support():
    scores, steps = pair_scores(), []
    learned = ctbn.learn(PAIR, observed="panel", score="bic", progress=steps.append)
    assert max(scores, key=scores.get) == ((1, 0),)
    assert learned.parents == {"A": (), "B": ("A",)}
    assert learned.score == pytest.approx(max(scores.values()), abs=5e-3)
    assert learned.support["A", "B"] == pytest.approx(scores[(1, 0),] - scores[()], abs=5e-3)
    ratio = next(row for row in learned.fit.parameters if row["name"] == "A_on_on_B_off_to_on")
    assert ratio["low"] < 4 < ratio["high"]
    assert steps
    bayesian = ctbn.learn(PAIR, observed="panel").support["A", "B"]
    assert bayesian == pytest.approx(learned.support["A", "B"] - math.log(2), abs=5e-3)


def test_required_and_forbidden_arcs_and_the_most_parents():
    learned = ctbn.learn(PAIR, observed="panel", required="B->A")
    assert learned.parents == {"A": ("B",), "B": ("A",)}
    assert learned.support["B", "A"] < 0
    assert ctbn.learn(PAIR, observed="panel", forbidden="A->*").parents["B"] == ()
    assert not ctbn.learn(PAIR, observed="panel", max_parents=0).support


def confounded(subjects=300, seed=1):
    """Complete paths on which z turns both A and B on, and A turns C on."""
    random, rows = np.random.default_rng(seed), []
    for subject in range(subjects):
        z, states, now = subject % 2, [0, 0, 0], 0.0
        while now < 6:
            rows.append((subject, now, z, *states))
            onsets = [0.2 * 8**z, 0.2 * 8**z, 0.3 * 3 ** states[0]]
            waits = random.exponential(size=3) / np.where(states, 1, onsets)
            now, states[waits.argmin()] = now + waits.min(), 1 - states[waits.argmin()]
        rows.append((subject, 6.0, *rows[-1][2:]))
    return dict(zip(["id", "time", *"zABC"], np.transpose(rows), strict=True))


def test_a_covariate_explains_an_arc_away_on_complete_paths():
    table = confounded()
    assert "A" in ctbn.learn(table, variables=[*"ABC"]).parents["B"]
    learned = ctbn.learn(table, covariates="z", score="bic")
    assert learned.parents == {"A": (), "B": (), "C": ("A",)}
    at_risk = (np.diff(table["id"]) == 0) & (table["C"][:-1] == 0)
    time, made = np.diff(table["time"])[at_risk], table["C"][1:][at_risk]
    design = np.column_stack([np.ones(len(time)), *(table[n][:-1][at_risk] for n in "zA")])

    def best(own):
        return maximum(lambda x: made @ own @ x - time @ np.exp(own @ x), own.shape[1])

    jumps = sum(np.count_nonzero(np.diff(table[n])[np.diff(table["id"]) == 0]) for n in "ABC")
    expected = best(design) - best(design[:, :2]) - math.log(jumps) / 2
    assert learned.support["A", "C"] == pytest.approx(expected, abs=1e-3)


def test_a_weight_of_two_is_a_second_copy():
    table = confounded(60)
    twice = {name: np.append(own, own + 1000 * (name == "id")) for name, own in table.items()}
    weighted = ctbn.learn(table | {"w": np.full(len(table["id"]), 2)}, covariates="z", weight="w")
    assert weighted.support
    assert weighted.support == pytest.approx(ctbn.learn(twice, covariates="z").support, abs=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_covariate_explains_an_arc_away_in_a_panel():
    paths = confounded(400)
    visits = list(itertools.product(range(400), np.arange(0, 6, 0.5)))
    places = np.searchsorted(10 * paths["id"] + paths["time"], np.dot(visits, [10, 1]), "right") - 1
    panel = {name: own[places] for name, own in paths.items()} | {"time": [t for _, t in visits]}
    assert ctbn.learn(panel, observed="panel", covariates="z").support.keys() == {("A", "C")}
    with pytest.warns(ctbn.CTBNWarning, match="left out 'z'"):
        assert ctbn.learn(panel, observed="panel").support.keys() & {("A", "B"), ("B", "A")}


@pytest.mark.slow
@pytest.mark.optimised
def test_a_cycle_of_six_is_recovered_from_600_subjects():
    learned = ctbn.learn(simulate_panel(SETTINGS, 600, seed=0), observed="panel")
    assert learned.support.keys() == {(parent, child) for parent, child, _ in SETTINGS["arcs"]}


def test_the_command_starts_from_a_model_and_keeps_odd_names(command, tmp_path):
    odd = np.where(PAIR["A"] == "on", '"on=1, or so"', "off")
    table = {"id": PAIR["id"], "time": PAIR["time"], '"A = a, b"': odd, "B": PAIR["B"]}
    data, out = write_csv(tmp_path / "rows.csv", table), tmp_path / "learned.yaml"
    answer = command("learn", data, "--observed", "panel", "--out", out, "--json").json
    assert answer["parents"] == {"A = a, b": [], "B": ["A = a, b"]}
    assert "A = a, b_on=1, or so_on_B_off_to_on" in ctbn.load(out).parameters
    again = command("learn", data, "--observed", "panel", "--model", out)
    assert f"A = a, b ({answer['arcs'][0]['support']:.1f})" in again.out


def test_a_model_says_which_jumps_its_covariates_act_on():
    model = ctbn.to_dict(ctbn.draft(PAIR, observed="panel").network)
    model["covariates"] = {"z": {"effects": [{"rates": ["B"]}]}}
    learned = ctbn.learn(
        PAIR | {"z": PAIR["id"] % 3}, observed="panel", model=ctbn.from_dict(model)
    )
    assert learned.parents == {"A": (), "B": ("A",)}
    (effect,) = ctbn.to_dict(learned.network)["covariates"]["z"]["effects"]
    assert effect["rates"] == [{"variable": "B"}]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the data do not determine")
def test_a_rate_too_fast_for_the_visits_is_held_back_and_named():
    follower = PAIR | {"B": PAIR["A"]}
    with pytest.warns(ctbn.CTBNWarning, match="held back 'B_.*too fast"):
        learned = ctbn.learn(follower, observed="panel", variables=["A", "B"], forbidden="B->A")
    assert learned.parents["B"] == ("A",)
    assert "fixed" in {row["status"] for row in learned.fit.parameters}


def test_refusals():
    def refused(table, message, **options):
        with pytest.raises(ctbn.CTBNError, match=message):
            ctbn.learn(table, **{"observed": "panel"} | options)

    refused(PAIR, "are for complete paths", exhaustive=2)
    random = np.random.default_rng(0)
    refused(PAIR | {f"V{n}": random.integers(2, size=1200) for n in range(40)}, "joint states")
    model = ctbn.draft(PAIR, observed="panel").network
    refused({name: PAIR[name] for name in ("id", "time", "A")}, "no cell shows B", model=model)
    dying = PAIR | {"D": np.where(np.arange(1200) % 12 == 5, "dead", "alive")}
    refused(dying, "D->A can have no effect", required="D->A", exact_entry="D=dead")
