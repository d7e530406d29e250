"""Long-run distributions and passage times of networks, on both engines, and independence."""

import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import ctbn_jax as ctbn
from ctbn_jax._model.condition_reader import read_condition
from experiments.networks import chain

from .. import long_run_oracle as exact
from ..oracle import DRUG, Dense, random_network

engines = pytest.mark.parametrize("engine", ["dense", "matrix-free"])
SIZES, NAMES, TARGET = (2, 3, 2), ("V0", "V1", "V2"), "V1=s2 & V2=s0"
SPARSE = [(0, 1), (0, 4), (0.4, 1), (0.4, 4), (0.6, 2), (0.8, 2)] * 3


def in_target(dense):
    return dense.weights("V1", "s2") * dense.weights("V2", "s0") > 0


def test_example_3_1():
    hungry, eating = ctbn.Variable("H", ["h1", "h2"]), ctbn.Variable("E", ["e1", "e2"])
    cim = ctbn.CIM(eating, [[[-0.01, 0.01], [10, -10]], [[-2, 2], [0.01, -0.01]]], hungry)
    assert_allclose(1 / ctbn.MarkovProcess(cim.matrix[1]).holding_rates()[0], 1 / 2)
    assert_allclose(1 / ctbn.MarkovProcess(cim.matrix[0]).holding_rates()[1], 1 / 10)


def test_example_3_3(drug):
    parents = {name: {p.name for p in cim.parents} for name, cim in drug.cims.items()}
    cycle = [parents[name] for name in ("Hungry", "Stomach", "Eating")]
    assert cycle == [{"Stomach"}, {"Eating"}, {"Hungry"}]
    assert parents["Concentration"] == {"Stomach", "Uptake"}
    assert (parents["Pain"], parents["Drowsy"]) == (
        {"Concentration", "Barometer"},
        {"Concentration"},
    )


def test_example_3_4():
    expected = [[-6, 1, 5, 0], [2, -9, 0, 7], [6, 0, -9, 3], [0, 8, 4, -12]]
    assert_allclose(ctbn.MarkovProcess.of(ctbn.load("example-3.4")).matrix, expected)


def test_example_4_1():
    slow = ctbn.load("example-4.1")
    for net, z1 in ((slow, 0.71497585), (ctbn.what_if(slow, scale={"Y": 10}), 0.74183007)):
        answer = ctbn.stationary(net)
        assert_allclose(answer.marginal("Y"), [2 / 3, 1 / 3])
        assert_allclose(answer.marginal("Z"), [z1, 1 - z1], atol=5e-9)


@pytest.mark.slow
def test_the_commands_match_the_reference(command):
    found = command("stationary", "drug", "Pain", "--json").json["marginals"]
    assert found == {"Pain": pytest.approx(DRUG["stationary_pain"], abs=1e-12)}
    times = ",".join(map(str, DRUG["times"]))
    found = command("passage", "drug", "Pain=no", "--at", times, "--json").json
    assert found["times"] == DRUG["times"]
    assert_allclose(found["cdf"], DRUG["first_time_pain_is_no"]["cdf"], rtol=0, atol=1e-10)
    assert_allclose(found["mean"], DRUG["first_time_pain_is_no"]["mean"], rtol=0, atol=1e-10)


@pytest.mark.slow
@engines
def test_random_networks_many_of_them_reducible(engine):
    method, means = ctbn.Exact(engine), []
    for seed, (zeros, decades) in enumerate(SPARSE):
        net = random_network(seed, SIZES, zeros, decades)
        dense, answer = Dense(net), ctbn.stationary(net, method=method)
        found, expected = answer.joint(*NAMES).ravel(), exact.limit(dense.generator, dense.initial)
        assert_allclose(found, expected, rtol=float(answer.error_bound), atol=1e-28)
        assert found.min() >= 0
        mean, ends = exact.passage(dense.generator, dense.initial, in_target(dense))
        wait = ctbn.passage(net, TARGET, method=method)
        assert_allclose([wait.mean(), wait.probability()], [mean, ends.sum()], rtol=1e-9)
        moment = ctbn.arrival(net, TARGET, method=method).joint(*NAMES)
        assert_allclose(moment.ravel(), ends / ends.sum(), rtol=1e-9)
        means.append(mean)
    assert 4 <= np.isinf(means).sum() <= len(means) - 4


@engines
def test_the_curve_of_a_wait_after_evidence(engine):
    net, seen = random_network(3, SIZES), ["V0=s1@0.4", "V1=s0:0.2,s2:0.9@0.9"]
    dense, times = Dense(net), np.array([2.0, 0.0, 0.5])
    stopped = dense.generator * ~in_target(dense)[:, None]
    for after, begins in ((None, 0.9), (1.5, 1.5)):
        start = dense.infer([begins], seen)[0][0]
        wait = ctbn.passage(
            net, TARGET, ctbn.Evidence.parse(seen), after=after, method=ctbn.Exact(engine)
        )
        expected = [start @ scipy.linalg.expm(stopped * t) @ in_target(dense) for t in times]
        assert_allclose(wait.cdf(times), expected, rtol=1e-9)
        assert_allclose(wait.mean(), exact.passage(stopped, start, in_target(dense))[0], rtol=1e-9)


@engines
def test_evidence_decides_between_closed_classes(engine):
    net = ctbn.what_if(random_network(1, SIZES), rates={"V0": 0})
    dense, seen = Dense(net), ["V0=s0:0.1,s1:0.7@0.4", "V1=s2@0.9"]
    answer = ctbn.stationary(net, ctbn.Evidence.parse(seen), method=ctbn.Exact(engine))
    expected = exact.limit(dense.generator, dense.infer([0.9], seen)[0][0])
    assert_allclose(answer.joint(*NAMES).ravel(), expected, rtol=1e-9)


@pytest.mark.parametrize("ratio", [0.5, 1.0, 1.3])
def test_the_matrix_free_solve_crosses_a_long_queue(ratio):
    rates = ratio * np.eye(120, k=1) + np.eye(120, k=-1)
    net = ctbn.Network([ctbn.CIM(ctbn.Variable("Queue", range(120)), rates)])
    answer = ctbn.stationary(net, method=ctbn.Exact("matrix-free"))
    weights = ratio ** np.arange(120)
    assert_allclose(answer.marginal("Queue"), weights / weights.sum(), float(answer.error_bound))


def test_a_solve_that_cannot_prove_its_error_fails():
    net, method = random_network(0, SIZES), ctbn.Exact("matrix-free")
    # Two wells: the residual reaches rounding, but that leaves the balance between them open.
    wells = ctbn.what_if(net, scale={"V0": 1e-13})
    with pytest.raises(ctbn.NumericalError, match=r"did not converge.*dense engine"):
        ctbn.stationary(wells, method=method)
    with pytest.raises(ctbn.NumericalError, match="did not converge"):
        ctbn.stationary(net, method=ctbn.Exact("matrix-free", max_steps=6))
    dense = Dense(wells)
    expected = exact.limit(dense.generator, dense.initial)
    assert_allclose(ctbn.stationary(wells).joint(*NAMES).ravel(), expected, rtol=1e-13)


def test_the_implicit_engine_gives_a_curve_that_is_too_stiff_for_the_matrix_free_one():
    net, down = ctbn.load("repairable"), "Mains=down & Backup=down"
    with pytest.raises(ctbn.NumericalError, match="implicit engine"):
        ctbn.passage(net, down, method=ctbn.Exact("matrix-free")).cdf(1e8)
    wait = ctbn.passage(net, down, method=ctbn.Exact("implicit", tolerance=1e-4))
    assert_allclose(wait.cdf(1e8), -np.expm1(-1e8 * 2.2e-9), rtol=1e-3)


def test_under_jit_a_failure_is_a_status_and_nan():
    net = jax.tree.map(lambda x: -x, ctbn.load("example-4.1"))
    answer = jax.jit(ctbn.stationary)(net)
    assert answer.status == ctbn.Status.INVALID_INPUT
    assert np.isnan(answer.marginal("Z")).all()


def test_a_network_too_large_is_refused_unless_pruning_saves_it():
    net = ctbn.from_dict(chain(60))
    with pytest.raises(ctbn.TooLargeError, match=r"1\.2e18 joint states"):
        ctbn.passage(net, "X59=down")
    assert_allclose(ctbn.stationary(net, variables="X1").marginal("X1"), [0.5, 0.5])


def test_conditions():
    net = random_network(0, SIZES)
    a, b, c = np.array(list(itertools.product(*map(range, SIZES)))).T
    for condition, expected in (
        ("V1=s0,s2", b != 1),
        ({"V0": "s1", "V1": ["s0", "s1"]}, (a == 1) & (b < 2)),
        ("V0=s1 & V2=s0 | V1=s2", (a == 1) & (c == 0) | (b == 2)),
        ([{"V0": "s1"}, "V2=s1"], (a == 1) | (c == 1)),
        ("2 of V0=s1 | V1=s1 | V2=s1", a + (b == 1) + c >= 2),
    ):
        mask = read_condition(net.structure, condition).mask(net.structure.variables)
        assert (mask == expected).all(), condition
    odd = ctbn.Network([ctbn.CIM(ctbn.Variable("R&D", [">=1|x", "a"]), np.zeros((2, 2)))])
    assert read_condition(odd.structure, "R&D=>=1|x").mask(odd.structure.variables).tolist() == [
        1,
        0,
    ]


@pytest.mark.slow
def test_the_passage_command(command, tmp_path):
    picture = tmp_path / "wait.svg"
    found = command(
        "passage",
        "barometer",
        "Barometer=falling",
        "--at",
        "1,5,10",
        "--quantiles",
        "0.1584072772,0,1,0.5",
        "--arrival",
        "Barometer",
        "--plot",
        picture,
        "--json",
    ).json
    assert found["quantiles"][:3] == [pytest.approx(5), 0, None]
    assert found["arrival"] == {"Barometer": {"falling": 1, "steady": 0, "rising": 0}}
    assert "until Barometer=falling" in picture.read_text()
    never = ("passage", "barometer", "Barometer=falling", "Barometer=rising")
    assert command(*never, "--json").json["mean"] is None
    assert "mean: infinite" in command(*never).out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["stationary", "drug", "Pian"], "did you mean 'Pain'"),
        (["passage", "drug", "Pain=no", "--every", "1"], "clique-tree, not exact"),
        (["passage", "drug", "Pain"], "expected VARIABLE=STATE"),
        (["passage", "drug", "Pain=non"], "did you mean 'no'"),
        (["passage", "drug", "3 of Pain=no | Drowsy=no"], "3 of 2"),
        (["passage", "drug", "Pain=no", "--quantiles", "50"], "--quantiles"),
        (["passage", "drug", "Pain=no", "--observe", "Pain=yes@2", "--after", "1"], "ends at 2"),
    ],
)
def test_mistakes_are_named(command, arguments, words):
    assert command(*arguments).refused(words)


def test_theorem_3_9(drug):
    assert ctbn.independent(drug, "Pain", ["Uptake", "Drowsy"], ["Concentration", "Barometer"])
    assert ctbn.independent(drug, "Pain", "Uptake", "Concentration")
    assert ctbn.independent(drug, "Barometer", "Uptake")
    assert not ctbn.independent(drug, "Barometer", "Uptake", "Pain")
    assert ctbn.markov_blanket(drug, "Uptake") == ("Stomach", "Concentration")
    start = ctbn.Initial(
        drug.variables["Uptake"], np.eye(2)[[0, 1, 1]], drug.variables["Barometer"]
    )
    coupled = drug.replace(initial={"Uptake": start})
    assert not ctbn.independent(coupled, "Barometer", "Uptake")
    assert "Barometer" in ctbn.markov_blanket(coupled, "Uptake")


def test_independence_agrees_with_the_numbers_on_every_graph_of_three():
    """This has A <-> C <- B too, where Theorem 3.9 as printed is false."""
    rng = np.random.default_rng(0)
    variables = [ctbn.Variable(name, ["0", "1"]) for name in "ABC"]
    arcs = list(itertools.permutations(variables, 2))
    for present in itertools.product([False, True], repeat=len(arcs)):
        parents = {
            v: [p for p, c in itertools.compress(arcs, present) if c == v] for v in variables
        }
        net = ctbn.Network(
            ctbn.CIM(v, rng.uniform(0.2, 3, [2] * (len(p) + 2)) * (1 - np.eye(2)), p)
            for v, p in parents.items()
        )
        joint = Dense(net).infer([0.5], ["C=0@0..0.4", "C=1@0.4..1"])[0].reshape(2, 2, 2).sum(2)
        assert ctbn.independent(net, "A", "B", "C") == (abs(np.linalg.det(joint)) < 1e-12)
