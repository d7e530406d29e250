"""Tables with a column for each variable."""

import difflib
import re

from ..._errors import CTBNError, quoted, warn_caller
from ..._model.variable import Variable, names_of, require_distinct
from .grid import Grid, folded_name, is_missing, tidy
from .states import MAX_FOUND_STATES, Readings, discover, plain, read_states

_INDEX = re.compile(r"|Unnamed: 0(\.\d+)*|\.\.\.1|__index_level_\d+__")


def read_wide(
    grid: Grid,
    known: tuple[Variable, ...] | None,
    chosen: list[str] | None,
    taken: set[int | None],
    covariates: set[int],
    needs_one: bool,
    skip_measurements: bool = False,
) -> dict[Variable, Readings]:
    if known is None:
        others = (i for i in range(len(grid.names)) if i not in taken | covariates)
        columns = (
            [grid.require(n) for n in chosen]
            if chosen
            else [i for i in others if _is_used(grid, i)]
        )
        columns = [i for i in columns if not skip_measurements or _may_hold_states(grid, i)]
        names = [plain(grid.names[index]) for index in columns]
        require_distinct(names, f"the columns of {grid.source}")
        pairs = zip(names, columns, strict=True)
        return dict(discover(name, grid.cells(index), grid) for name, index in pairs)
    wanted = [v for v in known if chosen is None or v.name in chosen]
    if not (located := _locate(grid, wanted, taken, covariates)) and needs_one:
        raise CTBNError(
            f"{grid.source}: no column is named after a variable of the model "
            f"({quoted(', '.join(names_of(wanted)))}); the columns are "
            f"{quoted(', '.join(grid.names))}"
        )
    return {v: read_states(v, grid.cells(index), grid) for v, index in located.items()}


def _may_hold_states(grid: Grid, index: int) -> bool:
    texts = (text for text in grid.cells(index).texts if not is_missing(text))
    return 0 < len({part for text in texts for part in text.split("|")}) <= MAX_FOUND_STATES


def _is_used(grid: Grid, index: int) -> bool:
    """A column with no name is a frame's index, or what a separator at the end of a line left."""
    name = tidy(grid.names[index])
    if not _INDEX.fullmatch(name):
        return True
    if index and not name and not all(map(is_missing, grid.cells(index).texts)):
        warn_caller(f"{grid.source}: column {index + 1} has no name, and is left out")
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
    for variable in variables:
        name = folded_name(variable.name)
        if variable not in found and found and spare:
            near = difflib.get_close_matches(name, spare, 1, 0.75)
            for column in near or [n for n in spare if n.startswith((f"{name}(", f"{name}["))][:1]:
                warn_caller(
                    f"{grid.source}: {variable.name} has no column, so it is hidden; if the column "
                    f"{quoted(spare[column])} is meant, rename it"
                )
    return found
