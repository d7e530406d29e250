"""Run the examples of the README and docs: `python` blocks, and `$ ctbn` in `console` blocks."""

import re
import shlex
from pathlib import Path

import pytest

import ctbn_jax as ctbn
from ctbn_jax import formats

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.mark.parametrize(
    "page",
    [PAGES[0], *(pytest.param(page, marks=pytest.mark.slow) for page in PAGES[1:])],
    ids=lambda page: page.name,
)
def test_examples(page, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("docs").symlink_to(ROOT / "docs")  # for the tutorial's data
    namespace = {}
    for language, caption, block in re.findall(
        r"^```(\w+) ?(.*?)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S
    ):
        if named := re.fullmatch(r'title="(.+)"', caption):
            Path(named[1]).write_text(block, "utf-8")
        elif language == "python":
            exec(compile(block, page.name, "exec"), namespace)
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
                    assert (
                        printed[: len(start.split())] if skipped else printed
                    ) == start.split(), line


@pages
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.+)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], name


def test_every_page_and_public_name_is_listed():
    readme, names = ((ROOT / path).read_text("utf-8") for path in ("README.md", "docs/api.md"))
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    rows = re.findall(r"^\| \[.*\| (.+) \|$", names, re.M)
    assert sorted(re.findall(r"`(\w+)`", " ".join(rows))) == sorted(
        [*ctbn.__all__, *formats.__all__]
    )
