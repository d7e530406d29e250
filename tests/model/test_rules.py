"""Rules, conditions and derived variables: their tables, their files, their edits and bad input."""

import copy
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctbn_jax as ctbn
from ctbn_jax import formats
from tests.rule_oracle import JOINT, STATES, RandomModel, random_condition

EVERY_STATE = np.array([[STATES[name].index(x[name]) for name in STATES] for x in JOINT])
FILE = """format: ctbn/1
parameters:
  beta: 0.3
derived:
  Both: A=on & B=on
terminal: Both=yes
variables:
  A:
    states: [off, on]
    transitions:
      - from: off
        to: on
        rate: beta
        when: B=off | Both=no
        per:
          - B=on
          - B!=on
        ratios:
          B=on: 2
  B:
    states: [off, on]
    intensities: [[0, 1], [1, 0]]
"""


def generator(net):
    """From the tables, in NumPy."""
    rates, cims = np.zeros((len(JOINT),) * 2), jax.device_get(dict(net.cims))
    for (row, x), (name, cim) in ((own, cim) for own in enumerate(JOINT) for cim in cims.items()):
        here = tuple(v.index(x[v.name]) for v in (*cim.parents, *cim.variables))
        for state, rate in zip(STATES[name], cim.rates[here], strict=True):
            rates[row, JOINT.index(x | {name: state})] += rate
    return rates - np.diag(rates.sum(1))


@pytest.mark.parametrize("seed", range(6))
def test_rules_give_the_rates_of_their_formula(seed):
    model = RandomModel(seed, terminal=seed % 2)
    assert_allclose(generator(model.network()), model.generator(), 1e-14)
    assert_allclose(generator(model.network().as_tables()), model.generator(), 1e-14)


def test_random_conditions_hold_where_they_should_and_are_written_back():
    model, rng = RandomModel(0), np.random.default_rng(0)
    for _ in range(60):
        text, holds = random_condition(rng, model.derived, 3)
        net = ctbn.from_dict(model.document | {"terminal": text})
        for written in (text, net.terminal):
            assert net.holds(written, EVERY_STATE).tolist() == [*map(holds, JOINT)], written


def test_exact_names_beat_any_other_reading():
    names = {
        "BP (mmHg)": ["high (1)", "a|b"],
        "not x": ["(", ")"],
        "2 of": ["u", "v & w"],
        "A!": [0, 1],
    }
    net = ctbn.from_dict(
        {"variables": {n: {"states": s, "transitions": []} for n, s in names.items()}}
    )
    states = np.array([[0, 1, 1, 0], [1, 0, 0, 1]])
    cases = {
        "(BP (mmHg)=high (1))": [True, False],
        "not (BP (mmHg)=a|b | not x=()": [True, False],
        "not not x=) & A!=1": [False, True],
        "2 of=v & w & A!!=1": [True, False],
        "2 of 2 of=u | A!=1 | not x=)": [False, True],
    }
    assert {text: net.holds(text, states).tolist() for text in cases} == cases


@pytest.mark.parametrize("suffix", ["yaml", "json"])
def test_a_save_writes_the_rules_back(tmp_path, suffix):
    model, file = RandomModel(1), tmp_path / f"model.{suffix}"
    document = model.document | {"fixed": ["k", "B=b0->b2"]}
    net = ctbn.from_dict(document | {"covariates": {"x": {"effects": [{"rates": ["D"]}]}}})
    ctbn.save(net, file)
    again = ctbn.load(file)
    assert again.structure == net.structure and ctbn.to_dict(again) == ctbn.to_dict(net)
    assert "transitions" in ctbn.to_dict(again)["variables"]["B"]
    assert pickle.loads(pickle.dumps(net)).structure == net.structure
    assert ctbn.to_dict(net.replace()) == ctbn.to_dict(net)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"scale": {"B=b0->b2": 3, "D": 0.5, "A=a0->a1": 2}},
        {"rates": {"B=*->b1": 0.25, "D=d0->*": 2}, "scale": {"B": 2}},
        {"rates": {"D=d1->d0|B=b1": 7}, "scale": {"D=*->d0|B=b0": 0}},
        {"scale": {("D=d1->d0|B=b1", "D=*->d0|A=a0"): 3, "B=b0->* & B=*->b1": 5}},
        {"rates": {("D=d1->d0|B=b1", "D=*->d0|A=a0"): 3}},
        {"hold": {"B": "b1", "A": "a0"}},
    ],
)
def test_names_of_rates_apply_as_they_would_to_the_table(change):
    model = RandomModel(2, terminal=False)
    changed, wanted = (ctbn.what_if(net, **change) for net in (model.network(), model.tables()))
    assert_allclose(generator(changed), generator(wanted), 1e-14)
    assert_allclose(generator(ctbn.from_dict(ctbn.to_dict(changed))), generator(wanted), 1e-14)
    by_hand = [
        ctbn.Schedule([net, ctbn.what_if(net, **change)], [0.5])
        for net in (model.network(), model.tables())
    ]
    assert_allclose(*(ctbn.infer(own, 1.0).joint(*STATES) for own in by_hand), 1e-10)


@pytest.mark.slow
def test_parameters_are_set_swept_and_given_a_spread():
    model, target = RandomModel(3), ctbn.Target.probability("B=b1", 1.0)
    net = model.network()
    assert_allclose(generator(ctbn.what_if(net, parameters={"k": 2})), model.generator(k=2), 1e-14)
    wanted = [[target(model.tables(k=k, r=r)) for r in (0, 4)] for k in (0.1, 2)]
    assert_allclose(ctbn.sweep(net, target, {"k": [0.1, 2], "r": [0, 4]}), wanted, 1e-10)
    found = ctbn.sensitivity(net, target)
    slopes = {own.name: own.derivative * own.value for own in found.parameters}
    assert_allclose(ctbn.uncertainty(net, target, {"m": 0.1}).stderr, 0.1 * abs(slopes["m"]), 1e-9)
    tables = [own.derivative * own.rate for own in found.rates if own.variable == "A"]
    everything = 0.1 * np.linalg.norm([*slopes.values(), *tables])
    assert_allclose(ctbn.uncertainty(net, target, 0.1).stderr, everything, 1e-9)


@pytest.mark.slow
def test_rules_are_built_from_traced_values():
    def survival(rate, ratio):
        rule = ctbn.Rule("up", "down", "wear", ratios={"X=up": ratio})
        own = ctbn.Rules(ctbn.Variable("X", ["up", "down"]), rule)
        return ctbn.infer(ctbn.Network([own], {"X": "up"}, parameters={"wear": rate}), 1.0).prob(
            X="up"
        )

    slopes = jax.jit(jax.vmap(jax.grad(survival, (0, 1))))(
        np.array([0.5, 0.0]), np.array([3.0, 2.0])
    )
    assert_allclose(slopes, [[-3 * np.exp(-1.5), -2], [-0.5 * np.exp(-1.5), 0]], 1e-9)
    gradient = jax.grad(lambda net: ctbn.infer(net, 1.0).prob(B="b1"))(RandomModel(0).network())
    with pytest.raises(ctbn.CTBNError, match="as_tables"):
        gradient.cims["B"]


@pytest.mark.slow
def test_an_effect_on_overlapping_rates_acts_once():
    model, effect = (
        RandomModel(2, terminal=False),
        {"rates": ["D", "D=d1->d0|B=b1"], "log_hazard_ratio": 1},
    )
    net = ctbn.from_dict(model.document | {"covariates": {"x": {"effects": [effect]}}})
    wanted = ctbn.what_if(model.tables(), scale={"D": np.e})
    assert_allclose(generator(net.with_covariates(x=1)), generator(wanted), 1e-14)


def test_plain_rules_are_tied_by_the_names_of_their_rates():
    net, pumps = ctbn.load("repairable"), ["PumpA=up->down", "PumpC=up->down"]
    tied = ctbn.Parameters(net, tied=[pumps])
    place = tied.labels.index("PumpA: up->down & PumpC: up->down")
    assert_allclose(np.exp(tied.start[place]), 3**0.5 * 1e-5)
    assert len(tied.labels) == len(ctbn.Parameters(net).labels) - 1
    held = ctbn.Parameters(net, tied=[pumps], fixed="PumpC")
    assert_allclose(held.network(held.start).parameters["PumpA: up->down"], 3e-5)
    for tie, cause in (
        ([pumps[0], "Backup=up->down"], "plain rule"),
        ([pumps[0], "Mains"], "a table"),
    ):
        with pytest.raises(ctbn.CTBNError, match=cause):
            ctbn.Parameters(net, tied=[tie])


def test_a_condition_is_not_saved_as_text_that_means_another():
    variables = {name: {"states": ["x", "y", "z"], "transitions": []} for name in ("A", "A!")}
    with pytest.raises(ctbn.CTBNError, match="read back as another"):
        ctbn.to_dict(ctbn.from_dict({"variables": variables, "derived": {"D": "A=x,z"}}))


def test_a_graph_becomes_an_epidemic():
    networkx = pytest.importorskip("networkx")
    rules = [ctbn.Rule("S", "I", 0.5, per="I")]
    edges = [("a", "b"), ("b", "c"), ("c", "b"), ("a", "a")]
    nets = [
        ctbn.from_graph(g, ["S", "I"], rules)
        for g in (edges, networkx.Graph(edges), networkx.DiGraph(edges))
    ]
    assert ctbn.to_dict(nets[0]) == ctbn.to_dict(nets[1])
    assert nets[0].cims["b"].rates[..., 0, 1].tolist() == [[0, 0.5], [0.5, 1]]
    assert dict(nets[2].parents) == {"a": (), "b": ("a", "c"), "c": ("b",)}
    assert not nets[2].cims["a"].rates.any()


def test_what_needs_a_wide_table_refuses_with_its_size():
    net = RandomModel(0, terminal=False).network(wide=True)
    assert_allclose(net.cims["B"].rates, RandomModel(0, terminal=False).network().cims["B"].rates)
    for needs in (lambda: net.cims["Hub"], net.as_tables, lambda: ctbn.amalgamate(net)):
        with pytest.raises(
            ctbn.TooLargeError, match="Hub, which with 30 parents would have 4,294,967,296"
        ):
            needs()


def test_the_terminal_condition_joins_the_graph():
    document = {"variables": {n: {"states": [0, 1], "intensities": [[0, 1], [1, 0]]} for n in "XY"}}
    free, stopped = ctbn.from_dict(document), ctbn.from_dict(document | {"terminal": "Y=1"})
    assert ctbn.independent(free, "X", "Y") and not ctbn.independent(stopped, "X", "Y")
    assert stopped.cims["X"].rates[:, 0, 1].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("beta: 0.3", "beta: -1", 3, "negative"),
        ("beta: 0.3", "beta: .nan", 3, "not finite"),
        ("beta: 0.3", "beta: 0.3\n  '2': 1", 4, "or a number"),
        ("rate: beta", "rate: betta", 13, "did you mean 'beta'"),
        ("rate: beta", "rate: -2", 13, "negative"),
        ("rate: beta", "rate: 2 * beta", 13, "not a number, or a parameter"),
        ("to: on", "to: off", 11, "must change the state"),
        ("to: on", "to: of", 12, "not a state of A"),
        ("B=off |", "C=off |", 14, "'C' is not a variable"),
        ("B=off |", "(B=off |", 14, "bracket at character 1 is not closed"),
        ("B=off |", "B=off) |", 14, "closes nothing"),
        ("B=off |", "B=off & 2 of B=on |", 14, "needs brackets"),
        ("B=off | Both=no", "", 14, "blank"),
        ("B=off | Both=no", "(" * 65 + "B=on" + ")" * 65, 14, "limit of 64"),
        ("B=off | Both=no", "not " * 5000 + "B=on", 14, "limit of 64"),
        ("B=off | Both=no", "B=on | " * 150_000 + "B=on", 14, "limit of 1,000,000"),
        ("B!=on", "B!=maybe", 17, "not a state of B"),
        ("B=on: 2", "B=on: -2", 19, "negative"),
        ("B=on: 2", "Bot=yes: 2", 19, "did you mean 'Both'"),
        ("A=on & B=on", "A=on & Loop=no\n  Loop: Both=yes", 6, "cycle: Both -> Loop -> Both"),
        ("  Both: A", "  B: A", 5, "has this name already"),
        ("Both=yes", "Both=maybe", 6, "not a state of Both"),
        (
            "    transitions:",
            "    intensities: [[0, 1], [1, 0]]\n    transitions:",
            10,
            "no 'intensities'",
        ),
        ("    transitions:", "    parents: [B]\n    transitions:", 10, "no 'parents'"),
        ("terminal: Both=yes", "fixed: [betta]", 6, "did you mean 'beta'"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_bad_input_names_the_file_the_line_and_the_cause(command, tmp_path, old, new, line, cause):
    (file := tmp_path / "bad.yaml").write_text(FILE.replace(old, new))
    assert command("show", file).refused(f"bad.yaml, line {line},", cause)


def test_derived_variables_that_double_at_each_level_stay_cheap():
    document = copy.deepcopy(RandomModel(0).document)
    chain = {f"L{n + 1}": f"L{n}=yes & L{n}!=no" for n in range(30)} | {"L0": "A=a1"}
    net = ctbn.from_dict(document | {"derived": document["derived"] | chain, "terminal": "L30=yes"})
    assert net.holds("L30=yes", EVERY_STATE).tolist() == [x["A"] == "a1" for x in JOINT]
    assert hash(net.structure) == hash(ctbn.from_dict(ctbn.to_dict(net)).structure)
    longer = {f"L{n + 1}": f"L{n}=yes" for n in reversed(range(3000))} | {"L0": "A=a1"}
    with pytest.raises(ctbn.CTBNError, match="limit of 64"):
        ctbn.from_dict(document | {"derived": document["derived"] | longer})


def test_show_and_the_graph_have_the_rules(command, tmp_path):
    (file := tmp_path / "m.yaml").write_text(FILE)
    shown = command("show", file, "--set", "beta=0.125").out
    assert (
        "off -> on at beta, when B=off | Both=no, for each of [B=on; B=off], times 2 if B=on"
        in shown
    )
    assert all(
        part in shown for part in ("0.125", "A=on & B=on", "No variable jumps while Both=yes")
    )
    dot = formats.to_dot(ctbn.load(file))
    assert 'n1 -> n0 [label="when, per, ratio"]' in dot and "n2 -> n3 [style=dotted]" in dot
    assert command("show", file, "--set", "bet=1").refused("--set", "did you mean 'beta'")
    assert command("show", file, "--set", "beta=-1").refused("--set", "negative")
    assert command("query", file, "A", "--at", 1, "--hold", "Both=no").refused("--hold", "derived")
