"""Conversions, checked by having the other packages sample from what we export."""

import json

import numpy as np
import pytest

import ctbn_jax as ctbn
from ctbn_jax import formats

from ..learning_data import complete_statistics

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot hold")

# Nothing here is in sorted order, the sizes differ, and one state is absorbing.
Z, A, M = (
    ctbn.Variable(name, states)
    for name, states in (("z", ["b", "a"]), ("A", ["9", "10", "B"]), ("m", ["yes", "no"]))
)
LOST = ctbn.Variable("Lost", ["working", "broken"])


@pytest.fixture
def net():
    random = np.random.default_rng(0)

    def cim(variable, *parents):
        shape = [v.size for v in (*parents, variable, variable)]
        rates = np.exp(random.uniform(-1.2, 1.2, shape)) * (1 - np.eye(variable.size))
        return ctbn.CIM(variable, rates, parents)

    start = ctbn.Initial(M, random.dirichlet([1, 1], (2, 3)), [Z, A])
    return ctbn.Network(
        [cim(Z, M), cim(A), cim(M, Z, A), ctbn.CIM(LOST, [[0, 0.3], [0, 0]])],
        {"A": [0.2, 0.3, 0.5], "m": start, "Lost": "working"},
    )


def by_name(net, part):
    """Each number of a network under the names of its cell, so that no order matters."""
    numbers = {}
    for name, own in net.variables.items():
        entry = net.cims[name] if part == "rates" else net.initial[name]
        table, count = np.asarray(getattr(entry, part)), len(entry.parents)
        for cell in np.ndindex(table.shape):
            given = frozenset(
                (p.name, p.states[s]) for p, s in zip(entry.parents, cell, strict=False)
            )
            numbers[name, given, *(own.states[s] for s in cell[count:])] = table[cell]
    return numbers


def assert_same(first, second, parts=("rates", "probabilities")):
    for part in parts:
        assert by_name(first, part) == pytest.approx(by_name(second, part), rel=1e-14)


def assert_drawn_from(net, table):
    """A count less its rate times the time at risk has mean 0, and that product as its variance."""
    statistics = complete_statistics(table, net)
    for name, cim in net.cims.items():
        expected = np.asarray(cim.rates) * np.asarray(statistics.time[name])[..., None]
        assert expected[expected > 0].min() > 10
        assert (np.abs(np.asarray(statistics.counts[name]) - expected) <= 5 * expected**0.5).all()


@pytest.mark.slow
def test_causal_hub_samples_from_our_export(net, tmp_path):
    models = pytest.importorskip("causal_hub.models", reason="needs causal-hub")
    pandas = pytest.importorskip("pandas")
    formats.save_causal_hub(net, path := tmp_path / "net.json")
    theirs = models.CatCTBN.from_json_file(str(path))
    frames = theirs.sample(n=400, max_time=20.0, seed=1, parallel=False).to_pandas()
    rows = pandas.concat(frames, keys=range(len(frames)), names=["id", None])
    ends = rows.groupby("id").tail(1).assign(time=20.0)  # its paths stop at their last jump
    table = ctbn.read_table(pandas.concat([rows, ends]), net)
    assert_drawn_from(net, table)
    firsts = [table.masks[name][table.starts[:-1]] for name in ("z", "A", "m")]
    starts = np.einsum("pz,pa,pm->zam", *(first.astype(int) for first in firsts))
    expected = 200 * np.array([0.2, 0.3, 0.5])[:, None] * np.asarray(net.initial["m"].probabilities)
    assert (np.abs(starts - expected) <= 4 * expected**0.5 + 1).all()
    theirs.to_json_file(str(path))
    assert_same(formats.load_causal_hub(path), net)
    fitted = models.CatCTBN.fit(theirs.sample(n=50, max_time=20.0), theirs.graph(), method="be")
    fitted.to_json_file(str(path))
    with pytest.warns(ctbn.CTBNWarning, match="statistics and log-likelihoods"):
        assert set(formats.load_causal_hub(path).variables) == set(net.variables)


def test_causal_hubs_own_file(shared, drug, tmp_path):
    theirs = shared / "formats" / "drug.causal-hub.json"
    assert_same(formats.load_causal_hub(theirs), drug)
    formats.save_causal_hub(drug, path := tmp_path / "drug.json")
    assert formats.load_causal_hub(path).structure == formats.load_causal_hub(theirs).structure


@pytest.fixture
def edited(net, tmp_path):
    """Load the exported network after an edit. Its CIMs are those of A, Lost, m and z."""

    def edited(edit):
        formats.save_causal_hub(net, path := tmp_path / "net.json", version="0.0.4")
        edit(model := json.loads(path.read_text()))
        path.write_text(json.dumps(model))
        return formats.load_causal_hub(path)

    return edited


def test_causal_hub_files_are_matched_by_name(net, edited):
    def shuffle(model):
        assert str(model["cims"][1]["parameters"][0][0]) == "[-0.0, 0.0]"
        model["cims"].reverse()
        model["cims"][0]["conditioning_states"]["m"].reverse()
        model["cims"][0]["parameters"].reverse()

    def swap_parents(model):
        own = model["cims"][2]
        own["conditioning_states"] = dict(reversed(own["conditioning_states"].items()))
        own["parameters"] = own["parameters"][::2] + own["parameters"][1::2]

    assert_same(edited(shuffle), net)
    with pytest.warns(ctbn.CTBNWarning, match="the parents are not sorted"):
        assert_same(edited(swap_parents), net)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m: m.update(type="catbn"), "not a continuous time model"),
        (lambda m: m.pop("initial_distribution"), "'initial_distribution' is missing"),
        (lambda m: m["graph"]["edges"].pop(), "graph.edges.*disagree about 'z->m'"),
        (lambda m: m["cims"].append(m["cims"][0]), "described twice"),
        (lambda m: m["cims"].pop(), "'z' needs both"),
        (lambda m: m["cims"][2]["parameters"].pop(), r"cims\[3\].parameters: wrong shape"),
        (lambda m: m["cims"][3]["conditioning_states"]["m"].pop(), "not the states that m has"),
        (lambda m: m["cims"][1].update(parameters=[[[1, -1], [0, 0]]]), "is negative"),
    ],
)
def test_bad_causal_hub_files(edited, edit, message):
    with pytest.raises(ctbn.CTBNError, match=message):
        edited(edit)


@pytest.mark.slow
def test_pyagrum_samples_from_our_export(net, tmp_path):
    module = pytest.importorskip("pyagrum.ctbn", reason="needs pyAgrum")
    with pytest.warns(ctbn.CTBNWarning, match="the initial distribution"):
        theirs = formats.to_pyagrum(net)
    given = {"z": "a", "A": "10", "m#i": "yes", "m#j": "no"}
    assert theirs.CIM("m")[given] == net.cims["m"].rates[1, 1, 0, 1]
    pytest.importorskip("pyagrum").initRandom(1)
    path = tmp_path / "paths.csv"
    module.ForwardSamplingInference(theirs).writeTrajectoryCSV(str(path), 60, 20, 0)
    assert_drawn_from(net, ctbn.read_table(path, net))
    back = formats.from_pyagrum(theirs)
    assert_same(back, net, ["rates"])
    assert (back.structure.variables, back.structure.parents) == (
        net.structure.variables,
        net.structure.parents,
    )
    theirs.CIM("m")[given | {"m#j": "yes"}] = 0
    with pytest.warns(ctbn.CTBNWarning, match="the diagonal is not"):
        assert_same(formats.from_pyagrum(theirs), net, ["rates"])
    with pytest.raises(ctbn.CTBNError, match="does not allow"):
        formats.to_pyagrum(ctbn.Network([ctbn.CIM(ctbn.Variable("a#i", ["x"]), [[0]])]))


def test_all_that_is_left_behind_is_named(command, drug, tmp_path):
    model = ctbn.to_dict(drug)
    model["variables"]["Pain"]["misclassification"] = [[0.9, 0.1], [0.2, 0.8]]
    pain, drowsy = {"variable": "Pain"}, {"variable": "Drowsy", "from": "no"}
    effect = {"rates": [pain], "log_hazard_ratio": 0.1}
    model |= {"fixed": [pain], "tied": [[drowsy]], "covariates": {"age": {"effects": [effect]}}}
    ctbn.save(ctbn.from_dict(model), path := tmp_path / "fit.yaml")
    outcome = command("convert", path, tmp_path / "fit.causal-hub.json", "--json")
    (note,) = outcome.json["warnings"]
    for part in ("covariates 'age'", "misclassification of 'Pain'", "'hour'", "share a matrix"):
        assert part in note
    assert all(part in outcome.err for part in ("tied", "fixed", "order of variables"))
    assert command("convert", path, tmp_path / "fit.json", "--json").json["warnings"] == []
    assert ctbn.to_dict(ctbn.load(tmp_path / "fit.json")) == ctbn.to_dict(ctbn.load(path))


def test_converting_models(command, drug, tmp_path):
    names = ["drug", *(tmp_path / name for name in ("a.json", "b.causal-hub.json", "c.yml"))]
    for step in range(3):
        assert "8 variables, 8 arcs" in command("convert", *names[step : step + 2]).out
    assert_same(ctbn.load(names[-1]), drug)
    assert command("convert", "drug", tmp_path / "d.txt").refused("--to")
    assert command("convert", "drug", tmp_path / "d.csv").refused("not a table")
    assert command("convert", "data.csv", tmp_path / "d.yaml").refused("ctbn learn")
    assert command("convert", names[1], names[1], "--to", "dot").refused("being read")


def test_converting_tables(command, tmp_path):
    source, out = tmp_path / "log.csv", tmp_path / "out.csv"
    source.write_text(
        "id;time;variable;state;age;note\n=x;0;A;@a;5;\n=x;0;B;1;;\n=x;0,5;B;1|2;;\n=x;2;B;3;;\n"
        "=x;3;A;b,c;6;\n=x;4;A;;;"
    )
    outcome = command("convert", source, out, "--covariate", "age")
    assert "leaves out the columns 'note'" in outcome.err
    assert out.read_text().splitlines() == [
        "id,time,A,B,age",
        "'=x,0,'@a,1,5",
        "'=x,0.5,'@a,1|2,",
        "'=x,2,'@a,3,",
        '\'=x,3,"b,c",3,6',
        "'=x,4,,3,",
    ]
    back = ctbn.read_table(out, covariates="age")
    assert (back.subjects, back.variables[0].states) == (("=x",), ("@a", "b,c"))
