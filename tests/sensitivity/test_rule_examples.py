"""The worked examples with rules, at a small size."""

import numpy as np
import pytest

from experiments import epidemic, knock_outs
from experiments.settings import ROOT, read_settings

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


def test_the_epidemic(tmp_path):
    settings = read_settings(ROOT / "configs" / "epidemic.yaml") | {"people": 150, "paths": 4000}
    settings["club"] |= {"samples": 4000, "simulated": 20_000}
    found = epidemic.run(settings, tmp_path)
    for name, truth in settings["parameters"].items():
        estimate, error = found[f"fitted {name}"]
        assert abs(estimate - truth) < 4 * error
    # Making both rates faster by one factor changes only when the outbreak ends.
    terms = [np.multiply(found[f"derivative in {n}"], x) for n, x in settings["parameters"].items()]
    assert abs(terms[0][0] + terms[1][0]) < 4 * (terms[0][1] + terms[1][1]) < terms[0][0]
    assert found["largest gap to the check, in standard errors"] < 4.5
    assert (tmp_path / "epidemic.png").is_file()


def test_the_knock_outs(tmp_path):
    settings = read_settings(ROOT / "configs" / "knock_outs.yaml")
    settings |= {"paths": 2000, "ranking_paths": 20_000}
    plain, knocked, rates = knock_outs.run(settings, tmp_path)
    chances = {name: (value, error) for name, value, error in knocked}
    assert chances["Pore"][0] == 0 < chances["Guardian"][0] < plain[1]
    assert {name for name, _, _ in rates[:3]} == {
        "Trigger: 0->1",
        "Pore: 0->1",
        "Executioner: 0->1",
    }
