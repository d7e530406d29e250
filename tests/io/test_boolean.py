"""MaBoSS's and BoolNet's files, against truth tables, closed forms and MaBoSS's own answers."""

import itertools
import json
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import ctbn_jax as ctbn
from ctbn_jax import formats

pytestmark = pytest.mark.filterwarnings("ignore::ctbn_jax.CTBNWarning")

INPUTS = "node A {} node B {} node C {} node D {}\n"


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(bnd, cfg="", name="m.bnd"):
    Path(name).write_text(bnd, "utf-8")
    Path("m.cfg").write_text(cfg, "utf-8")
    return ctbn.load(name)


def notes_of(function, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments)
    return result, "\n".join(str(warning.message) for warning in caught)


def rate(net, node, to, states):
    cim = net.cims[node]
    return float(np.asarray(cim.rates)[(*(states[p.name] for p in cim.parents), 1 - to, to)])


def settings(names):
    for bits in itertools.product((0, 1), repeat=len(names)):
        yield dict(zip(names, bits, strict=True))


def start(net, states):
    tables = ((np.asarray(own.probabilities), own) for own in net.initial.values())
    return np.prod([t[tuple(states[v.name] for v in (*o.parents, o.variable))] for t, o in tables])


def named(net):
    return ctbn.to_dict(net).get("parameters", {})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("A OR B and Not C", lambda A, B, C, D: A or (B and not C)),
        ("A xor B || C && D", lambda A, B, C, D: A ^ (B | (C & D))),
        ("A ^ B ^ (C ^ !D) ^ A ^ 1", lambda A, B, C, D: B ^ C ^ D),
        ("NOT A * 0.2 + 1.5", lambda A, B, C, D: (1 - A) * 0.2 + 1.5),
        ("A ? 1 : B ? 2 : C ? D ? 3 : 4 : 5", lambda A, B, C, D: A or 2 * B or 5 - C - C * D),
        ("A + B + C + D >= 2", lambda A, B, C, D: A + B + C + D >= 2),
        ("2*A - B != C + D", lambda A, B, C, D: 2 * A - B != C + D),
        ("A < B == C > D", lambda A, B, C, D: (A < B) == (C > D)),
        ("A - B & C + D", lambda A, B, C, D: A != B and C + D > 0),
        (".1*A + .2*B + .3*C > .3", lambda A, B, C, D: 0.1 * A + 0.2 * B + 0.3 * C > 0.3),
        ("8 / 4 / 2 * A - -B + 3 - 2 - 1", lambda A, B, C, D: A + B),
        ("(1 - (A & B)) * $k / (C ? 2 : 4)", lambda A, B, C, D: (1 - A * B) * 3 / (4 - 2 * C)),
        ("$k * (A ? 2 : 1) * (B ? $k : 1) * (A ? 2 : 1)", lambda A, B, C, D: 3 * 4**A * 3**B),
        ("2 * ($k * (A ? 5 : 1)) * (B ? 0 : 1)", lambda A, B, C, D: 6 * 5**A * (1 - B)),
        ("A | B ? 1 / (A + B) : 0", lambda A, B, C, D: (A | B) and 1 / (A + B)),
        ("exp(A + B) * log(8, 2) + exp(C, 10)", lambda A, B, C, D: 3 * np.e ** (A + B) + 10**C),
        ("X ? -1 : TRUE + false + 1.E1", lambda A, B, C, D: 11),
        ("$zero ? 1 / $zero : A", lambda A, B, C, D: A),
    ],
)
def test_expressions(text, expected):
    net = load(f"{INPUTS} NODE X {{ rate_up = @own; own = {text}; }}", "$k = 3; $zero = $k - 3;")
    for states in settings("ABCD"):
        assert rate(net, "X", 1, states) == pytest.approx(float(expected(**states)), abs=1e-14)
        assert rate(net, "X", 0, states) == 0


def random_expression(rng, depth):
    """Text that is never negative, and its value in each of the 32 states of A to D and X."""
    if depth == 0 or rng.random() < 0.15:
        leaves = dict(zip("ABCDX", np.indices([2] * 5).reshape(5, -1), strict=True))
        leaves |= {"0": 0, "1": 1, "2": 2, "0.5": 0.5, "$k": 3, "$one": 1}
        text = rng.choice([*"ABCDX", *leaves])
        return text, np.zeros(32) + leaves[text]
    (s, a), (t, b), (u, c) = (random_expression(rng, depth - 1) for _ in range(3))
    choices = {
        f"{s} & {t}": (a != 0) & (b != 0),
        f"{s} | !{t}": (a != 0) | (b == 0),
        f"{s} ^ {t} ^ {u}": (a != 0) ^ (b != 0) ^ (c != 0),
        f"{s} ? {t} : {u}": np.where(a, b, c),
        f"{s} + {t}": a + b,
        f"{s} * {t}": a * b,
        f"{s} * ({t} ? $k : 1)": a * np.where(b, 3, 1),
        f"{s} / ({t} ? 2 : 4)": a / np.where(b, 2, 4),
        f"{s} - {t} <= {u}": a - b <= c,
        f"{s} + {t} == {u}": a + b == c,
        f"{s} > {t} ? {s} - {t} : 0": np.maximum(a - b, 0),
    }
    text = rng.choice(list(choices))
    return f"({text})", choices[text].astype(float)


@pytest.mark.slow
def test_random_expressions_and_their_round_trips():
    rng = np.random.default_rng(0)
    for _ in range(60):
        text, values = random_expression(rng, 3)
        net = load(f"{INPUTS} node X {{ rate_up = {text}; rate_down = {text}; }}", "$k=3; $one=1;")
        formats.save_maboss(net, "back.bnd")
        for own in (net, ctbn.load("back.bnd")):
            found = [rate(own, "X", 1 - states["X"], states) for states in settings("ABCDX")]
            np.testing.assert_allclose(found, values, rtol=1e-13, err_msg=text)


def test_defaults():
    net = load(
        "/* both */ node A { logic = B; } // one\n node B { logic = !A; rate_up = 5; }\n"
        '# none\n node C { description = "a \\" ; }"; } D: A & C\n E, !D;'
    )
    for s in settings("ABCDE"):
        logic = {"A": s["B"], "B": 1 - s["A"], "D": s["A"] & s["C"], "E": 1 - s["D"]}
        ups = logic | {"B": 5, "C": 0}
        downs = {node: 1 - value for node, value in logic.items()} | {"C": 0}
        assert {node: rate(net, node, 1, s) for node in s} == ups
        assert {node: rate(net, node, 0, s) for node in s} == downs
        assert start(net, s) == 1 / 32
    assert net.variables["A"].states == ("0", "1")


def test_a_name_stays_only_if_setting_it_would_do_what_it_does_in_maboss():
    bnd = """
        node A { logic = A; rate_up = @logic ? $idle : 0; }
        node B { logic = A; rate_up = @logic * $u; rate_down = (1 - @logic) * $d + $leak; }
        node C { rate_up = $twice; rate_down = 2 * $twice; }
        node D { rate_up = $switch ? $switch : 0; rate_down = A ? $base : $child; }"""
    cfg = "$idle=1; $u=0; $d=3; $leak=4; $twice=5; $switch=6; $base=7; $child=$base/2;"
    net, notes = notes_of(load, bnd, cfg)
    assert named(net) == {"idle": 1, "u": 0, "d": 3, "leak": 4, "child": 3.5}
    assert "only in the .cfg: $twice, $switch, $base" in notes
    for name, value in named(net).items():
        model = ctbn.to_dict(net)
        model["parameters"][name] = value + 9
        there = load(bnd, f"{cfg} ${name} = {value + 9};")
        for node, cim in ctbn.from_dict(model).cims.items():
            np.testing.assert_array_equal(cim.rates, there.cims[node].rates)


def test_initial_states():
    net = load(
        INPUTS + "node E {} node F {} node G {}",
        "$p = 0x1.8p+1; [C, A, B].ISTATE = $p [0, 1, 1], ($p * 2) [1, 0, TRUE], 1 [1, 1, 0],"
        "0 [0, 0, 0], 2 [1, 1, 0]; D.istate = -1; [E].istate = 1 [0], 3 [1];;"
        "F.istate = $p - 3; G.istate = 2;",
    )
    joint = {(1, 1, 0): 3 / 12, (0, 1, 1): 6 / 12, (1, 0, 1): 3 / 12}
    for s in settings("ABCDEFG"):
        rest = 0.5 * (0.25, 0.75)[s["E"]] * (1 - s["F"]) * s["G"]
        assert start(net, s) == pytest.approx(joint.get((s["A"], s["B"], s["C"]), 0) * rest)


def test_a_joint_istate_of_many_nodes_stays_small():
    names = [f"N{i}" for i in range(60)]
    patterns = np.random.default_rng(1).integers(0, 2, (4, 60)).tolist()
    outcomes = ", ".join(f"{i + 1} {pattern}" for i, pattern in enumerate(patterns))
    net = load("".join(f"node {n} {{}}" for n in names), f"[{','.join(names)}].istate={outcomes};")
    found = [start(net, dict(zip(names, pattern, strict=True))) for pattern in patterns]
    assert found == pytest.approx([0.1, 0.2, 0.3, 0.4])


MUTABLE = """node A { logic = B;
  rate_up = $Low_A ? 0 : ($High_A ? 1E308/$nb_mutable : (@logic ? $u : 0));
  rate_down = $High_A ? 0 : ($Low_A ? 1E308/$nb_mutable : (@logic ? 0 : 1)); }
  node B { logic = A; }"""


@pytest.mark.parametrize("state", [0, 1])
def test_a_mutant_starts_in_its_state_and_stays(state):
    cfg = f"$nb_mutable=1; $u=2; $High_A={state}; $Low_A={1 - state};"
    net, notes = notes_of(load, MUTABLE, cfg + "[A, B].istate = 1 [0, 0], 3 [1, 1];")
    assert f"keeps it there: A={state}" in notes
    assert not np.asarray(net.cims["A"].rates).any()
    assert [start(net, {"A": state, "B": b}) for b in (0, 1)] == [0.25, 0.75]


def test_a_mutable_node_that_is_not_mutated_is_ordinary():
    net, notes = notes_of(load, MUTABLE, "$nb_mutable=0; $u=2; $High_A=0; $Low_A=0;")
    assert named(net) == {"u": 2} and "enormous" not in notes
    assert rate(net, "A", 1, {"B": 1}) == 2


def test_enormous_rates_that_race_keep_their_odds():
    bnd = "node A { rate_down = 3e100; } node B { rate_up = A ? $big : 0; rate_down = 2; }"
    net, notes = notes_of(load, bnd, "$big = 1e100; A.istate = 1;")
    assert (rate(net, "A", 0, {}), rate(net, "B", 1, {"A": 1})) == pytest.approx((6e6, 2e6))
    assert "A, B are not plain mutations" in notes and named(net) == {}


def test_settings_are_reported():
    cfg = "discrete_time = TRUE; sample_count = 9; A.is_internal = 1; A.istate = 0.3; $spare = 1;"
    net, notes = notes_of(load, "node A { Rate_Up = 1; }", cfg)
    assert "time here is always continuous" in notes and "[A].istate = 0.7 [0], 0.3 [1]" in notes
    assert "no effect here: Rate_Up, $spare, sample_count, is_internal" in notes
    assert start(net, {"A": 1}) == 1


def test_boolnet():
    rules = {
        "A & !B | C": lambda A, B, C: (A and not B) or C,
        "MAJ(A, B, !C, 1)": lambda A, B, C: A + B + (1 - C) >= 2,
        "sumgt(A, B, C, 1) & any(A, B)": lambda A, B, C: A + B + C > 1,
        "sumlt(A, A, C, 2) | all(B, C), 1.0": lambda A, B, C: 2 * A + C < 2 or (B and C),
        "sumis(A, B, C, 2)": lambda A, B, C: A + B + C == 2,
        "0": lambda A, B, C: 0,
    }
    text = "".join(f"4E.{i} ,\t{rule} # why\r\n\r\n" for i, rule in enumerate(rules))
    net, notes = notes_of(load, "# a model\nTargets, Factors, Probabilities\n" + text, "", "m.bnet")
    assert "keep the state they start in: A, B, C" in notes and len(net.variables) == 9
    for (i, rule), states in itertools.product(enumerate(rules.values()), settings("ABC")):
        on = bool(rule(**states))
        assert [rate(net, f"4E.{i}", to, states) for to in (1, 0)] == [on, not on]


@pytest.mark.slow
def test_wide_logic_is_never_tabled():
    names = [f"N{i}" for i in range(80)]
    nested = names[0]
    for name in names[1:] * 20:
        nested = f"({nested} | {name})"
    logic = {"Any": nested, "Odd": " XOR ".join(names), "Most": " + ".join(names) + " > 40"}
    net = load("".join(f"node {n} {{}}" for n in names) + "\n".join(map(":".join, logic.items())))
    rng = np.random.default_rng(2)
    states = (rng.random((300, 83)) < rng.random((300, 1)) ** 2).astype(int)
    count = states[:, :80].sum(1)
    for node, expected in zip(logic, (count > 0, count % 2 == 1, count > 40), strict=True):
        up, down = ctbn.to_dict(net)["variables"][node]["transitions"]
        np.testing.assert_array_equal(net.holds(up["when"], states), expected)
        np.testing.assert_array_equal(net.holds(down["when"], states), ~expected)


BOMB = "".join(f"a{i + 1} = (@a{i} & A) | (!@a{i} & B);" for i in range(20))
CHAIN = "".join(f"a{i + 1} = 1 / (B ? @a{i} : 2);" for i in range(2000))


@pytest.mark.parametrize(
    ("bnd", "cfg", "words"),
    [
        ("node X { logic = A & Bb; }", "", "m.bnd, line 2|'Bb' is not a node|did you mean 'B'"),
        ("node X {\nrate_up = 0 ? $rat : 1; }", "$rate=1;", "line 3|did you mean '$rate'"),
        ("node X { logic = A; rate_up = @logc; }", "", "line 2|did you mean '@logic'"),
        ("node X { logic = @a; a = !@b; b = @a; }", "", "line 2|cycle: @a, @b, @a"),
        ("node X { rate_up = A - B; }", "", "line 2|rate_up of X is negative: -1"),
        ("node X { rate_down = $k; }", "$k = -2;", "line 2|rate_down of X is negative"),
        ("node X { rate_up = A / B; }", "", "line 2|divides by zero"),
        ("node X { rate_up = log(-1); }", "", "line 2|not a finite number"),
        ("node X { rate_up = system(1); }", "", "line 2|not a known function"),
        ("node X { logic = (A &\n(B | C); }", "", "line 2|'(' in column 18 is never closed"),
        ("node X { logic = A;\nnode Y {}", "", "line 2|'{' in column 8 is never closed"),
        ("node X { logic = A\nrate_up = 1; }", "", "line 2|';' is missing after 'A'"),
        ("node X { logic = A); }", "", "line 2|did not expect ')'"),
        ("/* node X {}", "", "line 2|comment is never closed"),
        ("X: A &", "", "line 2|missing after '&'"),
        ('node X { logic = "A"; }', "", "line 2|quotes"),
        ("node A {}", "", "line 2|'A' is defined twice"),
        ("death { rate = 1; }", "", "line 2|PopMaBoSS"),
        ("node X { rate_up = 1e30; rate_down = 1e99; }", "", "line 2|within a factor of"),
        pytest.param("X: " + "!" * 5000 + "A", "", "line 2|limit of 64", id="negations"),
        pytest.param("X: " + "(" * 30000, "", "line 2|limit of 20,000", id="brackets"),
        pytest.param(f"node X {{a0=C; {BOMB} logic=@a20;}}", "", "line 2|limit", id="bomb"),
        pytest.param(f"node X {{a0=1; {CHAIN} rate_up=@a2000;}}", "", "limit of 64", id="chain"),
        ("", "\n$k = 1 / 0;", "m.cfg, line 2|$k divides by zero"),
        ("", "$k = $later; $later = 1;", "m.cfg, line 1|'$later' is not set"),
        ("", "Z.istate = 1;", "m.cfg, line 1|'Z' is not a node"),
        ("", "A.istat = 1;", "did you mean 'istate'"),
        ("", "A.istate = 1;\n[A, B].istate = 1 [0, 0];", "line 2|'A' already has an istate"),
        ("", "[A, B].istate = 1 [0];", "a state for each node"),
        ("", "[A].istate = 0 [0], 0 [1];", "sum above 0"),
        ("", "[A].istate = -1 [0], 2 [1];", "negative"),
        ("", "A.schedule = 20:1, 40:0;", "m.cfg, line 1|schedule"),
    ],
)
def test_bad_maboss_files(command, bnd, cfg, words):
    Path("m.bnd").write_text(INPUTS + bnd)
    Path("m.cfg").write_text(cfg)
    assert command("convert", "m.bnd", "m.yaml").refused(*words.split("|"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("A, B, 0.4\nA, !B, 0.6", "line 1|probabilistic"),
        ("A, B\nB, A[-2]", "line 2|time delays"),
        ("A, timegt(3)", "line 1|counts steps"),
        ("A, IL-2", "line 1|did not expect '-'"),
        ("A, (B\nB, A)", "line 1|never closed"),
        ("A, B &\nB, A", "line 1|missing after '&'"),
        ("A, 2", "not a gene"),
        ("targets, factors\n", "no nodes"),
    ],
)
def test_bad_boolnet_files(command, text, words):
    Path("m.bnet").write_text(text)
    assert command("convert", "m.bnet", "m.yaml").refused("m.bnet", *words.split("|"))


def test_the_command_finds_the_configuration_and_never_overwrites_it(command):
    Path("m.bnd").write_bytes(b"// caf\xe9\nnode A { rate_up = $k; } B: A")
    assert command("convert", "m.bnd", "m.yaml").refused("line 2", "no m.cfg", "--config")
    Path("m.cfg").write_text("$k = 1;")
    Path("more.cfg").write_text("$k = 2 * $k;")
    both = ("--config", "m.cfg", "--config", "more.cfg")
    assert command("convert", "m.bnd", "m.yaml", *both, "--json").json["arcs"] == 1
    assert rate(ctbn.load("m.yaml"), "A", 1, {}) == 2
    assert command("convert", "m.bnd", "more.bnd", *both).refused("more.cfg", "being read")
    assert command("convert", "m.bnd", "m.txt", "--to", "maboss").refused("m.cfg", "being read")
    assert command("convert", "m.yaml", "more.bnd").refused("more.cfg", "overwritten")
    assert command("convert", "m.yaml", "m.json", "--config", "m.cfg").refused("--config")
    assert command("convert", "drug", "drug.bnd").refused("two states", "has 3")
    assert Path("m.cfg").read_text() == "$k = 1;" and not Path("drug.cfg").exists()


def epidemic(names):
    a, b, c, d = names
    ill = {"from": "S", "to": "I", "rate": "β; 1", "per": [f"{b}=1", f"{c}=on", "logic=yes"]}
    table = [{"given": {b: s}, "matrix": [[0, 1 + int(s)], [0.25, 0]]} for s in "01"]
    follows = [
        {"given": {a: "S"}, "probabilities": [0.1, 0.9]},
        {"given": {a: "I"}, "probabilities": [1, 0]},
    ]
    variables = {
        a: {
            "states": ["S", "I"],
            "initial": [0.3, 0.7],
            "transitions": [
                ill | {"ratios": {f"{d}=on": "mask", f"not ({b}=1 & {c}=on)": 3}},
                {"from": "I", "to": "S", "rate": 1e-7, "when": "Many=no"},
            ],
        },
        b: {"states": ["1", "0"], "initial": follows, "intensities": [[0, 2], [3, 0]]},
        c: {"states": ["off", "on"], "initial": "on", "parents": [b], "intensities": table},
        d: {"states": ["off", "on"], "transitions": [{"from": "off", "to": "on", "rate": 2}]},
    }
    model = {
        "parameters": {"β; 1": 0.3, "mask": 0.5},
        "derived": {"Many": f"2 of {a}=I | {b}=1 | {c}=on", "logic": f"Many=yes & {d}!=on"},
        "terminal": f"{a}=I & {b}=0 & {d}=on",
    }
    return ctbn.from_dict({**model, "variables": variables})


@pytest.mark.parametrize("names", ["ABCD", ["x; } node Y {", "NOT", "é-1", "e_1"]])
def test_a_written_model_is_the_same_process(names):
    net = epidemic(names)
    _, notes = notes_of(formats.save_maboss, net, "out.bnd")
    assert "names of states" in notes and "'Many, logic'" in notes and "'β; 1' is ___1" in notes
    back = ctbn.load("out.bnd")
    assert named(back) == {"___1": 0.3, "mask": 0.5}
    for old in settings(names):
        new = dict(zip(back.variables, old.values(), strict=True))
        new[list(new)[1]] ^= 1  # its states are 1 and 0, in that order
        assert start(back, new) == pytest.approx(start(net, old))
        for a, b in zip(old, new, strict=True):
            assert rate(back, b, 1 - new[b], new) == pytest.approx(rate(net, a, 1 - old[a], old))


def test_other_formats_report_the_loss_of_rules():
    _, notes = notes_of(formats.save_causal_hub, epidemic("ABCD"), "out.json")
    for lost in ("rules of 'A, D'", "parameters", "terminal condition", "derived variables"):
        assert lost in notes


@pytest.mark.slow
def test_the_parser_is_imported_only_when_needed():
    script = "import sys, ctbn_jax as c, ctbn_jax.formats; c.load('drug'); print(*sys.modules)"
    root = Path(ctbn.__file__).parent.parent
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True, cwd=root)
    assert b"lark" not in run.stdout.split()


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "name", ["p53_mdm2.bnd", "cellcycle.bnd", "dna_repair19.bnet", "metastasis.bnd", "prostate.bnd"]
)
def test_published_models_agree_with_maboss(shared, name):
    path, count = shared / "boolean" / name, 10_000
    answer = json.loads(path.with_suffix(".maboss.json").read_text())
    net, time = ctbn.load(path), answer["time"]
    paths = ctbn.simulate(net, jax.random.key(0), horizon=time, paths=count)
    ours = np.asarray(paths.at(time)).mean(0)
    theirs = np.array([answer["P(node = 1)"].get(node, 0) for node in net.variables])
    pooled = (ours * count + theirs * answer["trajectories"]) / (count + answer["trajectories"])
    variance = pooled * (1 - pooled) * (1 / count + 1 / answer["trajectories"])
    assert np.all((ours - theirs) ** 2 <= 4**2 * variance + 1e-12)


@pytest.mark.slow
def test_prostate_stays_short(shared):
    net = ctbn.load(shared / "boolean/prostate.bnd")
    ctbn.save(net, "prostate.yaml")
    assert len(named(net)) == 266 and Path("prostate.yaml").stat().st_size < 100_000
    assert ctbn.to_dict(ctbn.load("prostate.yaml")) == ctbn.to_dict(net)
