"""`ctbn query`, `ctbn show`, and what all commands share."""

import shlex
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import pytest
from numpy.testing import assert_allclose

import ctbn_jax as ctbn
from ctbn_jax._cli.main import COMMANDS

from ..oracle import DRUG

QUERY = shlex.split("query drug Pain --at 0.5,1:6:1 --observe Hungry=no@1 --observe Drowsy=yes@3")


@pytest.mark.parametrize(("flags", "case"), [([], 2), (["--filter"], 1)])
def test_query_as_json(command, flags, case):
    printed, expected = command(*QUERY, *flags, "--json").json, DRUG["queries"][case]
    assert printed["times"] == DRUG["times"]
    assert_allclose(printed["marginals"]["Pain"]["yes"], expected["pain_yes"], atol=1e-9)
    assert_allclose(printed["log_evidence"], expected["log_evidence"], atol=1e-9)


@pytest.mark.slow
def test_names_stay_text_in_tables_and_pictures(command, tmp_path):
    own = {"states": ["$a$<b>", "_\x1b[31m"], "intensities": [[0, 1], [1, 0]]}
    ctbn.save(ctbn.from_dict({"variables": {"X": own}}), tmp_path / "m.yaml")
    assert "_\\x1b[31m" in command("show", tmp_path / "m.yaml").out
    drawn = command("query", tmp_path / "m.yaml", "X", "--at", "1", "--plot", tmp_path / "p.svg")
    assert drawn.code == 0 and "\x1b" not in drawn.out
    picture = (tmp_path / "p.svg").read_text()
    assert ">$a$&lt;b&gt;<" in picture and "\x1b" not in picture


def test_show_as_a_model_file_and_as_a_picture(command, drug, tmp_path):
    shown = command("show", "drug", "--json", "--plot", tmp_path / "graph.svg")
    assert eqx.tree_equal(ctbn.from_dict(shown.json), drug)
    assert ">Barometer<" in (tmp_path / "graph.svg").read_text()


def test_show_names_what_is_fixed_and_tied_and_the_effects(command):
    shown = command("show", Path(__file__).parents[1] / "data/release/files/fitted.yaml").out
    assert "fixed: grade=severe->moderate" in shown and "are at age=0, site=N." in shown
    tied = "grade=mild->moderate & grade=moderate->severe"
    assert f"tied: {tied}" in shown and shown.split()[-5:] == ["site=S", *tied.split(), "2.30467"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("query drug Pian --at 1", ["drug", "did you mean 'Pain'"]),
        ("query drgu Pain --at 1", ["did you mean 'drug'"]),
        ("query absent.yaml Pain --at 1", ["absent.yaml", "No such file"]),
        ("query drug Pain --at -1,2", ["--at", "-1 is negative"]),
        ("query drug Pain --at 1,,2", ["--at", "not a number"]),
        ("query drug Pain --at 0:1e9:1", ["--at", "limit"]),
        ("query drug Pain", ["required", "--at"]),
        ("query drug Pain --at 1 --plot x.docx", ["x.docx", ".png"]),
        ("query drug Uptake --at 1 --observe Uptake=no@0", ["impossible", "'Uptake=no@0'"]),
        ("qeury", ["did you mean 'query'"]),
    ],
)
def test_a_mistake_exits_with_2_and_one_message(command, line, words):
    assert command(*line.split()).refused(*words)


def test_help_and_version_do_not_import_jax():
    lines = [["--help"], ["--version"], *([name, "--help"] for name in COMMANDS)]
    script = f"""
import contextlib, sys
from ctbn_jax._cli.main import main
for line in {lines}:
    with contextlib.suppress(SystemExit):
        main(line)
assert "jax" not in sys.modules and "numpy" not in sys.modules
"""
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert printed.count("usage: ctbn") == len(lines) - 1
    assert f"ctbn {ctbn.__version__}" in printed
