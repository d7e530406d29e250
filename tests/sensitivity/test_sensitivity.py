"""Ranking rates, sweeps, intervals, what-if changes, and the two worked examples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import ctbn_jax as ctbn
from experiments import dosing, repairable
from experiments.settings import ROOT, read_settings

from .. import long_run_oracle as exact
from ..oracle import DRUG, Dense, random_network

SIZES = (2, 3)
FALLS = ctbn.Target.mean_passage("Barometer=falling")


@pytest.fixture
def barometer():
    return ctbn.load("barometer")


def mean_until_falling(steady_to_falling, rising_to_falling=0.01):
    matrix = [[steady_to_falling + 0.05, -0.05], [-0.2, 0.2 + rising_to_falling]]
    return np.linalg.solve(matrix, np.ones(2)).mean()


def test_the_command_matches_the_reference(command, tmp_path):
    picture = tmp_path / "tornado.svg"
    found = command("sensitivity", "drug", "Pain=yes@3", "--plot", picture, "--json").json
    assert_allclose(found["value"], DRUG["queries"][0]["pain_yes"][3], atol=1e-10)
    for reference in DRUG["derivatives_of_pain_yes_at_3"]["values"]:
        cells = [
            rate["derivative"]
            for rate in found["rates"]
            if all(rate[key] == reference[key] for key in ("variable", "from", "to"))
            and reference["given"].items() <= rate["given"].items()
        ]
        assert cells
        assert_allclose(sum(cells), reference["derivative"], rtol=0, atol=2e-9)
    first = found["rates"][0]
    assert (first["name"], len(found["rates"])) == ("Uptake=yes->no", 90)
    assert_allclose(first["elasticity"], first["derivative"] * 0.5 / found["value"])
    assert "Uptake=yes-&gt;no" in picture.read_text()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["long_run", "mean_passage"])
def test_each_derivative_is_right_and_each_jump_is_undefined(kind):
    target, tally = getattr(ctbn.Target, kind)("V0=s1 & V1=s2"), {"jump": 0, "opened": 0}
    for seed in range(10):
        net = random_network(seed, SIZES, zeros=0.5, decades=3)
        net = net.replace(
            initial={
                "V1": "s0",
                "V0": ctbn.Initial(net.variables["V0"], np.eye(2)[[0, 0, 0]], net.variables["V1"]),
            }
        )
        dense, found = Dense(net), ctbn.sensitivity(net, target)
        holds = dense.weights("V0", "s1") * dense.weights("V1", "s2")
        waiting = (1 - holds)[:, None] if kind == "mean_passage" else 1
        weights = holds if kind == "long_run" else (1 - holds) * 1e40
        for effect in found.rates if np.isfinite(found.value) else ():
            way = Dense(ctbn.what_if(net, rates={"V0": 0, "V1": 0, effect.name: 1})).generator
            slope = exact.slope(dense.generator * waiting, way * waiting, dense.initial, weights)
            tally["jump"] += abs(slope) > 1e12
            assert abs(slope) < 1e12 or effect.derivative is None
            assert effect.rate == 0 or effect.derivative is not None
            if effect.derivative is not None:
                tally["opened"] += effect.rate == 0 and abs(slope) > 1e-6
                assert_allclose(effect.derivative, slope, rtol=1e-8, atol=1e-10 * (1 + found.value))
    assert min(tally.values()) > 0, tally


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["dense", "matrix-free"])
def test_derivatives_keep_their_digits_where_the_mean_is_1e20_repairs(engine):
    variable, failure = ctbn.Variable("Down", range(5)), 1e-5
    rates = failure * np.eye(5, k=1) + np.eye(5, k=-1)
    net = ctbn.Network([ctbn.CIM(variable, rates)], {"Down": "0"})
    found = ctbn.sensitivity(net, ctbn.Target.mean_passage("Down=4", method=ctbn.Exact(engine)))
    assert_allclose(found.value, 1e20 + 2e15 + 3e10 + 4e5, rtol=1e-13)
    waiting = (np.arange(5) < 4).astype(float)
    for effect in found.rates:
        way = np.outer(np.eye(5)[int(effect.source)] * waiting, np.eye(5)[int(effect.destination)])
        slope = exact.slope(rates * waiting[:, None], way, np.eye(5)[0], waiting * 1e40, 1e-32)
        assert_allclose(effect.derivative, slope, rtol=1e-8)


def test_the_command_says_what_is_undefined(command, barometer, tmp_path):
    path = tmp_path / "fork.yaml"
    ctbn.save(
        ctbn.what_if(barometer, rates={"Barometer=falling->*": 0, "Barometer=rising->*": 0}), path
    )
    arguments = ("sensitivity", path, "Barometer=falling", "--long-run")
    rates = {r["name"]: r["derivative"] for r in command(*arguments, "--json").json["rates"]}
    assert_allclose(rates["Barometer=steady->falling"], 0.5 * 0.05 / 0.1**2)
    assert rates["Barometer=rising->steady"] is None
    assert "undefined" in command(*arguments).out
    assert command(*arguments[:3], "--passage", "--json").json["value"] is None


@pytest.mark.slow
def test_the_command_sweeps_a_reward_and_bounds_it(command):
    found = command(
        "sensitivity",
        "barometer",
        "--reward",
        "Barometer=falling,steady,rising",
        "2",
        "--discount",
        "0.1",
        "--sweep",
        "Barometer",
        "0:2:1",
        "--spread",
        "0.3",
        "--json",
    ).json
    assert_allclose([found["value"], *found["sweep"]["values"]], 20)
    assert_allclose(list(found["intervals"]["delta"].values()), [20, 20, 0], atol=1e-12)


@pytest.mark.slow
def test_a_sweep_over_two_rates(barometer):
    values = {"Barometer=steady->falling": [0, 0.05, 2], "Barometer=rising->falling": [0.01, 1]}
    expected = [[mean_until_falling(a, b) for b in (0.01, 1)] for a in (0, 0.05, 2)]
    assert_allclose(ctbn.sweep(barometer, FALLS, values), expected, rtol=1e-12)


@pytest.mark.slow
def test_intervals(barometer):
    """The mean falls with this one rate, so its quantiles are those of the rate."""
    spread = {"Barometer=steady->falling": 0.1}
    expected = [mean_until_falling(0.05 * np.exp(z * 0.1)) for z in (1.959964, -1.959964)]
    delta = ctbn.uncertainty(barometer, FALLS, spread)
    assert_allclose([delta.low, delta.high], expected, rtol=2e-3)
    sampled = ctbn.uncertainty(barometer, FALLS, spread, draws=4000, key=jax.random.key(0))
    assert_allclose([sampled.low, sampled.high], expected, rtol=1.5e-2)
    assert_allclose(sampled.stderr, delta.stderr, rtol=0.05)
    # All rates in step only change the unit of time.
    rows = {f"Barometer={state}->*": 0.1 for state in ("falling", "steady", "rising")}
    together = ctbn.uncertainty(barometer, FALLS, rows, correlation=np.ones((3, 3)))
    assert_allclose(together.stderr, 0.1 * together.value, rtol=1e-7)
    elasticities = [effect.elasticity for effect in ctbn.sensitivity(barometer, FALLS).rates]
    apart = ctbn.uncertainty(barometer, FALLS, 0.1)
    assert_allclose(apart.stderr, 0.1 * apart.value * np.linalg.norm(elasticities))


def test_rates_are_set_and_scaled_by_name_under_jit(drug):
    @jax.jit
    def change(net, value):
        high = "Pain=yes->no|Concentration=high"
        return ctbn.what_if(net, rates={"Uptake=no->yes": value}, scale={high: value})

    changed, expected = change(drug, 3.0), np.array(drug.cims["Pain"].rates)
    expected[2, :, 1, 0] *= 3
    assert_allclose(changed.cims["Pain"].rates, expected)
    assert_allclose(changed.cims["Uptake"].rates, [[0, 3], [0.5, 0]])


def test_holding_a_variable_is_not_observing_it():
    net = ctbn.load("example-4.1")
    held = Dense(ctbn.what_if(net, hold={"Z": "z2"}))
    joint = held.infer([1.0])[0]
    assert_allclose(held.marginal(joint, "Z"), [[0, 1]])
    assert_allclose(held.marginal(joint, "Y"), held.marginal(Dense(net).infer([1.0])[0], "Y"))


@pytest.mark.slow
def test_scheduled_changes_compose_and_have_a_gradient_in_their_time(barometer):
    def falling(at):
        slow = ctbn.what_if(barometer, scale={"Barometer": 0.5}, at=2.0)
        plan = ctbn.what_if(slow, scale={"Barometer": 4.0}, at=at, until=3.0)
        return ctbn.infer(plan, 5.0).prob(Barometer="falling")

    dense, both = Dense(barometer), jax.jit(jax.value_and_grad(falling))
    for at, clock, speed in ((1.0, 1 + 4 + 2 + 1, -3), (2.5, 2 + 0.25 + 1 + 1, -1.5)):
        state = dense.initial @ scipy.linalg.expm(dense.generator * clock)
        assert_allclose(both(at), [state[0], speed * (state @ dense.generator)[0]], rtol=1e-10)
    assert np.isnan(both(4.0)[0])


@pytest.mark.slow
def test_a_second_dose_and_a_later_hold(drug):
    net = ctbn.Network([drug.cims["Uptake"]], {"Uptake": "yes"})

    def hours(dose, stop):
        plan = ctbn.what_if(net, hold={"Uptake": "yes"}, at=dose, until=dose)
        plan = ctbn.what_if(plan, hold={"Uptake": "no"}, at=stop, until=stop + 1)
        return ctbn.expected_reward(plan, {"Uptake=yes": 1}, 5.0, discount=0.25)

    def course(start, end):
        return np.exp(-0.25 * start) * -np.expm1(-0.75 * (end - start)) / 0.75

    hours = jax.jit(hours)
    assert_allclose(hours(2.0, 3.0), course(0, 2) + course(2, 3))
    assert_allclose(hours(2.0, 0.5), course(0, 0.5) + course(2, 5))
    assert_allclose(hours(2.0, 1.5), course(0, 1.5))  # the later change overrules the dose


@pytest.mark.slow
def test_a_hold_can_end(barometer):
    plan = ctbn.what_if(barometer, hold={"Barometer": "rising"}, until=2.0)
    assert_allclose(ctbn.passage(plan, "Barometer=falling", after=2.0).mean(), 0.3 / 0.011)
    assert_allclose(ctbn.passage(plan, "Barometer=falling").mean(), 2 + 0.3 / 0.011)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda n: ctbn.what_if(n, hold={"Barometer": "high"}, at=2), "not a state"),
        (lambda n: ctbn.what_if(n, rates={"Barometer": -1}), "not negative"),
        (lambda n: ctbn.what_if(n, scale={"Barometer=up->steady": 2}), "not a state"),
        (lambda n: ctbn.what_if(n, scale="Barometer"), "expected a mapping"),
        (lambda n: ctbn.what_if(n, at=2, until=1), "before it begins"),
        (lambda n: ctbn.sweep(n, FALLS, {"Barometer": []}), "list of values"),
        (lambda n: ctbn.sweep(n, FALLS, {"Barometer": [1], "Barometer=*->rising": [1]}), "two of"),
        (lambda n: ctbn.uncertainty(n, FALLS, 0.1, draws=100), "a key"),
        (lambda n: ctbn.uncertainty(n, FALLS, {"Barometer": 1}, correlation=[[2]]), "ones on"),
        (lambda n: ctbn.sensitivity(n, "Barometer=falling"), "STATE@TIME"),
        (lambda n: jax.jit(lambda n: ctbn.sensitivity(n, FALLS))(n), "call the target"),
    ],
)
def test_bad_input_is_named(barometer, attempt, words):
    with pytest.raises(ctbn.CTBNError, match=words):
        attempt(barometer)


@pytest.mark.slow
def test_the_repairable_example(tmp_path):
    results = repairable.run(read_settings(ROOT / "configs" / "repairable.yaml"), tmp_path)
    assert results["relative error against the closed form"] < 1e-12
    # To first order, the system fails when a second part does during the repair of a first.
    first_order = 2 * (1e-10 + 3e-10 + 3e-10) + (2e-5 * 5e-5 + 5e-6 * 2e-5) / 0.5
    assert_allclose(results["mean time to failure"], 1 / first_order, rtol=1e-3)
    assert (tmp_path / "repairable.png").is_file()


def test_the_dosing_example_finds_a_known_optimum():
    def hours(rates):
        return jnp.stack([1 / rates[0] + 1 / rates[1], rates[0] + 4 * rates[1]])

    settings = read_settings(ROOT / "configs" / "dosing.yaml") | {
        "drowsy_limit": 3.0,
        "learning_rate": 0.03,
    }
    assert_allclose(dosing.optimise(hours, settings)[-1], [1, 0.5], rtol=5e-3)


@pytest.mark.slow
def test_in_a_schedule_a_rate_changes_in_every_phase():
    """The rate is held at zero, then doubled. Another is zero throughout."""
    net = ctbn.what_if(ctbn.load("example-4.1"), rates={"Y=y2->y1": 0})
    plan = ctbn.what_if(net, hold={"Y": "y1"}, until=0.3)
    plan = ctbn.what_if(plan, scale={"Y=y1->y2": 2}, at=0.6)

    def dense(plan):
        phases = [Dense(own) for own in plan.networks]
        joint = phases[0].initial
        for phase, length in zip(phases, (0.3, 0.3, 0.4), strict=True):
            joint = joint @ scipy.linalg.expm(phase.generator * length)
        return joint @ phases[0].weights("Z", "z2")

    found = ctbn.sensitivity(plan, "Z=z2@1")
    assert found.value == pytest.approx(dense(plan))
    for effect in found.rates:
        if effect.rate:
            low, high = (ctbn.what_if(plan, scale={effect.name: 1 + h}) for h in (-1e-5, 1e-5))
        else:
            low, high = plan, ctbn.what_if(plan, rates={effect.name: 2e-7})
        slope = (dense(high) - dense(low)) / (2e-5 * effect.rate or 2e-7)
        assert effect.derivative == pytest.approx(slope, rel=1e-5, abs=1e-9)
    assert {e.name: e.rate for e in found.rates}["Y=y1->y2"] == net.cims["Y"].rates[0, 1]
    swept = ctbn.sweep(plan, "Z=z2@1", {"Y=y1->y2": [0.5, 3.0]}, scale=True)
    truth = [dense(ctbn.what_if(plan, scale={"Y=y1->y2": factor})) for factor in (0.5, 3.0)]
    np.testing.assert_allclose(swept, truth, rtol=1e-9)
    settled = ctbn.sensitivity(
        ctbn.what_if(net, scale={"Z": 2}, until=1.0), ctbn.Target.long_run("Z=z2")
    )
    plain = ctbn.sensitivity(net, ctbn.Target.long_run("Z=z2"))
    np.testing.assert_allclose(
        *([e.elasticity for e in own.rates[:2]] for own in (settled, plain)), rtol=1e-6
    )
