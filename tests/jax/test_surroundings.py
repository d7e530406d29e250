"""What lies around the program: its streams, its cache, its limits, and other tools' versions."""

import importlib.metadata
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import ctbn_jax as ctbn
from ctbn_jax import formats
from ctbn_jax._io.resumable import Draft
from ctbn_jax._jax import cgroups, memory

from ..io.test_other_tools import assert_same

ROOT = Path(__file__).resolve().parents[2]
needs_full_disk = pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")


def in_shell(line, **environment):
    return subprocess.run(
        ["sh", "-c", f'"$0" -m ctbn_jax {line}', sys.executable],
        capture_output=True,
        text=True,
        cwd=ROOT,
        env=os.environ | environment,
    )


@needs_full_disk
@pytest.mark.parametrize(
    ("line", "unbuffered", "cause"),
    [
        ("show drug >/dev/full", "", "No space left on device"),
        ("--help >/dev/full", "", "No space left on device"),
        ("--help >/dev/full", "1", "No space left on device"),
        ("show drug >&-", "", "it is closed"),
    ],
)
def test_a_stdout_that_fails_gives_one_message(line, unbuffered, cause):
    done = in_shell(line, PYTHONUNBUFFERED=unbuffered)
    assert (done.returncode, done.stderr) == (2, f"ctbn: error: cannot write to stdout: {cause}\n")


@needs_full_disk
@pytest.mark.parametrize("redirection", ["2>&-", "2>/dev/full"])
def test_a_stderr_that_fails_changes_neither_stdout_nor_the_exit_code(redirection):
    done = in_shell(f"qeury {redirection}")
    assert (done.returncode, done.stdout) == (2, "")


def test_a_reader_that_has_left_is_no_error():
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as pipe:
        done = subprocess.run(
            [sys.executable, "-m", "ctbn_jax", "--help"],
            stdout=pipe,
            stderr=subprocess.PIPE,
            cwd=ROOT,
            env=os.environ | {"PYTHONUNBUFFERED": ""},
        )
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.slow
def test_a_damaged_cache_heals(tmp_path):
    line = "query barometer Barometer --at 1"
    first = in_shell(line, CTBN_CACHE=str(tmp_path))
    sizes = {path: path.stat().st_size for path in tmp_path.glob("*-cache")}
    assert sizes
    for number, path in enumerate(sizes):
        os.truncate(path, sizes[path] // 2 * (number % 2))
    second = in_shell(line, CTBN_CACHE=str(tmp_path))
    assert (second.returncode, second.stdout, second.stderr) == (0, first.stdout, "")
    left = list(tmp_path.glob("*-cache"))
    assert max(sizes, key=sizes.get) in left
    assert all(path.stat().st_size > 0.75 * sizes[path] for path in left)


def test_the_cache_keeps_the_latest_used_within_its_limit(tmp_path, monkeypatch, command):
    kernels = [tmp_path / f"jit_f-{number:064x}-cache" for number in range(4)]
    for age, path in enumerate([*kernels, tmp_path / "notes-cache"]):
        path.write_bytes(bytes(1024))
        os.utime(path, (1000 - age, 1000 - age))
    os.utime(kernels[3], (2000, 1))  # written first, and read last
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    monkeypatch.setenv("CTBN_CACHE", str(tmp_path))
    monkeypatch.setenv("CTBN_CACHE_GB", str(2.5 / 2**20))
    assert command("show", "barometer").code == 0
    assert set(tmp_path.iterdir()) == {kernels[0], kernels[3], tmp_path / "notes-cache"}
    monkeypatch.setenv("CTBN_CACHE_GB", "lots")
    assert command("show", "barometer").refused("CTBN_CACHE_GB")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "value", "same_draws"),
    [("jax_threefry_partitionable", False, True), ("jax_random_seed_offset", 1, False)],
)
def test_a_run_does_not_resume_under_other_random_numbers(
    command, tmp_path, monkeypatch, name, value, same_draws
):
    def run(out):
        return command("simulate", "barometer", "--horizon", 9, "--paths", 20, "--out", out)

    checkpoint = Draft.checkpoint

    def interrupt(draft, saved):
        checkpoint(draft, saved)
        raise KeyboardInterrupt

    out, whole = tmp_path / "paths.csv", tmp_path / "whole.csv"
    with monkeypatch.context() as patch:
        patch.setattr(Draft, "checkpoint", interrupt)
        assert run(out).code == 130
    draft, usual = (tmp_path / "paths.csv.partial" / "data").read_bytes(), getattr(jax.config, name)
    jax.config.update(name, value)
    try:
        assert "starting afresh" in run(out).err and run(whole).code == 0
    finally:
        jax.config.update(name, usual)
    assert out.read_bytes() == whole.read_bytes()
    assert (out.read_bytes() == draft) == same_draws


V1, V2 = "cgroup cgroup rw,cpu,memory", "cgroup2 cgroup2 rw"


@pytest.mark.parametrize(
    ("group", "root", "system", "files"),
    [
        ("0::/job/step", "/", V2, {"job/memory.max": 4096, "job/step/memory.max": "max"}),
        ("0::/job", "/", V2, {"job/memory.max": 8192, "job/memory.high": 4096}),
        ("0::/", "/", V2, {"memory.max": 4096, "other/memory.max": 1}),
        ("0::/pod/a:b", "/pod", V2, {"a:b/memory.max": 4096, "pod/a:b/memory.max": 1}),
        (
            "5:pids:/other\n4:cpu,memory:/slurm/job\n0::/other",
            "/",
            V1,
            {
                "memory.limit_in_bytes": 2**63 - 4096,
                "slurm/job/memory.limit_in_bytes": 4096,
                "other/memory.limit_in_bytes": 1,
            },
        ),
        ("4:memory:/docker/a", "/docker/a", V1, {"memory.limit_in_bytes": 4096}),
    ],
)
def test_the_memory_limit_is_the_process_s_own(tmp_path, monkeypatch, group, root, system, files):
    for name, limit in files.items():
        (path := tmp_path / "the groups" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{limit}\n")
    (tmp_path / "cgroup").write_text(f"{group}\n")
    (tmp_path / "mountinfo").write_text(
        "1 0 8:1 / / rw - ext4 /dev/sda1 rw\n"
        f"2 1 0:9 {root} {tmp_path}/the\\040groups rw shared:4 - {system}\n"
    )
    monkeypatch.setattr(memory, "memory_limits", lambda: cgroups.memory_limits(tmp_path))
    monkeypatch.delenv("CTBN_MEMORY_GB", raising=False)
    assert memory.host_limit() == int(0.8 * 4096)


@pytest.mark.filterwarnings("ignore:.*cannot hold")
def test_causal_hub_files_are_written_for_a_version(drug, command, tmp_path, monkeypatch):
    path = tmp_path / "drug.causal-hub.json"

    def keys():
        assert_same(formats.load_causal_hub(path), drug)
        model = json.loads(path.read_text())
        entries = model["cims"] + model["initial_distribution"]["cpds"]
        return {key for entry in entries for key in entry} - {"parameters", "type"}

    for installed, word in (("0.0.5", "states"), ("0.0.6", "support"), ("0.1.0rc1", "support")):
        monkeypatch.setattr(importlib.metadata, "version", lambda _, own=installed: own)
        formats.save_causal_hub(drug, path)
        assert keys() == {word, f"conditioning_{word}"}
    assert command("convert", "drug", path, "--causal-hub-version", "0.0.4").code == 0
    assert keys() == {"states", "conditioning_states"}
    assert command("convert", "drug", path, "--causal-hub-version", "new").refused("'new'")


def test_a_model_fitted_by_causal_hub_0_0_6_is_read():
    path = ROOT / "tests" / "data" / "fitted-0.0.6.causal-hub.json"
    with pytest.warns(ctbn.CTBNWarning, match="statistics and log-likelihoods"):
        net = formats.load_causal_hub(path)
    fitted = json.loads(path.read_text())["cims"][1]["fitted_statistics"]
    jumps, time = (
        fitted["fitted_conditional_counts"][1][0][1],
        fitted["fitted_conditional_times"][1][0],
    )
    assert net.cims["Z"].rates[1, 0, 1] == pytest.approx(jumps / time, rel=1e-12)
