"""Complete paths for structure learning, and the network that they give once it has a graph."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from ..._data.complete import KnownGaps, complete_gaps, warn_of_open_ends
from ..._data.paths import Paths, fetch, paths_table
from ..._data.table import Table
from ..._errors import CTBNError, quoted, warn_caller
from ..._io.table_reader import read_table
from ..._model.cim import CIM
from ..._model.network import Network
from ..._model.variable import Variable, as_list, describe_given
from ..draft.columns import only


class Complete(NamedTuple):
    variables: tuple[Variable, ...]
    gaps: KnownGaps
    initial: Int[np.ndarray, "variable path"]
    time_unit: str | None


def as_complete(
    data: Any, variables: str | Iterable[str] | None, options: Mapping[str, Any]
) -> Complete:
    table = _table(data, None if variables is None else as_list(variables), options)
    gaps = require_complete(table)
    if not gaps.durations.any():
        raise CTBNError(
            f"{table.source}: no time passes on any path, so there is nothing to learn from"
        )
    warn_of_open_ends(table)
    initial = [table.masks[v.name][table.starts[:-1]].argmax(1) for v in table.variables]
    return Complete(table.variables, gaps, np.stack(initial), table.time_unit)


def require_complete(table: Table) -> KnownGaps:
    try:
        return complete_gaps(table)
    except CTBNError as error:
        raise CTBNError(f"{error}; to leave one out, list the others with `variables=`") from None


def _table(data: Any, variables: list[str] | None, options: Mapping[str, Any]) -> Table:
    if variables == []:
        raise CTBNError("`variables` must name at least one")
    data = paths_table(fetch(data)) if isinstance(data, Paths) else data
    if not isinstance(data, Table):
        return read_table(data, variables=variables, **options)
    for option in options:
        raise CTBNError(f"{quoted(option)} is an option of read_table, and this table is read")
    return data if variables is None else only(data, variables)


def fitted_network(data: Complete, graph: Sequence[Sequence[int]]) -> Network:
    """Maximum-likelihood rates, and each variable's share of first rows as its initial state."""
    cims, initial, unseen = [], {}, []
    for index, (variable, chosen) in enumerate(zip(data.variables, graph, strict=True)):
        parents = [data.variables[parent] for parent in chosen]
        time, counts = data.gaps.statistics(index, chosen)
        settings = tuple(range(len(parents)))
        overall = time.sum(settings)[:, None]
        pooled = counts.sum(settings) / np.where(overall > 0, overall, 1)
        rates = np.broadcast_to(pooled, counts.shape).copy()
        np.divide(counts, time[..., None], out=rates, where=time[..., None] > 0)
        cims.append(CIM(variable, rates, parents))
        starts = np.bincount(data.initial[index], minlength=variable.size)
        initial[variable.name] = starts / starts.sum()
        unseen += [(variable, parents, cell) for cell in np.argwhere(time == 0)]
    if unseen:
        named = "; ".join(
            f"{v.name} in {quoted(v.states[cell[-1]])}{describe_given(parents, cell[:-1])}"
            for v, parents, cell in unseen[:3]
        )
        more = f"; and {len(unseen) - 3:,} more" * (len(unseen) > 3)
        warn_caller(
            f"no time was spent with {named}{more}. The data do not determine the rates out of "
            "these, so each is set to that jump's rate over all the data, or to 0"
        )
    return Network(cims, initial, time_unit=data.time_unit)
