"""A fit's tables as text."""

from collections.abc import Sequence
from typing import Any

from ..._data.tidy import setting
from ..._text import format_table
from .estimates import Row

FIGURES = ("estimate", "se", "low", "high")
_MOST_LISTED = 4


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def size_text(size: dict[str, Any]) -> str:
    def counted(count: float, what: str) -> str:
        return f"{count:,.10g} {what[:-1] if count == 1 else what}"

    is_weighted = size["gaps"] != size["rows"] - size["subjects"]
    texts = {what: counted(count, what) for what, count in size.items()}
    return ", ".join((texts | {"gaps": texts["gaps"] + " by weight" * is_weighted}).values())


def table_text(rows: Sequence[Row]) -> str:
    labels = [key for key in rows[0] if key not in (*FIGURES, "determined", "status")]
    labels = [key for key in labels if any(row[key] for row in rows)]

    def cells(row: Row) -> list[Any]:
        figures = [row[key] and float(f"{row[key]:.4g}") for key in FIGURES]
        notes = {"determined": "", "fixed": "fixed"}
        note = notes.get(row["status"], f"undetermined: {row['status']}")
        return [*(_label(row[key]) for key in labels), *figures, note]

    return format_table([*labels, *FIGURES, ""], [cells(row) for row in rows])


def _label(value: Any) -> str:
    if isinstance(value, list):
        more = len(value) - _MOST_LISTED
        return "; ".join(value[:_MOST_LISTED]) + f"; and {more:,} more" * (more > 0)
    return setting(value) if isinstance(value, dict) else value or ""
