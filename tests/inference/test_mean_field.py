"""Mean field, against exact inference where it is exact, and the paper's equations elsewhere."""

import ast
import dataclasses
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.linalg

import ctbn_jax as ctbn
from ctbn_jax import extend
from ctbn_jax._model import terms
from experiments.networks import contacts, shared_ring

from ..mean_field_oracle import mean_field
from ..oracle import Dense, random_network, random_observations
from .test_methods import TIMES as AWKWARD_TIMES
from .test_methods import awkward

METHOD = ctbn.MeanField(steps=128)  # one size, so that tests share kernels
TIMES = np.array([0.0, 0.7, 1.9, 3.0])
slow = pytest.mark.slow
strongly_coupled = pytest.mark.filterwarnings("ignore::ctbn_jax.CTBNWarning")


def uncoupled(net):
    """With the same graph, but every setting of the parents has the first one's numbers."""

    def first(table, own_axes):
        table = np.asarray(table)
        return np.broadcast_to(table[(0,) * (table.ndim - own_axes)], table.shape)

    cims = [ctbn.CIM(own.variables, first(own.rates, 2), own.parents) for own in net.cims.values()]
    starts = {
        name: ctbn.Initial(own.variable, first(own.probabilities, 1), own.parents)
        for name, own in net.initial.items()
    }
    return ctbn.Network(cims, starts)


def pair(rates, initial=None):
    """A → B, where A jumps at the rates 1 and 2."""
    a, b = (ctbn.Variable(name, ["off", "on"]) for name in "AB")
    return ctbn.Network([ctbn.CIM(a, [[0, 1], [2, 0]]), ctbn.CIM(b, rates, [a])], initial)


def ask(net, *texts, times=(0.5, 1.0), method=METHOD, **options):
    return ctbn.infer(net, np.array(times), ctbn.Evidence.parse(texts), method=method, **options)


def assert_same(found, exact, tolerance=1e-9):
    for variable in exact.variables:
        ours, theirs = (answer.marginal(variable.name) for answer in (found, exact))
        np.testing.assert_allclose(ours, theirs, atol=tolerance)
    np.testing.assert_allclose(found.log_evidence, exact.log_evidence, tolerance, tolerance)


def test_it_is_written_with_public_names_only():
    files = (Path(ctbn.__file__).parent / "_inference" / "mean_field").glob("*.py")
    nodes = [node for path in files for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    assert {node.level for node in imports} == {0, 1}
    assert {n.module for n in imports if n.module.startswith("ctbn_jax")} == {"ctbn_jax"}
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    for name, module in (("ctbn", ctbn), ("extend", extend)):
        used = {node.attr for node in attributes if getattr(node.value, "id", None) == name}
        assert used and used <= set(module.__all__)
    others = {node.attr for node in attributes if getattr(node.value, "id", None) != "self"}
    assert {name for name in others if name.startswith("_")} == {"_replace"}
    assert "structure" not in others


@pytest.mark.parametrize("setting", [{"steps": 1}, {"tolerance": 0}, {"max_iterations": 2.5}])
def test_bad_settings_are_named(setting):
    with pytest.raises(ctbn.CTBNError, match=next(iter(setting))):
        ctbn.MeanField(**setting)


def test_too_many_steps_are_refused_before_they_take_memory(drug):
    with pytest.raises(ctbn.TooLargeError, match="lower `steps`"):
        ctbn.infer(drug, 1.0, method=ctbn.MeanField(steps=10**9))


@slow
@pytest.mark.parametrize(("seed", "decades"), [(0, 1), (1, 3), (2, 8)])
def test_it_is_exact_for_independent_variables(seed, decades):
    net, seen = uncoupled(random_network(seed, decades=decades)), random_observations(seed)
    found, dense = ask(net, *seen, times=TIMES), Dense(net)
    joint, log_evidence = dense.infer(TIMES, seen)
    for name in net.variables:
        np.testing.assert_allclose(found.marginal(name), dense.marginal(joint, name), atol=1e-8)
    assert found.log_evidence == pytest.approx(log_evidence, 1e-8)
    assert found.approximate and found.lower_bound and found.converged


@slow
@strongly_coupled
def test_its_bound_is_never_above_the_log_evidence_and_closes_with_the_coupling():
    gaps = {}
    for decades in (0.02, 0.2, 1, 3):
        for seed in range(8):
            net, seen = random_network(seed, decades=decades), random_observations(seed)
            net = net if decades >= 1 else net.replace(initial=dict(uncoupled(net).initial))
            found = ask(net, *seen, times=TIMES)
            assert found.converged or decades > 1
            gaps[decades, seed] = Dense(net).infer(TIMES, seen)[1] - found.log_evidence
    assert min(gaps.values()) > 0
    assert all(50 < gaps[0.2, seed] / gaps[0.02, seed] < 200 for seed in range(8))


@slow
@strongly_coupled
def test_it_solves_the_papers_equations():
    net = random_network(3)
    net = net.replace(initial=dict(uncoupled(net).initial))
    plain = ctbn.Network(
        net.cims,
        {
            n: np.reshape(own.probabilities, (-1, own.variable.size))[0]
            for n, own in net.initial.items()
        },
    )
    marginals, bound = mean_field(plain, 2.0, {"V0": [0, 1], "V3": [0.2, 0.9, 0, 1.5]})
    seen = "V0=s1@2", "V3=s0:0.2,s1:0.9,s3:1.5@2"
    found = ask(plain, *seen, times=[0.01, 0.51, 1.51, 1.99])
    for name, own in marginals.items():
        np.testing.assert_allclose(found.marginal(name), own[[0, 25, 75, 99]], atol=1e-4)
    assert found.log_evidence == pytest.approx(bound, abs=1e-4)


@slow
def test_one_hidden_variable_is_exact_even_where_it_decides_a_zero():
    net = pair([[[0, 0], [1, 0]], [[0, 3], [0.5, 0]]])
    seen = ctbn.Evidence.parse("B=off@0..0.4", "B=on@0.4..1")
    found, exact = (
        ctbn.expected_statistics(net, 0.8, seen, method=m) for m in (METHOD, ctbn.Exact())
    )
    for name in "AB":
        np.testing.assert_allclose(found.time[name], exact.time[name], atol=1e-9)
        np.testing.assert_allclose(found.counts[name], exact.counts[name], atol=1e-9)
    assert found.converged


@slow
def test_forcings_changes_and_filtering_are_exact_for_independent_variables():
    schedule, seen = awkward()
    forcing = {"V0": ["s1", "s0", "s1", "s0", "s1"], "V1": [None, "s2", None, "s1", "s0"]}
    schedule = ctbn.Schedule([*map(uncoupled, schedule.networks)], schedule.changes, forcing)
    methods = ctbn.MeanField(), ctbn.Exact()
    assert_same(
        *(ctbn.infer(schedule, AWKWARD_TIMES, seen, filtered=True, method=m) for m in methods)
    )


@slow
def test_zeros_stiffness_and_rare_evidence_give_the_answer_or_their_cause():
    def alone(up, down):
        return pair([[[0, up], [down, 0]]] * 2, {"B": "off"})

    for up, down in ((1e-200, 1), (1e7, 2e7), (2000, 0)):
        found = ask(alone(up, down), "B=off@0.7" if down == 0 else "B=on@0.7", times=[0.5, 0.7])
        settled = up / (up + down) * -np.expm1(-0.7 * (up + down))
        assert found.log_evidence == pytest.approx(np.log(settled) if down else -1400, 1e-6)
    with pytest.raises(ctbn.ImpossibleEvidenceError, match=r"B=on@0\.7"):
        ask(alone(0, 1), "B=on@0.7")
    with pytest.raises(ctbn.NumericalError, match="underflow"):
        ask(alone(1e6, 0), "B=off@0.7")
    with pytest.raises(ctbn.NumericalError, match="raise `steps`"):
        ask(alone(1e14, 1e14), "B=off@0.7")
    with pytest.warns(ctbn.CTBNWarning, match="the coupling at . is strong"):
        found = ask(pair([[[0, 0.01], [1, 0]], [[0, 3], [1, 0]]]), "B=on@0.7")
    with pytest.warns(ctbn.CTBNWarning, match="only the product"):
        found.prob(A="on", given={"B": "on"})


@slow
def test_under_jit_vmap_and_grad():
    """One kernel gives the derivatives of a batch, whose last member cannot be solved."""
    method = ctbn.MeanField(steps=24, tolerance=1e-12)
    seen = ctbn.Evidence.parse("B=on@0.7", "A=off:0.3,on:1@0.2").bind(pair(np.zeros((2, 2, 2))))

    def figure(numbers):
        net = pair(numbers[:4].reshape(2, 2, 1) * (1 - np.eye(2))[None], {"A": numbers[4:6]})
        points = dataclasses.replace(seen.points, times=numbers[6:8])
        found = ctbn.infer(net, numbers[8], dataclasses.replace(seen, points=points), method=method)
        return found.log_evidence + 3 * found.prob(A="on"), found.status

    point = np.array([0.6, 1.0, 2.1, 0.7, 1.0, 0.0, 0.2, 0.7, 0.43])
    batch = np.vstack([point, point + 1e-7 * np.eye(9), point * (np.arange(9) > 0)])
    run = jax.jit(jax.vmap(jax.value_and_grad(figure, has_aux=True)))
    (values, statuses), gradients = jax.device_get(run(batch))
    np.testing.assert_allclose(gradients[0], (values[1:-1] - values[0]) / 1e-7, atol=2e-5)
    assert statuses.tolist() == [ctbn.Status.OK] * 10 + [ctbn.Status.UNSUITABLE]
    assert np.isnan(values[-1]) and np.isnan(gradients[-1]).all()


@slow
def test_counts_of_a_wide_network_give_what_its_tables_give(monkeypatch):
    model = contacts(7)
    seen = ctbn.Evidence.parse("X0=I@1", "X4=S@1.5", "Alarm=no:0.3,yes:1@0.5")
    with warnings.catch_warnings(action="ignore"):
        tables = ctbn.expected_statistics(ctbn.from_dict(model), 1.5, seen, method=METHOD)
        monkeypatch.setattr(terms, "_MOST_EXPANDED", 0)
        wide = ctbn.expected_statistics(ctbn.from_dict(model), 1.5, seen, method=METHOD)
    for name in model["variables"]:
        counts = np.reshape(tables.counts[name], (-1, 2, 2)).sum(0)
        np.testing.assert_allclose(wide.counts[name], counts, rtol=1e-6)
        np.testing.assert_allclose(wide.rules[name].counts[1:], counts[[0, 1], [1, 0]], rtol=1e-6)
    infected = sum(np.indices((2,) * 6))
    contact = (tables.time["X0"][..., 0] * infected).sum()
    assert wide.rules["X0"].time[0] == pytest.approx(float(contact), 1e-6)


@slow
def test_a_derived_variable_may_be_observed_if_it_leaves_the_others_independent():
    rules = [{"from": "up", "to": "down", "rate": 1}, {"from": "down", "to": "up", "rate": 2}]
    part = {"states": ["up", "down"], "transitions": rules}
    model = {"variables": {"A": part, "B": part}, "derived": {"Failed": "A=down | B=down"}}
    net = ctbn.from_dict(model)
    seen, options = ("Failed=no@0.1..0.3", "Failed=no@0.8"), {"variables": ["A", "B"]}
    assert_same(ask(net, *seen, **options), ask(net, *seen, method=ctbn.Exact(), **options))
    with pytest.raises(ctbn.CTBNError, match=r"zero rates make mean field unusable.* Failed"):
        ask(net, "Failed=no@0.1..0.3", "Failed=yes@0.8", **options)


@slow
def test_the_command_says_what_its_figures_are(command, tmp_path):
    ctbn.save(pair([[[0, 1], [1, 0]], [[0, 2], [1, 0]]]), model := tmp_path / "pair.yaml")
    query = "query", model, "A", "--at=0.5,1", "--observe=B=on@0.7", "--method=mean-field"
    same = "--steps=128", "--max-iterations=100"
    exact, found = (
        command(*query[:-1], "--json").json,
        command(*query, *same, "--json").json,
    )
    assert found["approximate"] and found["converged"] and found["lower_bound"]
    assert 0 < exact["log_evidence"] - found["log_evidence"] < 0.05
    assert "at least" in command(*query, *same).out
    early = command(*query, "--steps=128", "--max-iterations=2")
    assert "NOT CONVERGED" in early.out and "raise --max-iterations" in early.err
    assert command(*query[:-1], "--steps=128").refused("belongs to --method mean-field")


@slow
def test_variational_em_is_near_the_exact_fit_of_a_weakly_coupled_ring():
    truth = {"rise": 0.4, "fall": 0.8, "pull": 1.2}
    net, rng = ctbn.from_dict(shared_ring(3, truth)), np.random.default_rng(0)
    dense, states = Dense(net), [rng.integers(8, size=60)]
    step = scipy.linalg.expm(dense.generator * 0.5).cumsum(1)
    for _ in range(5):
        states.append((rng.random((60, 1)) > step[states[-1]]).sum(1))
    columns = np.array(["down", "up"])[dense.states[np.transpose(states).ravel()]].T
    rows = {"id": np.arange(60).repeat(6), "time": np.tile(np.arange(6) / 2, 60)}
    rows |= dict(zip(dense.names, columns, strict=True))
    guess = ctbn.from_dict(shared_ring(3, dict.fromkeys(truth, 1.0)))
    with pytest.warns(ctbn.CTBNWarning, match="leave out any bias of MeanField"):
        found = ctbn.fit(guess, rows, observed="panel", method=METHOD)
    assert found.converged and found.log_likelihood is None
    exact = ctbn.fit(guess, rows, observed="panel")
    for ours, theirs in zip(found.parameters, exact.parameters, strict=True):
        assert abs(ours["estimate"] - theirs["estimate"]) < 0.5 * theirs["se"]
        assert ours["se"] == pytest.approx(theirs["se"], 0.3)
