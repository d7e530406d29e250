"""How results print: a title, a few rows and notes, as text in a terminal or HTML in a notebook."""

import html
from collections.abc import Sequence
from typing import Any, NamedTuple

from ._text import format_table, number, printable

MOST_ROWS = 20


class Summary(NamedTuple):
    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[Any]] = ()
    """Cells are text, numbers or None. Only the first `MOST_ROWS` rows are shown."""
    total: int = 0
    """How many rows there are in all, where making every one would be slow."""
    notes: Sequence[str] = ()

    @property
    def footer(self) -> list[str]:
        more = max(self.total, len(self.rows)) - min(len(self.rows), MOST_ROWS)
        return [f"... and {more:,} more"] * (more > 0) + [*map(printable, self.notes)]


class Printable:
    """A mixin, which must come before `eqx.Module` among the bases."""

    def _summary(self) -> Summary:
        """It must not raise, even if the arrays are traced, batched, or replaced by `tree.map`."""
        raise NotImplementedError

    def __repr__(self) -> str:
        own = self._summary()
        table = [format_table(own.header, own.rows[:MOST_ROWS])] if own.rows else []
        return "\n".join([printable(own.title), *table, *own.footer])

    def _repr_html_(self) -> str:
        own = self._summary()
        rows = [_row("th", own.header), *(_row("td", row) for row in own.rows[:MOST_ROWS])]
        table = f"<table>{''.join(rows)}</table>" if own.rows else ""
        footer = "".join(f"<p>{html.escape(line)}</p>" for line in own.footer)
        title = f"<p><b>{html.escape(printable(own.title))}</b></p>"
        # Notebooks would typeset whatever lies between two dollar signs in a name.
        return f'<div class="tex2jax_ignore mathjax_ignore">{title}{table}{footer}</div>'


def _row(tag: str, cells: Sequence[Any]) -> str:
    texts = (printable(cell) if isinstance(cell, str) else number(cell) for cell in cells)
    return f"<tr>{''.join(f'<{tag}>{html.escape(text)}</{tag}>' for text in texts)}</tr>"
