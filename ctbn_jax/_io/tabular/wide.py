"""Tables with a column for each variable."""

import difflib

import numpy as np

from ..._errors import CTBNError, quoted
from ..._model.variable import Variable, names_of, require_distinct
from .grid import Grid, folded_name, is_missing, tidy, warn
from .rows import Arrangement, Masks, require_capacity
from .states import discover, plain, read_states


def read_wide(
    rows: Arrangement,
    known: tuple[Variable, ...] | None,
    chosen: list[str] | None,
    taken: set[int | None],
    covariates: set[int],
) -> Masks:
    grid = rows.grid
    if known is None:
        others = (i for i in range(len(grid.names)) if i not in taken | covariates)
        columns = (
            [grid.require(n) for n in chosen]
            if chosen
            else [i for i in others if _is_used(grid, i)]
        )
        names = [plain(grid.names[index]) for index in columns]
        require_distinct(names, f"the columns of {grid.source}")
        found = [
            discover(n, grid.column(i).coded, grid) for n, i in zip(names, columns, strict=True)
        ]
    else:
        wanted = [v for v in known if chosen is None or v.name in chosen]
        located = _locate(grid, wanted, taken, covariates)
        found = [(v, read_states(v, grid.column(i).coded, grid)) for v, i in located.items()]
    require_capacity(len(rows.order) * sum(variable.size for variable, _ in found))
    masks = {variable: rows.masks(variable, readings) for variable, readings in found}
    if rows.heads is not None:
        repeats = np.delete(rows.order, rows.heads)
        warn(
            f"{grid.place(repeats.min())}: it has the subject and time of an earlier "
            f"{grid.line_word}, and the two are read as one ({len(repeats):,} merged in all)"
        )
    return masks


def _is_used(grid: Grid, index: int) -> bool:
    """A column with no name is a frame's index, or what a separator at the end of a line left."""
    name = tidy(grid.names[index])
    if name and name != "Unnamed: 0":
        return True
    if index and not all(map(is_missing, grid.column(index).coded.texts)):
        warn(f"{grid.source}: column {index + 1} has no name, and is left out")
    return False


def _locate(
    grid: Grid, variables: list[Variable], taken: set[int | None], covariates: set[int]
) -> dict[Variable, int]:
    """The column of each variable that has one. The others are hidden."""
    found = {}
    # Exact names go first, so that the variables x and X do not take each other's columns.
    for variable in sorted(variables, key=lambda v: v.name not in grid.names):
        if (index := grid.find(variable.name, taken)) is not None:
            found[variable], taken = index, taken | {index}
    spare = {folded_name(n): n for i, n in enumerate(grid.names) if i not in taken | covariates}
    if not found:
        raise CTBNError(
            f"{grid.source}: no column is named after a variable of the model "
            f"({quoted(', '.join(names_of(variables)))}); the columns are "
            f"{quoted(', '.join(grid.names))}"
        )
    for variable in variables:
        name = folded_name(variable.name)
        if variable not in found and spare:
            near = difflib.get_close_matches(name, spare, 1, 0.75)
            for column in near or [n for n in spare if n.startswith((f"{name}(", f"{name}["))][:1]:
                warn(
                    f"{grid.source}: {variable.name} has no column, so it is hidden; if the column "
                    f"{quoted(spare[column])} is meant, rename it"
                )
    return found
