"""The command that compares a GPU with the CPU. With no GPU, it takes an accelerator's settings."""

import json
import subprocess
import sys

import jax
import numpy as np
import pytest
import yaml

from ctbn_jax._jax.backend import as_accelerator
from experiments.gpu.jobs import Found, difference, prepare
from experiments.settings import ROOT, read_settings

SETTINGS = read_settings(ROOT / "configs" / "gpu" / "check.yaml")


@pytest.mark.slow
def test_a_job_that_hangs_or_fails_does_not_lose_the_others(tmp_path):
    ring = {"job": "marginals", "network": "ring 3"}
    jobs = {"hangs": ring | {"seconds": 0.01}, "fails": ring | {"network": "none"}, "works": ring}
    config = tmp_path / "check.yaml"
    patient = {"jobs": jobs, "seconds": 600, "most_seconds": 1800}
    config.write_text(yaml.safe_dump(SETTINGS | patient, sort_keys=False))
    command = [sys.executable, "-m", "experiments.gpu", "--config", config, "--out", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 1 and "compile (s)" in done.stdout, done.stderr
    rows = json.loads((tmp_path / "gpu.json").read_text())["jobs"]
    assert [row["precision"] for row in rows] == ["float32", "float64"] * 3
    for row, verdict in zip(rows, np.repeat(["out of time", "none", "ok"], 2), strict=True):
        assert verdict in row["verdict"] and row["verdict"] in done.stdout
    assert all(row["compile"] > 0 and row["speedup"] > 0 for row in rows[4:])


@pytest.mark.slow
@pytest.mark.parametrize("name", SETTINGS["jobs"])
def test_each_job_gives_the_cpus_answer_with_an_accelerators_settings(name):
    job = dict(SETTINGS["jobs"][name])
    job |= job.pop("small", {})
    with as_accelerator():
        ours = jax.tree.map(np.asarray, prepare(**job)())
    with jax.default_device(jax.devices("cpu")[0]):
        theirs = jax.tree.map(np.asarray, prepare(**job)())
    exact, sampled = SETTINGS["tolerance"]["float64"], SETTINGS["standard_errors"]
    assert difference(ours, theirs) <= (exact if ours.errors is None else sampled)


def test_the_difference_sees_a_wrong_entry_in_any_array():
    right = Found([np.array([1.0, 2.0]), np.array([1e-9, 4e-9])])
    assert difference(Found([right.values[0], np.array([2e-9, 4e-9])]), right) == 0.25
    assert np.isnan(difference(Found([right.values[0], np.array([np.nan, 4e-9])]), right))
    sampled = [Found([np.array([x])], [np.array([error])]) for x, error in ((0, 3.0), (10, 4.0))]
    assert difference(*sampled) == 2
