"""Programs and files that worked with release 0.1.0 still work. `record.py` made the records."""

import json
import shlex
import shutil
from pathlib import Path

import pytest

import ctbn_jax as ctbn
from ctbn_jax import formats

from . import surface

DATA = Path(__file__).resolve().parents[1] / "data" / "release"
FILES = DATA / "files"
NAMES, RESULTS, FLAGS, KEYS, CONTENTS = (
    json.loads((DATA / f"{name}.json").read_text("utf-8"))
    for name in ("names", "results", "flags", "keys", "contents")
)

# The one default that has changed, since the logit kept a ratio's limits below 1. Every call that
# was valid still is, and a probability's limits agree to first order.
NAMES["Fit"]["members"]["interval"][1] = "scale positional_or_keyword None"


def broken_arguments(released, current):
    """The arguments that moved, changed or went, and the new ones that a caller would need."""
    before, after = ([text.split(" ", 2) for text in texts] for texts in (released, current))
    places = {name: (place, kind, default) for place, (name, kind, *default) in enumerate(after)}
    broken = []
    for place, (name, kind, *default) in enumerate(before):
        new_place, new_kind, new_default = places.pop(name, (None, None, None))
        is_positional = kind not in ("keyword_only", "var_keyword")
        takes_the_same_calls = new_kind == kind or (
            new_kind == "positional_or_keyword" and kind.endswith("_only")
        )
        if (
            not takes_the_same_calls
            or (is_positional and new_place != place)
            or (default and new_default != default)
        ):
            broken.append(name)
    needed = (n for n, (_, kind, default) in places.items() if not (default or "var_" in kind))
    return [*broken, *needed]


def check(released, current):
    if "arguments" in released:
        assert broken_arguments(released["arguments"], current["arguments"]) == []
    assert set(released.get("bases", ())) <= set(current.get("bases", ()))
    assert released.get("values", {}).items() <= current.get("values", {}).items()
    assert released.get("order") == current.get("order")
    assert set(current.get("abstract", ())) <= set(released.get("abstract", ()))
    for name, arguments in released.get("members", {}).items():
        assert name in current["members"]
        assert (arguments is None) == (current["members"][name] is None), name
        assert broken_arguments(arguments or [], current["members"][name] or []) == [], name


@pytest.mark.parametrize(
    ("current", "broken"),
    [
        (["a positional_or_keyword", "c keyword_only 2", "b keyword_only 1"], []),
        (["a positional_or_keyword", "b keyword_only 1", "c keyword_only"], ["c"]),
        (["a positional_or_keyword", "b keyword_only 2"], ["b"]),
        (["a positional_or_keyword", "b keyword_only"], ["b"]),
        (["a keyword_only", "b keyword_only 1"], ["a"]),
        (["b positional_or_keyword 1", "a positional_or_keyword 0"], ["a"]),
        (["a positional_or_keyword"], ["b"]),
    ],
)
def test_only_an_optional_argument_may_be_added(current, broken):
    assert broken_arguments(["a positional_or_keyword", "b keyword_only 1"], current) == broken


@pytest.mark.parametrize("name", NAMES)
def test_public_name(name):
    check(NAMES[name], surface.describe(surface.exported()[name]))


@pytest.mark.parametrize("name", RESULTS)
def test_result_type(name):
    check(RESULTS[name], surface.describe(surface.received_types()[name], constructed=False))


@pytest.mark.parametrize("name", FLAGS)
def test_flags(name):
    current = surface.flags(name)
    for flag, released in FLAGS[name].items():
        now = current.pop(flag)
        if now["choices"] is not None:
            assert released["choices"] and set(released["choices"]) <= set(now["choices"]), flag
        assert released["required"] or not now["required"], flag
        for part in ("values", "repeats", "default"):
            assert now[part] == released[part], flag
    assert [flag for flag, added in current.items() if added["required"]] == []


def slow_if_it_compiles(line):
    is_quick = line.startswith(("show", "convert"))
    return pytest.param(line, marks=() if is_quick else pytest.mark.slow)


@pytest.mark.parametrize("line", [slow_if_it_compiles(line) for line in KEYS])
def test_json_keys(line, command, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FILES, tmp_path / "files"))
    current = surface.json_keys(command(*shlex.split(line), "--json").json)
    # What was unknown, and so null, may since have gained a value.
    keys = {entry.rpartition(": ")[0] + ": null" for entry in current}
    assert set(KEYS[line]) - current - keys == set()


@pytest.mark.parametrize("ending", ["yaml", "json"])
@pytest.mark.parametrize("name", CONTENTS["models"])
def test_saved_model_opens_whole(name, ending):
    net = ctbn.load(FILES / f"{name}.{ending}")
    assert surface.model_content(net) == CONTENTS["models"][name]
    assert ctbn.to_dict(net) == json.loads((FILES / f"{name}.json").read_text("utf-8"))


def test_model_saved_for_causal_hub_opens():
    net = formats.load_causal_hub(FILES / "pair.causal-hub.json")
    assert surface.model_content(net) == CONTENTS["causal-hub"]


@pytest.mark.parametrize("ending", ["csv", "tsv", "parquet"])
def test_saved_paths_open_whole(ending, drug):
    table = ctbn.read_table(FILES / f"paths.{ending}", drug, observed="complete")
    assert surface.table_content(table) == CONTENTS["paths"]


@pytest.mark.slow
def test_saved_fit_scores_the_same(command):
    scored = command(
        "score", FILES / "fitted.yaml", FILES / "visits.csv", "--observed", "panel", "--json"
    )
    assert scored.json["log_likelihood"] == pytest.approx(CONTENTS["log_likelihood"], rel=1e-10)
