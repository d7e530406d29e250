"""A table of data, checked and in order."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import final

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from .._display import MOST_ROWS, Printable, Summary
from .._model.condition import derived_variable
from .._model.variable import Variable

_MOST_COLUMNS = 8  # that are printed, of variables and covariates


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Table(Printable):
    """Observations of subjects over time, checked and sorted. `read_table` returns one.

    It holds NumPy arrays with one row for each subject and time, in that order. `fit`, `learn` and
    `predict` take it as their data.
    """

    variables: tuple[Variable, ...]
    """The variables, with their states."""
    subjects: Sequence[str]
    """Each subject's id, as text."""
    starts: Int[np.ndarray, " subject_plus_1"]
    """Subject `k` has the rows `starts[k]:starts[k + 1]`."""
    times: Float[np.ndarray, " row"]
    """The time of each row."""
    masks: dict[str, Bool[np.ndarray, "row state"]]
    """For each variable, true at the states that each row allows, so all true where it was not
    observed. A derived variable has a mask only if it has a column."""
    covariates: dict[str, Shaped[np.ndarray, " row"]]
    """Each covariate's values: numbers (NaN where blank) or text (empty where blank)."""
    lines: Int[np.ndarray, " row"]
    """Where each row stands in the source."""
    source: str
    """What the table was read from, as messages name it."""
    time_unit: str | None = None
    """The unit of `times`, if it is known."""
    line_word: str = "line"
    """What `lines` counts: a text file has lines, and a sheet or a frame has rows."""
    unread: tuple[str, ...] = ()
    """The names of the source's other columns."""
    _closed: bool = False
    """Whether the source says when the observation of each subject ended."""

    def __len__(self) -> int:
        """The number of rows."""
        return len(self.times)

    def place(self, row: int | np.integer) -> str:
        """Where a row came from, for a message.

        Args:
            row: The row's position in this table.

        Returns:
            Text such as `data.csv, line 12 (subject 7)`.
        """
        subject = self.subjects[int(np.searchsorted(self.starts, row, side="right")) - 1]
        return f"{self.source}, {self.line_word} {self.lines[row]} ({describe_subject(subject)})"

    def _summary(self) -> Summary:
        rows = np.arange(min(len(self), MOST_ROWS))
        subjects = [self.subjects[k] for k in np.searchsorted(self.starts, rows, "right") - 1]
        variables, columns = {variable.name: variable for variable in self.variables}, []
        for name, mask in itertools.islice(self.masks.items(), _MOST_COLUMNS):
            states = (variables.get(name) or derived_variable(name)).states
            cells = ["" if m.all() else ",".join(itertools.compress(states, m)) for m in mask[rows]]
            columns.append(cells)
        for values in itertools.islice(self.covariates.values(), _MOST_COLUMNS - len(columns)):
            columns.append([None if value != value else value for value in values[rows].tolist()])
        names = [*self.masks, *self.covariates]
        hidden = len(names) - len(columns)
        return Summary(
            f"Table({self.source}: rows={len(self):,}, subjects={len(self.subjects):,})",
            ("subject", "time", *names[:_MOST_COLUMNS]),
            list(zip(subjects, self.times[rows], *columns, strict=True)),
            len(self),
            [f"Columns not shown: {hidden:,}"] if hidden else [],
        )


def take_rows(table: Table, rows: Int[np.ndarray, " kept"]) -> Table:
    """These rows, which must be in order. A subject with none of them is left out."""
    starts = np.searchsorted(rows, table.starts)
    return dataclasses.replace(
        table,
        subjects=tuple(itertools.compress(table.subjects, np.diff(starts))),
        starts=np.unique(starts),
        times=table.times[rows],
        masks={name: mask[rows] for name, mask in table.masks.items()},
        covariates={name: values[rows] for name, values in table.covariates.items()},
        lines=table.lines[rows],
    )


def is_blank(covariate: Shaped[np.ndarray, " row"]) -> Bool[np.ndarray, " row"]:
    return np.isnan(covariate) if covariate.dtype.kind == "f" else covariate == ""


def describe_subject(subject: str) -> str:
    return f"subject {subject if subject.isprintable() else ascii(subject):.80}"
