"""Tables of paths, their pictures, and `ctbn simulate`."""

import csv
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest

import ctbn_jax as ctbn
from ctbn_jax._data import paths as path_rows
from ctbn_jax._io import path_stream
from ctbn_jax._io.resumable import Draft, resumable

from ..learning_data import complete_statistics
from ..oracle import random_network

RUN = ("--paths", 600, "--horizon", 2, "--seed", 7)


@pytest.fixture
def model(tmp_path):
    ctbn.save(random_network(0), path := tmp_path / "model.yaml")
    return path


def by_hand(times, variable=ctbn.Variable("X", ["a", "b"]), horizon=2.0):  # noqa: B008
    """One path of one variable, which flips at these times."""
    times = np.asarray(times)[None]
    flips = np.arange(1, times.size + 1)[None] % 2
    counts, done = np.array([times.size]), np.array([True])
    start = np.zeros((1, 1), int)
    return ctbn.Paths((variable,), start, times, flips * 0, flips, counts, done, np.array(horizon))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paths.csv", "paths.tsv", "paths.parquet"])
def test_the_table_reads_back_to_the_statistics_of_the_same_paths(command, model, name):
    net, out = ctbn.load(model), model.with_name(name)
    summary = command("simulate", model, *RUN, "--out", out, "--json").json
    assert {path.name for path in out.parent.iterdir()} == {model.name, name}
    paths = ctbn.simulate(net, jax.random.key(7), horizon=2.0, paths=600)
    assert (summary["paths"], summary["events"]) == (600, np.sum(np.asarray(paths.num_events)))
    table, expected = ctbn.read_table(out, net), jax.device_get(paths.statistics(net))
    assert len(table) == summary["events"] + 2 * 600
    assert (table.times[table.starts[:-1]] == 0).all() and (
        table.times[table.starts[1:] - 1] == 2
    ).all()
    for source in (table, ctbn.read_table(paths.columns(), net)):
        found = jax.tree.leaves(complete_statistics(source, net))
        for ours, theirs in zip(jax.tree.leaves(expected), found, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-12)
    assert summary["states"]["V1"]["s2"] == pytest.approx(
        {
            "share_of_time": expected.time["V1"][..., 2].sum() / 1200,
            "entries_per_path": expected.counts["V1"][..., 2].sum() / 600,
        }
    )
    ctbn.save_paths(paths, again := out.with_stem("again"))
    assert again.read_bytes() == out.read_bytes()


def test_a_run_split_by_first_path_gives_the_same_rows(command, model):
    files = [model.with_name(f"{i}.csv") for i in range(3)]
    for out, first, count in zip(files, (0, 0, 250), (600, 250, "3.5e2"), strict=True):
        result = command(
            "simulate", model, *RUN, "--paths", count, "--first-path", first, "--out", out
        )
    whole, head, tail = (out.read_text().splitlines() for out in files)
    assert whole[0] == "id,time,V0,V1,V2,V3" and whole == head + tail[1:]
    assert result.out.startswith("350 paths to time 2: ") and "share of time" in result.out


def test_a_path_longer_than_a_block_of_rows_carries_its_states_over(monkeypatch):
    paths = ctbn.simulate(random_network(0), jax.random.key(0), horizon=400.0, paths=20)
    whole = paths.columns()
    monkeypatch.setattr(path_rows, "_BLOCK_CELLS", 1)
    assert np.min(np.asarray(paths.num_events)) > 1024
    np.testing.assert_equal(paths.columns(), whole)


def test_jumps_rounded_to_one_time_stay_separate_rows():
    columns = by_hand(np.float32([0, 1, 1, 1])).columns()
    assert (np.diff(columns["time"]) > 0).all()
    np.testing.assert_allclose(columns["time"], [0, 0, 1, 1, 1, 2], atol=1e-15)
    assert "".join(columns["X"]) == "ababaa"
    assert by_hand([], horizon=0.0).columns()["time"].tolist() == [0]


def test_names_stay_text(tmp_path):
    variable = ctbn.Variable("@sum", ["=1+1", 'x,"é"\ny'])
    ctbn.save_paths(by_hand([0.5], variable), out := tmp_path / "paths.csv", first_id=9)
    with open(out, encoding="utf-8", newline="") as file:
        rows = list(csv.reader(file))
    assert rows[:3] == [["id", "time", "'@sum"], ["9", "0.0", "'=1+1"], ["9", "0.5", 'x,"é"\ny']]
    table = ctbn.read_table(out, ctbn.Network([ctbn.CIM(variable, np.zeros((2, 2)))]))
    assert table.masks["@sum"].argmax(1).tolist() == [0, 1, 1]
    with pytest.raises(ctbn.CTBNError, match="more than once"):
        ctbn.save_paths(by_hand([], ctbn.Variable("X", ["=a", "'=a"])), out)
    with pytest.raises(ctbn.CTBNError, match="another name with `time=`"):
        by_hand([], ctbn.Variable("time", ["a", "b"])).columns()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paths.csv", "paths.parquet"])
def test_an_interrupted_run_keeps_the_old_file_and_resumes_to_the_same(
    command, model, monkeypatch, name
):
    out, whole = model.with_name(name), model.with_name(f"whole-{name}")
    expected = command("simulate", model, *RUN, "--out", whole, "--json").json

    def interrupt(seed):
        def blocks(paths, first):
            yield from path_rows.row_blocks(paths, first)
            if first:
                raise KeyboardInterrupt

        out.write_text("old")
        with monkeypatch.context() as patch:
            patch.setattr(path_stream, "_CHECKPOINT_SECONDS", 0)
            patch.setattr(path_stream, "row_blocks", blocks)
            assert command("simulate", model, *RUN, "--seed", seed, "--out", out).code == 130
        assert out.read_text() == "old"

    afresh = "starting afresh"
    for seed, generator, words in ((7, None, "resuming"), (8, None, afresh), (7, "other", afresh)):
        with monkeypatch.context() as patch:
            patch.setattr(path_stream, "GENERATOR", generator or path_stream.GENERATOR)
            interrupt(seed)
        result = command("simulate", model, *RUN, "--out", out, "--json")
        assert words in result.err and out.read_bytes() == whole.read_bytes()
        assert result.json["events"] == expected["events"]
        assert result.json["states"]["V0"]["s0"] == pytest.approx(expected["states"]["V0"]["s0"])
        assert not list(out.parent.glob("*.partial"))


@pytest.mark.slow
def test_python_streams_a_schedule_and_resumes_a_run_that_had_drawn_every_path(
    tmp_path, monkeypatch
):
    model = ctbn.what_if(ctbn.load("barometer"), scale={"Barometer": 3.0}, at=1.0)
    key, run = jax.random.key(1), {"horizon": 4.0, "paths": 30, "first_path": 5}
    out, whole, checkpoint, done = tmp_path / "a.csv", tmp_path / "b.csv", Draft.checkpoint, []

    def interrupt(draft, saved):
        checkpoint(draft, saved)
        if saved[0] == 30:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Draft, "checkpoint", interrupt)
        ctbn.simulate_to_file(model, key, out, **run)
    with pytest.warns(ctbn.CTBNWarning, match="resuming .* after 30 paths"):
        total = ctbn.simulate_to_file(model, key, out, progress=done.append, **run)
    ctbn.save_paths(paths := ctbn.simulate(model, key, **run), whole, first_id=5)
    assert out.read_bytes() == whole.read_bytes() and sum(done) == 30
    expected = paths.statistics(model)
    np.testing.assert_allclose(total.time["Barometer"], expected.time["Barometer"], rtol=1e-12)
    np.testing.assert_array_equal(total.counts["Barometer"], expected.counts["Barometer"])


@pytest.mark.slow
def test_a_limit_on_events_does_not_change_the_summary(command, model):
    plain, limited = (command("simulate", model, *RUN, *x) for x in ((), ("--max-events", 9)))
    assert plain.code == 0 and plain.out == limited.out


KILLED = """
import os, signal, sys
from ctbn_jax._io.resumable import resumable
with resumable(sys.argv[1], "job") as draft:
    draft.file.write(b"safe ")
    draft.checkpoint([1])
    draft.file.write(b"torn")
    draft.file.flush()
    os.kill(os.getpid(), signal.SIGKILL)
"""


def test_a_killed_writer_leaves_nothing_under_the_final_name(tmp_path):
    out = tmp_path / "out.csv"
    assert subprocess.run([sys.executable, "-c", KILLED, out]).returncode == -signal.SIGKILL
    assert not out.exists()
    with resumable(out, "job") as draft:
        assert draft.saved == [1]
        with pytest.raises(ctbn.CTBNError, match="another run"), resumable(out, "job"):
            pass
        draft.file.write(b"end")
    assert out.read_bytes() == b"safe end" and list(tmp_path.iterdir()) == [out]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--paths", 0), "number of paths"),
        (("--paths", "many"), "--paths"),
        (("--horizon", -1), "horizon"),
        (("--horizon", "nan"), "horizon"),
        (("--seed", -1), "--seed"),
        (("--seed", 2**70), "--seed"),
        (("--devices", 0), "--devices"),
        (("--out", "nowhere/paths.csv"), "cannot write"),
        (("--out", "."), "directory"),
        (("--out", "paths.xlsx"), ".parquet"),
        (("--out", "paths.csv", "--id", "V0"), "--id"),
        (("--out", "mine.csv"), "notes.txt"),
        (("--plot", "paths.bmp"), ".png"),
    ],
)
def test_mistakes_are_refused_and_leave_nothing(command, model, monkeypatch, flags, words):
    monkeypatch.chdir(folder := model.parent)
    (folder / "mine.csv.partial").mkdir()
    (folder / "mine.csv.partial" / "notes.txt").touch()
    before = set(folder.rglob("*"))
    assert command("simulate", model, *RUN, *flags).refused(words)
    assert set(folder.rglob("*")) == before


def test_the_picture_has_a_bar_for_each_stay():
    from ctbn_jax._plot.paths import paths as draw

    (panel,) = draw(by_hand([0.5, 1.25])).axes
    bars = [tuple(path.get_extents().intervalx) for path in panel.collections[0].get_paths()]
    assert bars == [(0, 0.5), (0.5, 1.25), (1.25, 2)]
    first, second, third = map(tuple, panel.collections[0].get_facecolor())
    assert first == third != second
