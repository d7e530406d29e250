"""MkDocs hooks that let one Markdown source read well both in a clone and on the site."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]
LINKED_FROM_README = {"LICENSE": "LICENSE.txt", "CITATION.cff": "CITATION.cff"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Make the home page from the README."""
    home = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    for source, name in LINKED_FROM_README.items():
        home = home.replace(f"]({source})", f"]({name})")
        files.append(File.generated(config, name, abs_src_path=str(ROOT / source)))
    files.append(File.generated(config, "index.md", content=home))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """GitHub needs a backslash before a bar in a table's code. Python-Markdown would show it."""
    return re.sub(r"(?m)^\|.*", lambda row: re.sub(r"`[^`]*`", _unescape, row[0]), markdown)


def _unescape(code: re.Match[str]) -> str:
    return code[0].replace(r"\|", "|")
