"""A fit's tables as text."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..._data.tidy import setting
from ..._text import counted, format_table

FIGURES = ("estimate", "se", "low", "high")
_MOST_LISTED = 4

_Row = Mapping[str, Any]


def size_text(size: dict[str, Any]) -> str:
    is_weighted = size["gaps"] != size["rows"] - size["subjects"]
    texts = {what: counted(count, what) for what, count in size.items()}
    return ", ".join((texts | {"gaps": texts["gaps"] + " by weight" * is_weighted}).values())


def table_text(rows: Sequence[_Row]) -> str:
    labels = [key for key in rows[0] if key not in (*FIGURES, "determined", "status")]
    labels = [key for key in labels if any(row[key] for row in rows)]
    cells = [[*(_label(row[key]) for key in labels), *figure_cells(row)] for row in rows]
    return format_table([*labels, *FIGURES, ""], cells)


def figure_cells(row: _Row) -> list[Any]:
    """The `FIGURES`, and a word on why they have no interval."""
    figures = [row[key] and float(f"{row[key]:.4g}") for key in FIGURES]
    notes = {"determined": "", "fixed": "fixed"}
    return [*figures, notes.get(row["status"], f"undetermined: {row['status']}")]


def row_name(table: str, row: _Row) -> str:
    """One name for a row of one of a fit's tables, for a list that mixes them."""
    given = setting(row.get("given", {}))
    if table == "rates":
        return f"{row['variable']}={row['from']}->{row['to']}" + f" | {given}" * bool(given)
    if table == "misclassification":
        return f"P({row['variable']}={row['true']} is seen as {row['observed']})"
    if table == "initial":
        return f"P({row['variable']}={row['state']} at first" + f" | {given}" * bool(given) + ")"
    if table == "outcomes":
        what = f"effect of {row['covariate']} on" if row["covariate"] else f"{row['number']} of"
        return f"{what} {row['name']}" + f" | {row['variable']}={row['state']}" * bool(row["state"])
    jumps, conditions = (_label(row[key], 1) for key in ("jumps", "conditions"))
    if table == "effects" and not (row["name"] and conditions):
        return f"hazard ratio of {conditions or row['name']} on {jumps}"
    return row["name"] or f"{jumps} {conditions}".rstrip()


def _label(value: Any, most: int = _MOST_LISTED) -> str:
    if isinstance(value, list):
        more = len(value) - most
        return "; ".join(value[:most]) + f"; and {more:,} more" * (more > 0)
    return setting(value) if isinstance(value, dict) else value or ""
