"""Run the examples of the README and docs: `python` blocks, and `$ ctbn` in `console` blocks.

A block with a `title` is written to that file. An `output` block is what the one above it prints.
"""

import contextlib
import io
import re
import shlex
from pathlib import Path

import jax
import pytest
import yaml

import ctbn_jax as ctbn

ROOT = Path(__file__).resolve().parent.parent
README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").rglob("*.md"))
SHOW_DRAWS = {"checking.md", "fitting.md", "simulation.md", "tutorial.md"}


def has_other_draws():
    """The pages show the draws of JAX 0.10. In later versions a key gives other bits."""
    bits = jax.random.bits(jax.random.key(0, impl="threefry4x32"), (), "uint64")
    return int(bits) != 1770520360391804028


def has_examples(page):
    return re.search(r"^```(python|console)$", page.read_text("utf-8"), re.M)


@pytest.mark.parametrize(
    "page",
    [README, *(pytest.param(p, marks=pytest.mark.slow) for p in PAGES if has_examples(p))],
    ids=lambda page: page.relative_to(ROOT).as_posix().removeprefix("docs/"),
)
def test_examples(page, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("docs").symlink_to(ROOT / "docs")  # for the data of study.md
    namespace, stdout, has_drawn, excused = {}, io.StringIO(), False, []

    def compare(printed, shown, example):
        if printed != shown and page.name in SHOW_DRAWS and has_drawn and has_other_draws():
            excused.append(example)
        else:
            assert printed == shown, example

    for language, caption, block in re.findall(
        r"^```(\w+) ?(.*?)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    ):
        has_drawn |= "random.key" in block or "--seed" in block
        if named := re.fullmatch(r'title="(.+)"', caption):
            Path(named[1]).write_text(block, "utf-8")
        elif language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as stdout:
                exec(compile(block, page.name, "exec"), namespace)
        elif language == "output":
            compare(stdout.getvalue().split(), block.split(), block)
        elif language == "console":
            for example in re.split(r"^\$ ", block.replace("\\\n", ""), flags=re.M)[1:]:
                line, _, shown = example.partition("\n")
                program, *arguments = shlex.split(line, comments=True)
                assert program == "ctbn"
                outcome = command(*arguments)
                assert outcome.code == 2 * shown.startswith("ctbn: error"), outcome.err
                printed = (outcome.err if outcome.code else outcome.out).split()
                start, *skipped = re.split(r"^\.\.\.$", shown, flags=re.M)
                if shown.strip():
                    words = start.split()
                    compare(printed[: len(words)] if skipped else printed, words, line)
    if excused:
        pytest.skip(f"it ran, but this JAX has other draws, and {len(excused)} outputs differ")


def test_the_readme_leads_to_every_page():
    """Links and anchors are checked by `mkdocs build --strict`. A subfolder has its own index."""
    for page in PAGES:
        name, index = page.relative_to(ROOT).as_posix(), README
        if page.parent != ROOT / "docs" and page.name != "index.md":
            name, index = page.name, page.with_name("index.md")
        assert f"]({name})" in index.read_text("utf-8")


def test_the_citation_file_is_of_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == ctbn.__version__
