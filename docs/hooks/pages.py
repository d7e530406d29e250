"""MkDocs hooks: the pages that are generated, and one difference from GitHub's Markdown."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]
LINKED_FROM_README = {"LICENSE": "LICENSE.txt", "CITATION.cff": "CITATION.cff"}
TYPES = "<!-- The build lists the types here. -->"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Make the home page from the README."""
    home = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    for source, name in LINKED_FROM_README.items():
        home = home.replace(f"]({source})", f"]({name})")
        files.append(File.generated(config, name, abs_src_path=str(ROOT / source)))
    files.append(File.generated(config, "index.md", content=home))
    return files


def on_page_markdown(markdown: str, *, config: MkDocsConfig, **_: object) -> str:
    if TYPES in markdown:
        markdown = markdown.replace(TYPES, _type_entries(config))
    # GitHub needs a backslash before a bar in a table's code. Python-Markdown would show it.
    return re.sub(r"(?m)^\|.*", lambda row: re.sub(r"`[^`]*`", _unescape, row[0]), markdown)


def _type_entries(config: MkDocsConfig) -> str:
    """An entry for each private type that `reference.py` found in a public signature."""
    handler = config.plugins["mkdocstrings"].get_handler("python")
    package = handler.collect("ctbn_jax", handler.get_options({}))
    options = "    options: {show_root_full_path: false, show_if_no_docstring: true}"
    return "\n\n".join(f"::: {item.path}\n{options}" for item in package.extra["manual"]["types"])


def _unescape(code: re.Match[str]) -> str:
    return code[0].replace(r"\|", "|")
