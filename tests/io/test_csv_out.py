"""What is written as CSV keeps its text as text, and its numbers in full."""

import csv

import numpy as np
import pytest

import ctbn_jax as ctbn
from ctbn_jax._io import table_writer


@pytest.mark.parametrize("ending", ["csv", "tsv"])
@pytest.mark.parametrize(
    "text", ["a;=cmd", "a,b", "a\tb", "a\rb", "a\nb", "a\n", "a ", " a", 'a"b']
)
def test_text_that_could_be_split_or_trimmed_is_quoted(tmp_path, ending, text):
    variable, out = ctbn.Variable(text, [text, "plain"]), tmp_path / f"out.{ending}"
    arrays = map(np.array, ([[0]], [[0.5]], [[0]], [[1]], [1], [True], 1.0))
    paths = ctbn.Paths((variable,), *arrays)
    for save, given in ((ctbn.save_paths, paths), (ctbn.save_table, paths.columns())):
        save(given, out)
        assert out.read_bytes().decode().count('"' + text.replace('"', '""') + '"\n') == 2
        with open(out, encoding="utf-8", newline="") as file:
            rows = list(csv.reader(file, delimiter="," if ending == "csv" else "\t"))
        assert rows[:3] == [["id", "time", text], ["0", "0.0", text], ["0", "0.5", "plain"]]


def test_ordinary_cells_are_bare_and_formulas_are_not_run(tmp_path):
    columns = {"=n": [1, -2], "x": [2.0, np.nan], "text": ["@a", None], "sign": ["-1", "-a"]}
    ctbn.save_table(columns, out := tmp_path / "out.csv")
    assert out.read_bytes() == b"'=n,x,text,sign\n1,2.0,'@a,-1\n-2,,,'-a\n"


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_floats_read_back_exactly_across_blocks(tmp_path, monkeypatch, dtype):
    monkeypatch.setattr(table_writer, "_BLOCK", 7)
    values = np.append(np.exp(np.random.default_rng(0).normal(0, 20, 50)), np.inf).astype(dtype)
    ctbn.save_table({"x": values}, out := tmp_path / "out.csv")
    assert [*map(float, out.read_text().split()[1:])] == values.tolist()


def test_a_table_keeps_its_whole_numbers_blanks_and_sets(tmp_path):
    net = ctbn.Network([ctbn.CIM(ctbn.Variable("X", ["a", "b", "c"]), np.zeros((3, 3)))])
    rows = {"id": ["p"] * 3, "time": [0, 0.5, 1e17], "X": ["a|b", "", "c"], "age": [3, 3, None]}
    ctbn.save_table(
        table := ctbn.read_table(rows, net, covariates="age"), out := tmp_path / "a.csv"
    )
    assert out.read_text().split()[1:] == ["p,0,a|b,3", "p,0.5,,3", "p,1e+17,c,"]
    again = ctbn.read_table(out, net, covariates="age")
    np.testing.assert_equal((again.masks, again.covariates), (table.masks, table.covariates))
