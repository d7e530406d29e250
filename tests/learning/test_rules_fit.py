"""The likelihood and the fit in named parameters, with derived columns, and in wide networks."""

import json

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import ctbn_jax as ctbn
from tests.inference.test_rules_inference import KEY, both, within
from tests.rule_oracle import JOINT, PARAMETERS, RandomModel, slope

pytestmark = pytest.mark.slow


def epidemic(people=40, **parameters):
    """A star, whose hub is too wide for a table."""
    rules = [ctbn.Rule("S", "I", "beta", per="I"), ctbn.Rule("I", "R", "gamma")]
    edges = [(0, other) for other in range(1, people)]
    options = {"default": "S", "initial": {"P1": "I"}, "parameters": parameters}
    return ctbn.from_graph(edges, ["S", "I", "R"], rules, prefix="P", **options)


def score(net, rows, **options):
    return ctbn.log_likelihood(net, ctbn.Dataset(net, rows, **options))


@both
def test_complete_paths_have_the_likelihood_of_the_tables(wide):
    model = RandomModel(0)
    net, tables = model.network(wide), model.tables()
    paths = ctbn.simulate(net, KEY, horizon=3.0, paths=400)
    rows, data = paths.columns(), ctbn.Dataset(net, paths, observed="complete")
    plain = ctbn.Dataset(tables, rows, observed="complete")
    value, gradient = jax.jit(jax.value_and_grad(ctbn.log_likelihood))(net, data)
    assert_allclose(value, ctbn.log_likelihood(tables, plain), 1e-12)

    def at(**changed):
        return float(ctbn.log_likelihood(model.tables(**changed), plain))

    for name in PARAMETERS:
        assert_allclose(gradient.parameters[name], slope(at, name), 1e-6)
    numbers = [name for name in net.parameters if name not in PARAMETERS]
    start = ctbn.what_if(net, parameters={"k": 5, "m": 0.1, "r": 1})
    found = ctbn.fit(start, paths, observed="complete", fixed=[*numbers, "A"])
    rows = {row["name"]: row for row in found.parameters}
    best = scipy.optimize.minimize(
        lambda x: -at(**dict(zip(PARAMETERS, np.exp(x), strict=True))), np.zeros(3), jac="3-point"
    )
    assert_allclose([rows[name]["estimate"] for name in PARAMETERS], np.exp(best.x), 1e-4)
    for name, truth in PARAMETERS.items():
        within(rows[name]["estimate"], truth, rows[name]["se"])
    assert found.converged and {rows[name]["status"] for name in numbers} == {"fixed"}
    assert_allclose(found.network.parameters["r"], rows["r"]["estimate"])


def test_an_epidemic_is_fitted_in_closed_form_from_its_rules_statistics():
    net = epidemic(beta=2.0, gamma=0.5)
    paths = ctbn.simulate(net, KEY, horizon=4.0, paths=100)
    time, counts = np.sum([*paths.statistics(net).rules.values()], 0)
    found = ctbn.fit(epidemic(beta=1, gamma=1), paths, observed="complete")
    assert_allclose([row["estimate"] for row in found.parameters], counts / time, 1e-9)
    assert_allclose([row["se"] for row in found.parameters], counts**0.5 / time, 1e-9)
    with pytest.raises(ctbn.TooLargeError, match="table of P0, which with 39 parents"):
        ctbn.Dataset(net, paths.columns(), observed="panel")
    with pytest.raises(ctbn.ImpossibleEvidenceError, match="P2=S->I"):
        rows = {
            name: [state] * 2 for name, state in zip(net.variables, "SI" + "S" * 38, strict=True)
        }
        score(net, rows | {"id": [1, 1], "time": [0, 1], "P2": ["S", "I"]}, observed="complete")


def test_a_covariate_in_a_wide_network_shares_a_coefficient_where_rules_share_a_rate():
    net, parts = epidemic(beta=2.0, gamma=0.5), []
    for group, gamma in enumerate([0.5, 1.5]):
        own = ctbn.what_if(net, parameters={"gamma": gamma})
        paths = ctbn.simulate(own, KEY, horizon=4.0, paths=60, first_path=60 * group)
        parts.append(paths.columns(first_id=60 * group))
        parts[-1]["x"] = np.full(len(parts[-1]["id"]), group)
    rows = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    found = ctbn.fit(net, rows, observed="complete", covariates={"x": "gamma"})
    ratio = found.hazard_ratios[0]
    assert len(found.hazard_ratios) == 40 and {r["estimate"] for r in found.hazard_ratios} == {
        ratio["estimate"]
    }
    within(ratio["estimate"], 3, ratio["se"])
    assert_allclose(score(found.network, rows, observed="complete"), found.log_likelihood, 1e-10)
    treated = found.network.with_covariates(x=1).cims["P3"].rates[0, 1, 2]
    assert_allclose(treated, found.network.parameters["gamma"] * ratio["estimate"])


def test_a_derived_column_of_panel_rows():
    model = RandomModel(1)
    rows = {"id": [1] * 3, "time": [0, 0.5, 1.2], "Q": ["no", "", "yes"], "A": ["a0", "a1", ""]}
    first = [("see", model.mask("Q", "no") & model.mask("A", "a0"))]
    rest = [("wait", 0.5, None), ("see", model.mask("A", "a1")), ("wait", 0.7, None)]
    wanted = model.weight([*first, *rest, ("see", model.mask("Q", "yes"))]) / model.weight(first)
    assert_allclose(score(model.network(), rows, observed="panel"), np.log(wanted), 1e-10)
    found = ctbn.predict(model.network(), rows, observed="panel", ahead=[1.0], variables=["P", "Q"])
    seen = [*first, *rest, ("see", model.mask("Q", "yes"))]
    later = model.weight([*seen, ("wait", 1, None), ("see", model.mask("P", "yes"))])
    assert_allclose(found.forecast["P"][0, 0, 1], later / model.weight(seen), 1e-9)
    assert found.sequence["Q"][[0, 2]].tolist() == ["no", "yes"] and "P(Q=yes)" in found.columns()


def test_a_derived_column_of_complete_rows(tmp_path):
    model = RandomModel(1)
    p, a = model.mask("P", "yes"), model.mask("A", "a1")
    rows = {
        "id": [1] * 4,
        "time": [0, 0.5, 0.8, 1.2],
        "P": ["no", "yes", "no", "no"],
        "A": ["a1", "a1", "a0", "a0"],
    }
    steps = [("wait", 0.5, ~p & a), ("jump", ~p, p & a), ("wait", 0.3, p & a)]
    steps += [("jump", a, ~a & ~p), ("wait", 0.4, ~p & ~a)]
    wanted = model.weight(steps) / model.weight([("see", ~p & a)])
    ctbn.save_table(ctbn.read_table(rows, model.network()), tmp_path / "rows.csv")
    assert_allclose(
        score(model.network(), tmp_path / "rows.csv", observed="complete"), np.log(wanted), 1e-10
    )
    with pytest.raises(ctbn.ImpossibleEvidenceError, match="P is yes by the other cells"):
        score(model.network(), rows | {"B": ["b1"] * 4, "D": ["d0"] * 4}, observed="panel")


def test_exact_entry_into_a_derived_state():
    model = RandomModel(2)
    model.document["derived"]["Over"] = model.document["terminal"]
    net, over = model.network(), np.array([*map(model.stops, JOINT)])
    rows = {"id": [1, 1], "time": [0, 2], "Over": ["no", "yes"]}
    wanted = model.weight([("wait", 2, ~over), ("jump", ~over, over)]) / model.weight(
        [("see", ~over)]
    )
    assert_allclose(
        score(net, rows, observed="panel", exact_entry="Over=yes"), np.log(wanted), 1e-10
    )
    with pytest.raises(ctbn.CTBNError, match="P=yes can be left"):
        score(net, rows | {"P": ["no", "yes"]}, observed="panel", exact_entry="P=yes")


@pytest.mark.parametrize("optimizer", ["lbfgs", "em"])
def test_a_rate_and_a_ratio_are_two_rates_of_a_table_by_other_names(optimizer):
    y, x = ctbn.Variable("Y", ["off", "on"]), ctbn.Variable("X", ["well", "ill"])
    rules = [
        ctbn.Rule("well", "ill", "onset", ratios={"Y=on": "ratio"}),
        ctbn.Rule("ill", "well", 1.0),
    ]
    net = ctbn.Network(
        [ctbn.CIM(y, [[0, 0.3], [0.3, 0]]), ctbn.Rules(x, rules)],
        parameters={"onset": 0.3, "ratio": 4},
    )
    times = np.arange(6) / 2
    states = np.asarray(ctbn.simulate(net, KEY, horizon=3.0, paths=300).at(times)).reshape(-1, 2)
    rows = {"id": np.arange(300).repeat(6), "time": np.tile(times, 300)}
    rows |= {v.name: np.array(v.states)[own] for v, own in zip((y, x), states.T, strict=True)}
    found = ctbn.fit(net, rows, observed="panel", optimizer=optimizer)
    plain = ctbn.fit(net.as_tables(), rows, observed="panel", tied=["X=ill->well"])
    assert_allclose(found.log_likelihood, plain.log_likelihood, 1e-9)
    for own, other in zip(found.rates, plain.rates, strict=True):
        assert own["given"] == other["given"]
        assert_allclose([own["estimate"], own["se"]], [other["estimate"], other["se"]], 1e-3)
    ratio, row = found.interval(lambda net: net.parameters["ratio"]), found.parameters[1]
    assert_allclose(ratio, [row["estimate"], row["low"], row["high"]], 1e-4)
    forecasts = [
        ctbn.predict(own, rows, observed="panel", ahead=[1.0]).forecast["X"]
        for own in (found, plain)
    ]
    assert_allclose(*forecasts, 1e-3)


def test_the_liver_study_is_scored(shared, command):
    folder = shared / "data" / "pbc"
    flags = "--observed", "panel", "--exact-entry", "death=dead", "--json"
    found = command("score", folder / "pbc.yaml", folder / "pbc.csv", *flags).json
    wanted = json.loads((folder / "answers.json").read_text())["start_log_likelihood"]
    assert found["log_likelihood"] == pytest.approx(wanted, abs=1e-6)
