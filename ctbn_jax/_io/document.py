"""YAML or JSON as plain data, within limits. Every scalar stays the text that was written."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from .._errors import CTBNError, quoted
from .files import PathLike, read_text

MAX_BYTES = 16 * 2**20
MAX_DEPTH = 32
MAX_VALUES = 4_000_000
"""Counted with every alias expanded."""

_PLAIN_TAGS = {None, "!"} | {
    f"tag:yaml.org,2002:{t}" for t in ("str", "int", "float", "seq", "map")
}
_HINTS = {
    "\t": "indent with spaces, not tabs",
    "\N{NO-BREAK SPACE}": "there is a no-break space here, where a plain one may be meant",
    "```": "remove the code fence",
}
_TOO_DEEP = f"the nesting is deeper than the limit of {MAX_DEPTH} levels"


class Text(str):
    line: int


class Items(list[Any]):
    line: int


class Fields(dict[str, Any]):
    line: int


def read_document(path: PathLike) -> Any:
    """Nested dicts, lists and strings. Those from YAML have a `line`."""
    text = read_text(path, MAX_BYTES)
    is_json = Path(path).suffix.lower() == ".json" and text.strip()
    if is_json or text.lstrip().startswith("{"):
        try:
            return _parse_json(text, path)
        except json.JSONDecodeError as error:
            if is_json:
                place = f"{path}, line {error.lineno}, column {error.colno}"
                raise CTBNError(f"{place}: not valid JSON: {error.msg}") from None
    try:
        return _YamlReader(text, path).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        if "nesting" in str(error.problem):  # the scanner reads ahead, and has a limit of its own
            raise CTBNError(f"{path}, line {line + 1}: {_TOO_DEEP}") from None
        nearby = "".join(text.splitlines()[max(line - 1, 0) : line + 1])
        hint = next((f"; {hint}" for mark, hint in _HINTS.items() if mark in nearby), "")
        raise CTBNError(f"{path}, line {line + 1}: not valid YAML: {error.problem}{hint}") from None
    except yaml.YAMLError as error:
        raise CTBNError(f"{path}: not valid YAML: {str(error).splitlines()[0]}") from None


def _parse_json(text: str, path: PathLike) -> Any:
    def fields(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = {}
        for key, value in pairs:
            if key in found:
                raise CTBNError(f"{path}: the key {quoted(key)} is repeated")
            found[key] = value
        return found

    def as_text(value: Any, depth: int) -> Any:
        if isinstance(value, dict | list) and depth >= MAX_DEPTH:
            raise RecursionError
        if isinstance(value, dict):
            return {key: as_text(item, depth + 1) for key, item in value.items()}
        if isinstance(value, list):
            return [as_text(item, depth + 1) for item in value]
        return value if isinstance(value, str) else json.dumps(value)

    try:
        numbers: dict[str, Any] = dict.fromkeys(("parse_int", "parse_float", "parse_constant"), str)
        return as_text(json.loads(text, object_pairs_hook=fields, **numbers), 0)
    except RecursionError:
        raise CTBNError(f"{path}: {_TOO_DEEP}") from None


class _YamlReader:
    """Builds data from the parser's events, so that limits apply before anything expands."""

    def __init__(self, text: str, path: PathLike) -> None:
        loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
        self.events: Iterator[Any] = iter(yaml.parse(text, Loader=loader))
        self.path = path
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.values = 0

    def document(self) -> Any:
        found = None
        for event in self.events:
            if isinstance(event, yaml.NodeEvent):
                node = self.node(event, 0)
                if found and node:
                    raise self.error(event, "a second document begins here; a file holds one")
                found = found or node
        if not found:
            raise CTBNError(f"{self.path}: the file is empty")
        return found

    def error(self, event: Any, cause: str) -> CTBNError:
        return CTBNError(f"{self.path}, line {event.start_mark.line + 1}: {cause}")

    def count(self, event: Any, values: int) -> None:
        self.values += values
        if self.values > MAX_VALUES:
            limit = f"the limit of {MAX_VALUES:,} values"
            raise self.error(event, f"with its aliases expanded, the file is over {limit}")

    def node(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.error(
                    event, f"the alias *{event.anchor} has no finished anchor before it"
                )
            node, values = self.anchors[event.anchor]
            self.count(event, values)
            return node
        if event.tag not in _PLAIN_TAGS:
            raise self.error(
                event, f"the tag {quoted(event.tag)} is not allowed; quote it if it is text"
            )
        before = self.values
        self.count(event, 1)
        if isinstance(event, yaml.ScalarEvent):
            node = Text(event.value if event.style else event.value.strip())  # no-break spaces too
        elif depth >= MAX_DEPTH:
            raise self.error(event, _TOO_DEEP)
        elif isinstance(event, yaml.SequenceStartEvent):
            node = Items(self.node(item, depth + 1) for item in self.members())
        else:
            node = self.fields(depth + 1)
        node.line = event.start_mark.line + 1
        if event.anchor:
            self.anchors[event.anchor] = node, self.values - before
        return node

    def members(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def fields(self, depth: int) -> Fields:
        own, merged = Fields(), {}
        for event in self.members():
            key, value = self.node(event, depth), self.node(next(self.events), depth)
            if not isinstance(key, str):
                raise self.error(event, "a key must be a name")
            if key in own:
                raise self.error(event, f"the key {quoted(key)} is repeated")
            sources = value if isinstance(value, list) else [value]
            if key == "<<" and not getattr(event, "style", None):
                if not all(isinstance(source, dict) for source in sources):
                    raise self.error(event, "only mappings can be merged with <<")
                merged = {k: v for source in reversed(sources) for k, v in source.items()} | merged
            else:
                own[key] = value
        return Fields(merged | own) if merged else own
