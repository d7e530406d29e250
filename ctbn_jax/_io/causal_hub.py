"""causal-hub's JSON models. It keeps variables, parents and states sorted as text."""

import importlib.metadata
import json
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import CTBNError, index_of, quoted, warn_caller
from .._model.cim import CIM, off_diagonal
from .._model.initial import Initial, normalised
from .._model.network import Network, check_network, on_host
from .._model.terms import MAX_PARENTS
from .._model.variable import Variable, names_of, sizes_of
from .document import read_document
from .files import PathLike, write_text
from .losses import beyond_rates, report
from .place import Place

KIND = "catctbn"
_FIT_KEYS = (
    *("sample_statistics", "sample_log_likelihood"),
    *("fitted_statistics", "fitted_log_likelihood"),  # from 0.0.5
)
_STATES, _SUPPORT = ("states", "conditioning_states"), ("support", "conditioning_support")
_SUPPORT_SINCE = (0, 0, 6)  # each version refuses the other's keys
_ROW_TOLERANCE = 1e-8  # how far from zero causal-hub lets a row's sum be


def load_causal_hub(path: PathLike) -> Network:
    """Read a model of causal-hub, and warn of what a network cannot hold.

    Args:
        path: A file that causal-hub's `CatCTBN.to_json_file` wrote.

    Returns:
        The network.
    """
    return from_causal_hub(Place(read_document(path), str(path)))


def from_causal_hub(root: Place) -> Network:
    kind = root.entries().get("type")
    if kind is None or kind.text() != KIND:
        raise root.error(f"not a continuous time model of causal-hub, whose type is {KIND!r}")
    top = root.fields(["type", "graph", "cims", "initial_distribution"], ["name", "description"])
    start = top["initial_distribution"].fields(["graph", "cpds"], ["type", "name", "description"])
    rates, probabilities = _entries(top["cims"]), _entries(start["cpds"])
    variables = {
        name: _variable(name, own["states"].entries()[name]) for name, own in rates.items()
    }
    if odd := sorted(set(probabilities) ^ set(variables)):
        raise start["cpds"].error(f"{quoted(odd[0])} needs both a CIM and initial probabilities")
    cims, initial = [], {}
    for name, variable in variables.items():
        table, parents = _read_table(rates[name], variables, 2)
        with rates[name]["parameters"].error_context():
            cims.append(CIM(variable, table, parents))
        table, parents = _read_table(probabilities[name], variables, 1)
        with probabilities[name]["parameters"].error_context():
            initial[name] = Initial(variable, table, parents)
    _check_graph(top["graph"], {cim.variables[0].name: cim.parents for cim in cims})
    _check_graph(start["graph"], {name: own.parents for name, own in initial.items()})
    with root.error_context():
        net = Network(cims, initial, name=top["name"].text() if _has(top, "name") else None)
    fitted = any(
        _has(own, k) for own in (*rates.values(), *probabilities.values()) for k in _FIT_KEYS
    )
    parts = {
        "the description": _has(top, "description"),
        "the initial distribution's name and description": _has(start, "name")
        or _has(start, "description"),
        "the statistics and log-likelihoods of the fit": fitted,
    }
    report(f"{root.source}: a network", [part for part, present in parts.items() if present])
    return net


def save_causal_hub(net: Network, path: PathLike, *, version: str | None = None) -> None:
    """Write a model for causal-hub, and warn of what its format cannot hold.

    Args:
        net: The network.
        path: The file to write, for `CatCTBN.from_json_file` to read.
        version: The version of causal-hub that will read it, such as `"0.0.6"`. By default, the one
            that is installed, or else 0.0.4.
    """
    check_network(net)
    keys = _keys_for(version)
    net = on_host(net)
    names = sorted(net.variables)
    cims, cpds = [], []
    for name in names:
        cim, start = net.cims[name], net.initial[name]
        entry, rates = _sorted_table(off_diagonal(cim.rates), cim.variables[0], cim.parents, 2)
        # An absorbing state gets -0.0, and must: with 0.0, causal-hub fails as it samples.
        np.einsum("cii->ci", rates)[:] = -rates.sum(-1)
        if np.abs(rates.cumsum(-1)[..., -1]).max() > _ROW_TOLERANCE:
            warn_caller(
                f"{path}: the rates of {name} are so large that rounding may make causal-hub "
                "refuse them; use a shorter unit of time"
            )
        cims.append({**entry, "parameters": rates.tolist(), "type": "catcim"})
        entry, table = _sorted_table(start.probabilities, start.variable, start.parents, 1)
        cpds.append({**entry, "parameters": normalised(table).tolist(), "type": "catcpd"})
    graph, initial_graph = _graph(names, cims), _graph(names, cpds)
    renamed = dict(zip(_STATES, keys, strict=True))
    cims, cpds = (
        [{renamed.get(key, key): value for key, value in entry.items()} for entry in entries]
        for entries in (cims, cpds)
    )
    model = {
        **({"name": net.name} if net.name else {}),
        "initial_distribution": {"graph": initial_graph, "cpds": cpds, "type": "catbn"},
        "graph": graph,
        "cims": cims,
        "type": KIND,
    }
    write_text(path, json.dumps(model, ensure_ascii=False) + "\n")
    lost = beyond_rates(net)
    if any(net.structure.initial_cases):
        lost.append("which configurations share their initial probabilities")
    orders = [net.structure.names, *(variable.states for variable in net.structure.variables)]
    orders += [names_of(cim.parents) for cim in net.cims.values()]
    if any(list(order) != sorted(order) for order in orders):
        lost.append("the order of variables, parents and states (they are now sorted)")
    report(f"{path}: causal-hub's format", lost)


def _keys_for(version: str | None) -> tuple[str, str]:
    if version is None:
        try:
            version = importlib.metadata.version("causal-hub")
        except importlib.metadata.PackageNotFoundError:
            return _STATES
    if (numbers := re.match(r"(\d{1,9})\.(\d{1,9})\.(\d{1,9})", str(version))) is None:
        raise CTBNError(f"{quoted(version)} is not a version of causal-hub, such as '0.0.6'")
    return _SUPPORT if tuple(map(int, numbers.groups())) >= _SUPPORT_SINCE else _STATES


def _has(fields: dict[str, Place], key: str) -> bool:
    return key in fields and not fields[key].is_blank()


def _entries(place: Place) -> dict[str, dict[str, Place]]:
    """The fields of each CIM, or of each table of probabilities, by its variable's name."""
    found = {}
    for item in place.items():
        keys = _SUPPORT if set(_SUPPORT) & set(item.entries()) else _STATES
        fields = item.fields([*keys, "parameters"], ["type", *_FIT_KEYS])
        fields = fields | {old: fields[key] for old, key in zip(_STATES, keys, strict=True)}
        names = list(fields["states"].entries())
        if len(names) != 1:
            raise fields["states"].error("expected the states of one variable")
        if names[0] in found:
            raise item.error(f"{quoted(names[0])} is described twice")
        found[Place(names[0], place.source, item.path).text()] = fields
    return found


def _variable(name: str, place: Place) -> Variable:
    states = [state.text() for state in place.items()]
    with place.error_context():
        return Variable(name, states)


def _read_table(
    fields: dict[str, Place], variables: dict[str, Variable], own_axes: int
) -> tuple[np.ndarray, list[Variable]]:
    """The array `[*parents, state…]`, with each axis matched by name to its variable's states."""
    given = fields["conditioning_states"]
    axes = [*given.entries().items(), *list(fields["states"].entries().items()) * own_axes]
    if len(axes) - own_axes > MAX_PARENTS:
        raise given.error(f"there are more parents than the limit of {MAX_PARENTS}")
    members, orders, names = [], [], list(variables)
    for name, place in axes:
        written = _variable(name, place)
        with place.error_context():
            members.append(variables[names[index_of(name, names, "a variable with a CIM")]])
        if sorted(written.states) != sorted(members[-1].states):
            raise place.error(f"these are not the states that {name} has in its own CIM")
        orders.append([written.states.index(state) for state in members[-1].states])
    parents, sizes = members[:-own_axes], sizes_of(members)
    if list(names_of(parents)) != sorted(names_of(parents)):
        warn_caller(
            f"{given.error('the parents are not sorted')}. They are read in the order written; "
            "causal-hub itself would sort their names and not the table, and get another model"
        )
    table = fields["parameters"].numbers((math.prod(sizes[:-own_axes]), *sizes[-own_axes:]))
    return table.reshape(sizes)[np.ix_(*orders)], parents


def _check_graph(place: Place, parents: dict[str, Sequence[Variable]]) -> None:
    fields = place.fields(["labels", "edges"], ["type"])
    if odd := sorted({label.text() for label in fields["labels"].items()} ^ set(parents)):
        raise fields["labels"].error(f"the labels and the tables disagree about {quoted(odd[0])}")
    edges = {tuple(end.text() for end in edge.items()) for edge in fields["edges"].items()}
    arcs = {(parent.name, child) for child, own in parents.items() for parent in own}
    if odd := sorted(edges ^ arcs):
        arc = quoted("->".join(odd[0]))
        raise fields["edges"].error(f"the edges and the tables' parents disagree about {arc}")


def _sorted_table(
    table: Any, variable: Variable, parents: Sequence[Variable], own_axes: int
) -> tuple[dict[str, Any], np.ndarray]:
    """An entry's names, and its array `[configuration, state…]`, in causal-hub's order."""
    order = sorted(range(len(parents)), key=lambda axis: parents[axis].name)
    parents = [parents[axis] for axis in order]
    table = np.asarray(table).transpose(*order, *range(len(order), len(order) + own_axes))
    members = (*parents, *[variable] * own_axes)
    table = table[np.ix_(*(sorted(range(v.size), key=v.states.__getitem__) for v in members))]
    names = {
        "states": {variable.name: sorted(variable.states)},
        "conditioning_states": {parent.name: sorted(parent.states) for parent in parents},
    }
    return names, table.astype(float).reshape(-1, *[variable.size] * own_axes)


def _graph(names: list[str], entries: list[dict[str, Any]]) -> dict[str, Any]:
    pairs = zip(names, entries, strict=True)
    edges = [[parent, name] for name, entry in pairs for parent in entry["conditioning_states"]]
    return {"labels": names, "edges": sorted(edges), "type": "digraph"}
