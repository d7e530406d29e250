"""`ctbn query` with a sampling method."""

import numpy as np
import pytest

import ctbn_jax as ctbn

from ..oracle import Dense

QUERY = ("query", "barometer", "Barometer", "--at", "2", "--observe", "Barometer=rising@4")
methods = pytest.mark.parametrize("method", ["importance", "gibbs"])


@pytest.mark.slow
@methods
def test_a_precision_is_reached_and_the_json_is_complete(command, method):
    found = command(*QUERY, "--method", method, "--precision", 0.0025, "--json").json
    joint, log_evidence = Dense(ctbn.load("barometer")).infer([2.0], ["Barometer=rising@4"])
    values, errors = (
        np.array([*found[k]["Barometer"].values()]).T for k in ("marginals", "stderr")
    )
    assert errors.max() <= 0.0025 and np.all(np.abs(values - joint) <= 4 * errors)
    run = found["diagnostics"]
    assert run["reliable"] and run["samples"] > 20_000 and run["effective_samples"] > 10_000
    if method == "gibbs":
        assert found["log_evidence"] is found["log_evidence_stderr"] is None
        assert 1 <= run["r_hat"] < 1.01
    else:
        assert abs(found["log_evidence"] - log_evidence) <= 4 * found["log_evidence_stderr"]
        assert run["r_hat"] is None


@methods
def test_the_seed_decides_the_table(command, method):
    first, again, other = (command(*QUERY, "--method", method, "--seed", s) for s in (5, 5, 6))
    assert first == again and first.out != other.out and first.err == ""
    assert first.out.count(" ± ") == 3 + (method == "importance")
    assert ("R-hat" in first.out) == (method == "gibbs")


def test_a_precision_out_of_reach_is_reported(command):
    result = command(*QUERY, "--method", "importance", "--precision", 1e-5, "--max-samples", 10_000)
    assert result.code == 0 and "the precision of 1e-05 was not reached" in result.err


def test_the_plot_has_error_bands(command, tmp_path):
    pytest.importorskip("matplotlib")
    assert command(*QUERY, "--method", "importance", "--plot", tmp_path / "p.svg").code == 0
    assert "95% band" in (tmp_path / "p.svg").read_text()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--samples 10", "--samples belongs to --method importance or gibbs, not exact"),
        ("--method clique-tree --seed 0", "--seed belongs to"),
        ("--method gibbs --every 1", "--every belongs to --method clique-tree, not gibbs"),
        ("--method gibbs --lookahead 4", "--lookahead belongs to --method importance"),
        ("--method importance --block Barometer", "--block belongs to --method gibbs"),
        ("--method importance --engine dense", "--engine belongs to --method exact"),
        ("--method importance --samples 0", "samples must be a whole number"),
        ("--method gibbs --seed -1", "--seed must be from 0"),
        ("--method gibbs --precision 2", "precision must be above 0 and below 1"),
        ("--method gibbs --max-samples 5", "needs --precision"),
    ],
)
def test_a_flag_that_would_be_ignored_or_is_out_of_range_is_refused(command, flags, words):
    assert command(*QUERY, *flags.split()).refused(words)
