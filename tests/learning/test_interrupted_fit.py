"""A fit says how far it has got, and an interrupted one can be taken up again."""

import contextlib
import os
import signal
import sys

import numpy as np
import pytest

import ctbn_jax as ctbn
from ctbn_jax._learning.fit import watch

from ..learning_data import illness, panel, write_csv


@pytest.fixture(scope="module")
def visits():
    table = panel(illness(initial=[0.6, 0.4, 0]), 0, [4] * 60)
    return table | {"arm": [("x", "y")[subject % 2] for subject in table["id"]]}


def test_progress_rises_to_the_maximum(visits, tmp_path, monkeypatch):
    monkeypatch.setattr(watch, "_SECONDS_BETWEEN_SAVES", 0)
    seen, file = [], tmp_path / "best.yaml"
    fit = ctbn.fit(
        illness(5),
        visits,
        observed="panel",
        progress=lambda *own: seen.append(own),
        checkpoint=file,
    )
    iterations, values = zip(*seen, strict=True)
    assert iterations == tuple(range(1, len(seen) + 1)) and list(values) == sorted(values)
    assert values[0] < values[-1] == pytest.approx(fit.log_likelihood)
    np.testing.assert_allclose(ctbn.load(file).cims["X"].rates, fit.network.cims["X"].rates, 1e-3)


@pytest.fixture
def interruptible():
    """A shell starts a background job with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.slow
@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("sign", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_command(visits, tmp_path, command, monkeypatch, sign):
    ctbn.save(illness(5), model := tmp_path / "model.yaml")
    flags = [write_csv(tmp_path / "rows.csv", visits), "--observed=panel", "--categorical=arm=y,x"]
    out, partial, call = tmp_path / "fit.yaml", tmp_path / "fit.partial.yaml", watch.Watch.__call__
    whole = command("fit", model, *flags, "--json").json["log_likelihood"]
    best = []

    def third(self, *point):
        call(self, *point)
        if self.iteration == 3:
            best.append(self.best)
            os.kill(os.getpid(), sign)

    @contextlib.contextmanager
    def at_once(label):
        yield lambda words: print(words, file=sys.stderr)

    with monkeypatch.context() as patch:
        patch.setattr(watch.Watch, "__call__", third)
        patch.setattr("ctbn_jax._cli.fit.working", at_once)
        stopped = command("fit", model, *flags, "--out", out)
    assert stopped.code == 130 and str(partial) in stopped.err and not out.exists()
    assert f"iteration 3, log-likelihood {best[0]:.4f}" in stopped.err
    score = command("score", partial, *flags[:2], "--json").json["log_likelihood"]
    assert score == pytest.approx(best[0])
    again = command("fit", partial, *flags, "--out", out, "--json").json
    assert again["log_likelihood"] == pytest.approx(whole)
