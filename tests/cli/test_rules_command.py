"""Parameters, holds and simulated answers through the command, against closed forms."""

import math

import pytest

pytestmark = pytest.mark.slow
MODEL = """format: ctbn/1
parameters: {wear: 0.5, strain: 3}
derived: {Failed: A=down & B=down}
variables:
  A: {states: [up, down], initial: up, transitions: [{from: up, to: down, rate: wear}]}
  B:
    states: [up, down]
    initial: up
    transitions: [{from: up, to: down, rate: 0.25, ratios: {A=down: strain}}]
"""


@pytest.fixture
def model(tmp_path):
    (tmp_path / "pair.yaml").write_text(MODEL)
    return tmp_path / "pair.yaml"


def test_set_and_hold(command, model):
    flags = "--set", "strain=8", "--hold", "A=down", "--json"
    found = command("query", model, "Failed", "--at", 1, *flags).json
    assert found["marginals"]["Failed"]["no"] == pytest.approx([math.exp(-2)])
    assert command("passage", model, "Failed=yes", *flags).json["mean"] == pytest.approx(0.5)
    assert command("stationary", model, "Failed", "--hold", "A=up", "--json").json["marginals"] == {
        "Failed": {"no": pytest.approx(1), "yes": 0}
    }
    ranked = command("sensitivity", model, "Failed=yes", "--passage", *flags).json["parameters"]
    assert {row["name"]: row["elasticity"] for row in ranked} == pytest.approx(
        {"strain": -1, "B: up->down": -1, "wear": 0}
    )
    renamed = command(
        "passage", model, "B=down", "--set", "B: up->down=2", "--hold", "A=up", "--json"
    )
    assert renamed.json["mean"] == pytest.approx(0.5)


def test_simulated_marginals_and_their_picture(command, model, tmp_path):
    run = "simulate", model, "--paths", 20_000, "--at", "1,2"
    found = command(*run, "--plot", tmp_path / "m.png", "--json").json
    assert found["times"] == [1, 2] and list(found["marginals"]) == ["A", "B", "Failed"]
    for time, up, error in zip(
        (1, 2), found["marginals"]["A"]["up"], found["stderr"]["A"]["up"], strict=True
    ):
        assert abs(up - math.exp(-time / 2)) < 4 * error < 0.015
    assert (tmp_path / "m.png").stat().st_size > 5000
    both = command(*run, "--horizon", 3, "--out", tmp_path / "paths.csv", "--json").json
    assert both["marginals"] == found["marginals"] and both["events"] > 20_000
    assert "Failed=yes" in command(*run, "--variables", "Failed").out
    assert command(*run, "--horizon", 1).refused("past the horizon")
    assert command("simulate", model, "--paths", 10).refused("--horizon")
    fitted = command(
        "fit", model, tmp_path / "paths.csv", "--observed", "complete", "--json", "--draws", 3
    ).json
    for row, truth in zip(fitted["parameters"], (0.5, 3, 0.25), strict=True):
        assert (
            abs(row["estimate"] - truth) < 4 * row["se"]
            and row["determined"]
            and len(row["draws"]) == 3
        )


def test_sensitivity_by_simulation(command, model, tmp_path):
    run = "sensitivity", model, "A=down@1", "--method", "simulation", "--samples", 20_000
    found = command(*run, "--seed", 1, "--json", "--plot", tmp_path / "t.png").json
    first, *others = found["parameters"]
    assert (
        first["name"] == "wear"
        and abs(first["derivative"] - math.exp(-0.5)) < 4 * first["stderr"] < 0.04
    )
    assert all(abs(row["derivative"]) < 4 * row["stderr"] for row in others)
    assert "±" in command(*run).out
    assert command(*run, "--observe", "B=up@1").refused("no observations")
    assert command(*run[:3], "--samples", 10).refused("--samples", "simulation")


def test_a_screen(command, model):
    found = command("screen", model, "B=up@1", "--json").json
    values = {", ".join(map("=".join, row["hold"].items())): row["value"] for row in found["holds"]}
    assert values == pytest.approx(
        {"B=down": 0, "B=up": 1, "A=down": math.exp(-0.75), "A=up": math.exp(-0.25)}
    )
    assert next(iter(values)) == "B=down"
    simulated = command(
        "screen", model, "B=up@1", "--state", "down", "--method", "simulation", "--json"
    ).json
    assert (
        abs(simulated["holds"][1]["value"] - math.exp(-0.75)) < 4 * simulated["holds"][1]["stderr"]
    )
    assert command("screen", model, "B=up@1", "--state", "0").refused("no variable has")
