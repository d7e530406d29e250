"""What the commands do with a saved fit, and the mistakes that one invites."""

import json
import math

import pytest

import ctbn_jax as ctbn
from ctbn_jax._cli.main import main

from ..learning_data import rows

FIT = "fit.yaml rows.csv --observed complete"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The model has no `initial`, and both fitted rates are 1."""
    monkeypatch.chdir(tmp_path)
    own = {"states": ["a", "b", "c"], "intensities": [[0, 2, 0], [0, 0, 2], [0, 0, 0]]}
    net, table = ctbn.from_dict({"variables": {"X": own}}), rows("a@0 b@1 c@2") | {"w": [9] * 3}
    ctbn.save(net, "plain.yaml")
    ctbn.save_table(table, "rows.csv")
    ctbn.save(ctbn.fit(net, table, observed="complete", weight="w"), "fit.yaml")

    def run(command, code=0):
        assert main(command.split()) == code
        return capsys.readouterr()

    return run


def test_start_replaces_a_uniform_start_that_is_warned_of(run):
    assert (
        "'X' is equally likely at time 0; choose with --start" in run("query fit.yaml X --at 1").err
    )
    assert not run("query plain.yaml X --at 1").err
    out, err = run("query fit.yaml X --at 1 --start X=b --json")
    found = json.loads(out)
    assert found["marginals"]["X"]["b"] == pytest.approx([math.exp(-1)]) and not err
    assert found["low"]["X"]["b"] < found["marginals"]["X"]["b"] < found["high"]["X"]["b"]
    assert "--start: 'd' is not a state" in run("query fit.yaml X --at 1 --start X=d", 2).err


def test_a_forgotten_flag_is_named(run):
    assert "was fitted with --weight, which this command lacks" in run(f"fit {FIT}").err
    assert not run(f"fit {FIT} --weight w").err


def test_convert_keeps_the_fit(run):
    run("convert fit.yaml fit.json")
    assert ctbn.load_fit("fit.json").rates[0]["se"] == pytest.approx(1 / 3)


def test_files_of_the_wrong_kind(run):
    assert "the model comes first" in run("fit rows.csv fit.yaml --observed panel", 2).err
    assert "plain.yaml holds no fit" in run("compare fit.yaml plain.yaml", 2).err
    assert "out.xlsx holds CSV" in run(f"predict {FIT} --out out.xlsx").err


def test_show_lists_outcomes(run):
    states = {"a": {"mean": 7, "sd": 2, "effects": {"age": 0.5}}, "b": {"code": 999}}
    own = {"states": ["a", "b"], "intensities": [[0, 1], [0, 0]]}
    outcomes = {"y": {"variable": "X", "states": states}}
    ctbn.save(ctbn.from_dict({"variables": {"X": own}, "outcomes": outcomes}), "y.yaml")
    text = " ".join(run("show y.yaml").out.split())
    assert text.endswith(
        "y measures X state mean sd code mean shifts by a 7 2 - 0.5 per age b - - 999"
    )
