"""What a program can depend on, described as plain data. It runs on any version of the package."""

import argparse
import enum
import inspect
import sys
import typing
from importlib import import_module
from importlib.util import find_spec
from unittest import mock

import numpy as np

import ctbn_jax as ctbn
from ctbn_jax import formats, plot
from ctbn_jax._cli.main import main

PRIVATE = {
    "Condition": "parts members depth fingerprint table",
    "Dataset": "origin key counts_first shows_all plan design steps totals owners measured "
    "measurements",
    "Gibbs": "statistics tracks",
    "Importance": "statistics tracks",
    "CliqueTree": "passage",
    "Network": "structure rate_stacks initial_stacks misclassification_stacks rule_signs "
    "outcome_values parameter_values",
    "Observation": "read",
    "Parameters": "sources constants rate_groups",
    "PhaseType": "race chain engine",
    "Statistics": "rule_totals structure time_stacks count_stacks",
}
"""Members with no underscore that the docs and docstrings do not promise."""

_ONLY_RECEIVED = ("Fit", "Statistics", "Status", "Table")
_SPECIAL_METHODS = ("__add__", "__call__", "__getitem__", "__iter__", "__len__")


def exported():
    """Every public name, as `infer` or `plot.graph`."""
    modules = {"": ctbn, "plot.": plot, "formats.": formats}
    if find_spec("ctbn_jax.extend"):  # the first release has none
        modules["extend."] = import_module("ctbn_jax.extend")
    return {p + name: getattr(m, name) for p, m in modules.items() for name in m.__all__}


def members(cls):
    """The names of a class's public fields, properties and methods."""
    names = {
        name
        for base in filter(_is_ours, cls.__mro__)
        for name in (*inspect.get_annotations(base), *vars(base))
        if not name.startswith("_") or name in _SPECIAL_METHODS
    }
    return sorted(names - set(PRIVATE.get(cls.__name__, "").split()))


def received_types():
    """The package's classes that public functions and members give, directly or in turn."""
    found, waiting = {}, list(exported().values())
    while waiting:
        item = waiting.pop()
        if inspect.isfunction(item):
            waiting += _classes_in(item.__annotations__.get("return"), item.__module__)
        elif found.setdefault(item.__name__, None) is None:
            found[item.__name__] = item
            for name in members(item):
                for base in filter(_is_ours, item.__mro__):
                    hint = inspect.get_annotations(base).get(name)
                    waiting += _classes_in(hint, base.__module__)
                member = inspect.getattr_static(item, name, None)
                function = member.fget if isinstance(member, property) else _method(item, name)
                if function is not None:
                    hint = function.__annotations__.get("return")
                    waiting += _classes_in(hint, function.__module__)
    return found


def describe(item, *, constructed=True):
    if not inspect.isclass(item):
        return {"arguments": _arguments(item)}
    found = {
        "bases": [
            base.__name__
            for base in item.__mro__[1:-1]
            if base in exported().values() or base.__module__ == "builtins"
        ],
        "members": {
            name: _method(item, name) and _arguments(getattr(item, name)) for name in members(item)
        },
    }
    if issubclass(item, enum.Enum):
        found["values"] = {member.name: member.value for member in item}
    if issubclass(item, tuple):
        found["order"] = list(item._fields)
    if inspect.isabstract(item):
        found["abstract"] = sorted(item.__abstractmethods__)
    elif constructed and item.__name__ not in _ONLY_RECEIVED and not issubclass(item, Exception):
        found["arguments"] = _arguments(item)
    return found


def flags(command):
    """A command's flags by name, and its positional arguments by number."""
    parsers = []

    def keep(parser, _):
        parsers.append(parser)
        raise ctbn.CTBNError("only the parser is wanted")

    with mock.patch.object(argparse.ArgumentParser, "parse_intermixed_args", keep):
        main([command])
    actions = parsers[0]._actions
    named = {flag: action for action in actions for flag in action.option_strings}
    numbered = enumerate(action for action in actions if not action.option_strings)
    return {
        str(name): {
            "values": action.nargs,
            "repeats": isinstance(action, argparse._AppendAction),
            "required": action.required,
            "default": action.default,
            "choices": action.choices and list(action.choices),
        }
        for name, action in (*numbered, *named.items())
    }


def json_keys(value, path=""):
    """Each key at any depth, as `rates[].given`, with the kind of value that it holds."""
    if isinstance(value, dict):
        return {f"{path}: object"}.union(*(json_keys(v, f"{path}.{k}") for k, v in value.items()))
    if isinstance(value, list):
        return {f"{path}: list"}.union(*(json_keys(item, f"{path}[]") for item in value))
    kinds = {str: "text", bool: "boolean", int: "number", float: "number", type(None): "null"}
    return {f"{path}: {kinds[type(value)]}"}


def model_content(net):
    """Read from the network itself, so that the writer of files plays no part."""
    return {
        "name": net.name,
        "time_unit": net.time_unit,
        "states": {name: list(variable.states) for name, variable in net.variables.items()},
        "rates": {name: _conditional(cim, cim.rates) for name, cim in net.cims.items()},
        "initial": {name: _conditional(i, i.probabilities) for name, i in net.initial.items()},
        "misclassification": {name: m.tolist() for name, m in net.misclassification.items()},
        "covariates": {name: list(levels) for name, levels in net.covariates.items()},
        "log_hazard_ratios": net.covariates and net.log_hazard_ratios.tolist(),
        "free": list(ctbn.Parameters(net).labels),  # shows what is tied and fixed
    }


def table_content(table):
    """In the form of `Paths.columns`."""
    states = {v.name: np.array(v.states)[table.masks[v.name].argmax(1)] for v in table.variables}
    assert all((mask.sum(1) == 1).all() for mask in table.masks.values())
    ids = np.repeat([int(subject) for subject in table.subjects], np.diff(table.starts))
    return {k: v.tolist() for k, v in {"id": ids, "time": table.times, **states}.items()}


def _conditional(table, numbers):
    return {"parents": [parent.name for parent in table.parents], "numbers": numbers.tolist()}


def _is_ours(cls):
    return cls.__module__.startswith("ctbn_jax")


def _method(cls, name):
    member = inspect.getattr_static(cls, name, None)
    is_method = name not in getattr(cls, "__dataclass_fields__", ()) and (
        callable(member) or isinstance(member, classmethod)
    )
    return inspect.unwrap(getattr(cls, name)) if is_method else None


def _classes_in(hint, module):
    if isinstance(hint, typing.ForwardRef):
        hint = hint.__forward_arg__
    if isinstance(hint, str):
        if hint in ("CTBN", "DataFrame", "Figure"):
            return []
        hint = eval(hint, _namespace(module))
    origin = typing.get_origin(hint) or hint
    if origin is typing.Literal or typing.is_typeddict(origin):  # the latter is a plain dict
        return []
    parts = hint if isinstance(hint, list) else typing.get_args(hint)
    inner = [cls for part in parts for cls in _classes_in(part, module)]
    return [origin, *inner] if inspect.isclass(origin) and _is_ours(origin) else inner


def _namespace(module):
    """A quoted annotation may name a class that its module imports only for type checkers."""
    return exported() | vars(sys.modules[module])


def _arguments(function):
    """As `name kind` or `name kind default`."""
    return [
        f"{p.name} {p.kind.name.lower()}" + ("" if p.default is p.empty else f" {_text(p.default)}")
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_") and p.name != "self"
    ]


def _text(default):
    return (
        "Exact()" if isinstance(default, ctbn.Exact) and default == ctbn.Exact() else repr(default)
    )
