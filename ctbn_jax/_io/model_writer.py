"""From a network to the `ctbn/1` schema."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
import yaml

from .._errors import CTBNError, error_context, warn_caller
from .._model.cases import Cases, cases_to_write
from .._model.cim import off_diagonal
from .._model.initial import Initial
from .._model.network import Network, check_network, on_host, stored_cim
from .._model.variable import Variable
from .annotations import write_annotations
from .document import MAX_BYTES
from .files import PathLike, write_text
from .fit_key import with_record
from .model_reader import FORMAT, from_dict
from .place import plain_numbers
from .rule_keys import write_rule_keys, write_transitions


def to_dict(net: Network) -> dict[str, object]:
    """Describe a network as plain data. This is the inverse of `from_dict`.

    Args:
        net: The network.

    Returns:
        Nested dicts and lists of text and numbers, laid out as a model file is.
    """
    check_network(net)
    net = on_host(net)
    variables = {}
    rules = net.rules
    for index, name in enumerate(net.variables):
        cim = stored_cim(net, index)
        fields: dict[str, Any] = {"states": list(cim.variables[0].states)}
        if cim.parents:
            fields["parents"] = [parent.name for parent in cim.parents]
        fields["initial"] = _initial(net.initial[name])
        if name in rules:
            fields["transitions"] = write_transitions(rules[name])
        else:
            fields["intensities"] = _table(cim.rates, cim.cases, cim.parents, "matrix", _matrix)
        if name in net.misclassification:
            fields["misclassification"] = plain_numbers(net.misclassification[name])
        variables[name] = fields
    labels = {"name": net.name, "time_unit": net.time_unit}
    labels = {key: value for key, value in labels.items() if value is not None}
    labels |= write_rule_keys(net)
    return {"format": FORMAT, **labels, "variables": variables, **write_annotations(net)}


@runtime_checkable
class Fitted(Protocol):  # this folder cannot import `Fit`
    """A `Fit`, as `fit` and `load_fit` return."""

    @property
    def network(self) -> Network: ...

    def _record(self, model: dict[str, Any]) -> dict[str, Any]: ...


def save(net: Network | Fitted, path: PathLike) -> None:
    """Write a network or a fit to a model file, whole or not at all.

    Args:
        net: A network, or a `Fit`. The file of a fit also holds its uncertainty, for `load_fit`; if
            that is too large to keep, it is left out with a warning.
        path: The file to write: JSON if its name ends in `.json`, and otherwise YAML.
    """
    model = to_dict(net.network if isinstance(net, Fitted) else net)
    from_dict(model)  # never replace a good file with one that cannot be read back
    text = None
    if isinstance(net, Fitted):
        try:
            text = _text(with_record(model, net._record(model)), path)
        except CTBNError as error:
            warn_caller(f"{path} holds the fitted model without its uncertainty: {error}")
    with error_context(str(path)):
        text = text or _text(model, path)
    write_text(path, text)


def _text(model: dict[str, Any], path: PathLike) -> str:
    if Path(path).suffix.lower() == ".json":
        text = json.dumps(model, indent=1, ensure_ascii=False) + "\n"
    else:
        listed = {key: _Lines(model[key]) for key in ["parameters"] if key in model}
        text = yaml.dump(
            model | listed,
            Dumper=_Dumper,
            sort_keys=False,
            default_flow_style=None,
            allow_unicode=True,
            width=100,
        )
    check_file_size(len(text.encode()))
    return text


def check_file_size(size: int) -> None:
    """A larger file could not be read back."""
    if size > MAX_BYTES:
        raise CTBNError(f"the model is over the limit of {MAX_BYTES >> 20} MiB for a file")


class _Lines(dict[str, Any]):
    """Written with a line for each key, to be edited by hand."""


class _Dumper(yaml.SafeDumper):
    def represent_text(self, text: str) -> yaml.ScalarNode:
        # Only double quotes keep every kind of line break as it is.
        style = None if text.isprintable() else '"'
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _Dumper.represent_text)
_Dumper.add_representer(
    _Lines, lambda dumper, own: dumper.represent_mapping("tag:yaml.org,2002:map", own, False)
)


def _matrix(rates: Any) -> list[list[float]]:
    rows = plain_numbers(off_diagonal(rates) + 0.0)
    for state, row in enumerate(rows):
        row[state] = float(f"{0 - sum(row):.12g}")
    return rows


def _initial(initial: Initial) -> Any:
    table = np.asarray(initial.probabilities)
    if not initial.parents and np.count_nonzero(table) == 1 and table.max() == 1:
        return initial.variable.states[int(table.argmax())]
    return _table(table, initial.cases, initial.parents, "probabilities", plain_numbers)


def _table(
    table: Any, cases: Cases, parents: Sequence[Variable], key: str, write: Callable[[Any], Any]
) -> Any:
    if not parents:
        return write(table)
    return [
        {
            "given": {
                p.name: p.states[s] for p, s in zip(parents, case, strict=True) if s is not None
            },
            key: write(entry),
        }
        for case, entry in cases_to_write(cases, table, parents)
    ]
