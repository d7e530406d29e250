"""A value in a document together with where it stands, so that every error can say so."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import CTBNError, error_context, index_of, quoted
from .._jax.arrays import as_numbers, check_range, is_traced

_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?\.?(inf|infinity|nan)", re.I)
_NOTHING = ("", "~", "null", "Null", "NULL")


class Place:
    def __init__(self, value: Any, source: str, path: str = "", line: int | None = None) -> None:
        self.value, self.source, self.path = value, source, path
        self.line = getattr(value, "line", line)

    def __str__(self) -> str:
        parts = (self.source, self.line and f"line {self.line}", self.path)
        return ", ".join(part for part in parts if part)

    def error(self, cause: object) -> CTBNError:
        return CTBNError(f"{self}: {cause}" if str(self) else str(cause))

    def error_context(self) -> contextlib.AbstractContextManager[None]:
        return error_context(str(self))

    def is_blank(self) -> bool:
        return self.value is None or (isinstance(self.value, str) and self.value in _NOTHING)

    def is_list(self) -> bool:
        listed = isinstance(self.value, Sequence) and not isinstance(self.value, str)
        return listed or getattr(self.value, "ndim", 0) > 0

    def is_number(self) -> bool:
        text = (
            self.value.strip().replace("\N{MINUS SIGN}", "-")
            if isinstance(self.value, str)
            else "0"
        )
        return bool(_DECIMAL.fullmatch(text))

    def is_true(self) -> bool:
        text = self.text().casefold()
        with self.error_context():
            return bool(index_of(text, ("false", "true"), "true or false"))

    def text(self) -> str:
        if self.value is None or self.is_list() or isinstance(self.value, Mapping):
            raise self.error("expected a name")
        text = str(self.value)
        if any("\ud800" <= letter <= "\udfff" for letter in text):
            raise self.error("the name is not valid Unicode")
        return text

    def items(self) -> list["Place"]:
        if not self.is_list():
            raise self.error("expected a list")
        return [
            Place(item, self.source, f"{self.path}[{number}]", self.line)
            for number, item in enumerate(self.value, 1)
        ]

    def one_or_more(self) -> list["Place"]:
        return self.items() if self.is_list() else [self]

    def entries(self) -> dict[str, "Place"]:
        if not isinstance(self.value, Mapping):
            raise self.error("expected keys with values")
        prefix = f"{self.path}." if self.path else ""
        return {
            str(key): Place(value, self.source, f"{prefix}{key}", getattr(key, "line", self.line))
            for key, value in self.value.items()
        }

    def fields(self, required: Sequence[str], optional: Sequence[str] = ()) -> dict[str, "Place"]:
        entries = self.entries()
        for key in self.value:
            with Place(key, self.source, self.path, self.line).error_context():
                index_of(key, [*required, *optional], "a known key")
        for key in required:
            if key not in entries:
                raise self.error(f"the key {key!r} is missing")
        return entries

    def numbers(self, shape: tuple[int, ...]) -> Any:
        """An array of exactly this shape: NumPy, unless an entry is traced."""
        array = as_numbers(self._nested_numbers(shape), self.path)
        if not is_traced(array):
            with self.error_context():
                check_range(array, "a number is unusable")
        return array

    def _nested_numbers(self, shape: tuple[int, ...]) -> Any:
        if not shape:
            return self._number()
        if not self.is_list() or len(self.value) != shape[0]:
            found = f"a list of {len(self.value)}" if self.is_list() else quoted(self.value)
            kind = "rows" if shape[1:] else "numbers"
            raise self.error(
                f"wrong shape: expected {shape[0]} {kind}, one for each state, not {found}"
            )
        if getattr(self.value, "shape", None) == shape:
            return self.value
        return [item._nested_numbers(shape[1:]) for item in self.items()]

    def _number(self) -> Any:
        if not isinstance(self.value, str):
            if self.is_list() or isinstance(self.value, Mapping | bool | None):
                raise self.error(f"expected a number, not {quoted(self.value)}")
            return self.value
        text = self.value.strip().replace("\N{MINUS SIGN}", "-")
        if not (match := _DECIMAL.fullmatch(text)):
            raise self.error(f"expected a number, not {quoted(self.value)}")
        number = float(text.replace(".", "") if match[3] else text)
        if number == 0 and np.float64(match[1]) != 0:
            raise self.error(f"{quoted(text)} is too small to be told from zero")
        return number


def plain_numbers(array: Any) -> Any:
    """Each number in the fewest digits that read back the same, so float32's 0.1 stays 0.1."""
    return np.asarray(array).astype(str).astype(float).tolist()
