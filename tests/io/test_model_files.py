"""Model files: as people save them, as they get them wrong, and there and back again."""

import json
import os

import equinox as eqx
import jax
import pytest

import ctbn_jax as ctbn
from ctbn_jax._io import document
from ctbn_jax._io.model_reader import bundled_models

from ..oracle import random_network

CLEAN = """\
format: ctbn/1
variables:
  Schlüssel:
    states: [no, yes]
    initial: no
    intensities: [[-0.001, 0.001], [2, -2]]
  痛み:
    states: [01, 1, null]
    parents: [Schlüssel]
    initial: null
    intensities:
      - given: {Schlüssel: no}
        matrix: [[0, 1, 2], [3, 0, 4], [0, 0, 0]]
      - given: {Schlüssel: yes}
        matrix: [[0, 5, 6], [7, 0, 8], [0, 0, 0]]
"""


@pytest.fixture
def load(tmp_path):
    def from_text(content, name="model.yaml"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return ctbn.load(tmp_path / name)

    return from_text


def test_states_are_text_exactly_as_written(load):
    net = load(CLEAN)
    assert [v.states for v in net.variables.values()] == [("no", "yes"), ("01", "1", "null")]
    assert net.initial["痛み"].probabilities.tolist() == [0, 0, 1]
    assert net.cims["痛み"].rates[1, 1].tolist() == [7, 0, 8]


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("0.001", "1e-3"),
        CLEAN.replace("no, yes", "no,\N{NO-BREAK SPACE}yes"),
        CLEAN.replace("-2]", "-2.03]"),
        CLEAN.replace("-2]", "\N{MINUS SIGN}2]"),
        CLEAN.replace("[Schlüssel]", "[Schlu\u0308ssel]"),
        CLEAN.replace("[0, 0, 0]]", "&stuck [0, 0, 0]]", 1).replace(
            "8], [0, 0, 0]]", "8], *stuck]"
        ),
        CLEAN.replace("    initial: no\n", "    <<: {initial: no, parents: []}\n"),
        f"# a comment\n---\n{CLEAN}...\n",
    ],
    ids=range(15),
)
def test_files_as_people_save_them(load, content):
    assert eqx.tree_equal(load(content), load(CLEAN))


def test_json_with_tabs_escapes_and_bare_numbers_as_names(load):
    text = (
        json.dumps(ctbn.to_dict(load(CLEAN)), indent="\t")
        .replace('"1"', "1")
        .replace('"null"', "null")
    )
    assert eqx.tree_equal(load(text.encode("utf-8-sig"), "model.json"), load(CLEAN))


def test_windows_1252_loads_with_a_warning(load):
    with pytest.warns(ctbn.CTBNWarning, match="Windows-1252"):
        assert list(load(CLEAN.replace("痛み", "P").encode("cp1252")).variables) == [
            "Schlüssel",
            "P",
        ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "[3, 0, 4]",
            "[-3, 0, 4]",
            r"line 13, variables.痛み.intensities\[1\].matrix: .* '1' to '01' is negative",
        ),
        ("[3, 0, 4]", "[.inf, 0, 4]", "line 13.*not finite"),
        ("[3, 0, 4]", "[nan, 0, 4]", "line 13.*not finite"),
        ("[3, 0, 4]", "[1e-400, 0, 4]", "line 13.*too small"),
        ("[3, 0, 4]", "[three, 0, 4]", "line 13.*expected a number, not 'three'"),
        ("[3, 0, 4]", "[3, 0]", "line 13.*expected 3 numbers.*a list of 2"),
        ("[3, 0, 4]", "[3, -6, 4]", r"line 13.*diagonal of row '1' is -6.*\(-7\)"),
        ("[3, 0, 4]", "[3, 7, 4]", "line 13.*diagonal of row '1' is 7"),
        ("{Schlüssel: yes}", "{Schlüssel: no}", "cases 1 and 2 both cover Schlüssel=no"),
        ("{Schlüssel: yes}", "{}", "cases 1 and 2 both cover Schlüssel=no"),
        (CLEAN[CLEAN.rindex("      - given") :], "", "intensities: no case covers Schlüssel=yes"),
        ("{Schlüssel: yes}", "{Schlüssel: yess}", "line 14.*did you mean 'yes'"),
        ("[Schlüssel]", "[Schlussel]", "line 9.*did you mean 'Schlüssel'"),
        ("[Schlüssel]", "[痛み]", "line 9.*its own parent"),
        ("parents", "parent", "line 9.*did you mean 'parents'"),
        (
            "    initial: no\n",
            "    initial: no\n    initial: yes\n",
            "line 6: the key 'initial' is repeated",
        ),
        ("initial: no", "initial: [0.5, 0.4]", "line 5.*sum to 0.9"),
        (
            "initial: no",
            "misclassification: [[1, 0], [1, 1]]",
            "line 5.*given Schlüssel=yes sum to 2",
        ),
        ("[no, yes]", "[no, no]", "line 4.*'no' appears more than once"),
        ("[no, yes]", "[no, yes", "line 5: not valid YAML"),
        ("    initial: no", "\tinitial: no", "line 5.*not tabs"),
        ("initial: no", "initial: !!python/name:os.getcwd ''", "line 5.*not allowed"),
        ("ctbn/1", "ctbn/2", "line 1.*only ctbn/1"),
        ("format: ctbn/1\n", "", "'format' is missing"),
        (CLEAN, "", "empty"),
        (CLEAN, f"{CLEAN}---\n{CLEAN}", "second document"),
        (CLEAN, "[" * 10_000, "deeper than the limit of 32"),
        (CLEAN, '{"a":' * 10_000, "deeper than the limit of 32"),
        (CLEAN, '{"format": "ctbn/1", "format": "ctbn/1"}', "'format' is repeated"),
        (CLEAN, "a: &a [*a]", "no finished anchor"),
        (
            CLEAN,
            "a0: &a0 [0]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60)),
            "aliases expanded",
        ),
    ],
    ids=range(31),
)
def test_mistakes_name_the_file_the_place_and_the_cause(load, old, new, message):
    assert old in CLEAN
    with pytest.raises(ctbn.CTBNError, match=rf"model\.yaml.*{message}"):
        load(CLEAN.replace(old, new))


def test_a_cycle_in_the_initial_network():
    def variable(other):
        initial = [{"given": {other: "a"}, "probabilities": [1]}]
        return {"states": ["a"], "intensities": [[0]], "initial": initial}

    with pytest.raises(ctbn.CTBNError, match="initial distribution has a cycle: X -> Y -> X"):
        ctbn.from_dict({"variables": {"X": variable("Y"), "Y": variable("X")}})


def test_limits_apply_before_memory_is_taken(tmp_path):
    own = {"states": ["a", "b"], "intensities": [[0, 1], [1, 0]]}
    parents = {f"P{i}": own for i in range(50)}
    with pytest.raises(ctbn.CTBNError, match=r"variables\.X\.parents.*limit is 33,554,432"):
        ctbn.from_dict({"variables": {**parents, "X": {**own, "parents": list(parents)}}})
    with open(tmp_path / "big.yaml", "wb") as file:
        file.truncate(document.MAX_BYTES + 1)
    with pytest.raises(ctbn.CTBNError, match="larger than the limit of 16 MiB"):
        ctbn.load(tmp_path / "big.yaml")


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("name", ["model.yaml", "model.json"])
def test_a_save_followed_by_a_load_changes_nothing(tmp_path, name, double):
    with jax.enable_x64(double):
        odd = ctbn.Variable("<<", ["~", " a ", "x\u2028y\x85", "1e3", ">=65", "😀"])
        errors = {odd.name: [[0.5, 0.1, 0.1, 0.1, 0.1, 0.1]] * 6}
        strange = ctbn.Network(
            [ctbn.CIM(odd, [[0] * 6] * 6)], {odd.name: "~"}, misclassification=errors
        )
        for net in [*map(ctbn.load, bundled_models()), random_network(0, decades=30), strange]:
            ctbn.save(net, tmp_path / name)
            assert eqx.tree_equal(ctbn.load(tmp_path / name), net)


def test_shared_cases_are_written_back_until_their_rates_differ(drug):
    def cases(net):
        return [case["given"] for case in ctbn.to_dict(net)["variables"]["Pain"]["intensities"]]

    assert len(cases(drug)) == 7 and {"Concentration": "high"} in cases(drug)
    pain = drug.cims["Pain"]
    changed = ctbn.CIM(
        pain.variables, pain.rates.at[2, 1, 0, 1].set(9), pain.parents, cases=pain.cases
    )
    assert len(cases(drug.replace(changed))) == 9


def test_a_failed_save_keeps_the_old_file(tmp_path, drug, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "model.yaml").write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(ctbn.CTBNError, match="No space left"):
        ctbn.save(drug, tmp_path / "model.yaml")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
