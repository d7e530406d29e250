"""Translate a model, or a table of data, to another format. What is left behind is reported.

A model is read from our YAML or JSON, from MaBoSS's .bnd, BoolNet's .bnet or causal-hub's JSON, or
by its bundled name. A table is read as every command reads one, so it may be an event log or a
pyAgrum trajectory file.

The end of OUT's name chooses the format, unless --to does:
  .yaml .yml .json   a model file           .dot .gv    the graph alone, for Graphviz
  .causal-hub.json   a model for causal-hub .csv .tsv   a table with a column per variable
  .bnd               a model for MaBoSS, with its .cfg beside it

examples:
  ctbn convert drug drug.causal-hub.json
  ctbn convert drug.causal-hub.json drug.yaml
  ctbn convert cell.bnd cell.yaml --config mutant.cfg
  ctbn convert trajectories.csv paths.csv
"""

import argparse
import contextlib
import warnings
from pathlib import Path
from typing import Any

import ctbn_jax as ctbn

from .._errors import CTBNError, CTBNWarning, as_flags, quoted, warn_caller
from .._io.files import write_text
from .._text import printable
from . import arguments as shared
from . import data_flags
from .output import print_json

_ENDINGS = {
    "causal-hub": (".causal-hub.json",),
    "ctbn": (".yaml", ".yml", ".json"),
    "dot": (".dot", ".gv"),
    "maboss": (".bnd",),
    "table": (".csv", ".tsv"),
}
_BOOLEAN_ENDINGS = (".bnd", ".bnet")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="IN", help="a model or a table")
    parser.add_argument("out", metavar="OUT", help="the file to write")
    parser.add_argument("--to", choices=list(_ENDINGS), help="the format (default: by OUT's name)")
    parser.add_argument(
        "--causal-hub-version",
        metavar="VERSION",
        help="the causal-hub that will read OUT (default: the one installed, or 0.0.4)",
    )
    parser.add_argument(
        "--config",
        metavar="FILE",
        action="append",
        help="for a .bnd or .bnet: MaBoSS's settings (default: a .bnd's own .cfg); repeatable",
    )
    shared.add_set(parser)
    parser.add_argument("--model", help="for a table: its variables, states and time unit")
    parser.add_argument(
        "--covariate",
        metavar="COLUMN",
        action="append",
        default=[],
        help="for a table: keep this column too; repeatable",
    )
    data_flags.add_table_options(parser)


def run(arguments: argparse.Namespace) -> None:
    out = Path(arguments.out)
    named = (kind for kind, ends in _ENDINGS.items() if out.name.lower().endswith(ends))
    if (kind := arguments.to or next(named, None)) is None:
        endings = ", ".join(end for ends in _ENDINGS.values() for end in ends)
        raise CTBNError(f"{out}: the name must end in one of {endings}, unless --to is given")
    if arguments.causal_hub_version is not None and kind != "causal-hub":
        raise CTBNError(f"--causal-hub-version is for causal-hub's format, and {out} is not in it")
    if arguments.config and not arguments.data.lower().endswith(_BOOLEAN_ENDINGS):
        raise CTBNError(f"--config is for a .bnd or .bnet file, and {arguments.data} is neither")
    inputs = [arguments.data, *(arguments.config or ())]
    if arguments.data.lower().endswith(".bnd"):
        inputs.append(_config_of(arguments.data))
    shared.check_out(arguments.out, *inputs)
    if kind == "maboss":
        shared.check_out(_config_of(arguments.out), *inputs)
    with warnings.catch_warnings(record=True) as caught:
        counts = _convert_table(arguments) if kind == "table" else _convert_model(arguments, kind)
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)
    if arguments.json:
        notes = [as_flags(w.message, arguments.flags) for w in caught if w.category is CTBNWarning]
        print_json({"out": arguments.out, "format": kind, **counts, "warnings": notes})
    else:
        summary = ", ".join(f"{n:,} {what[:-1] if n == 1 else what}" for what, n in counts.items())
        print(printable(f"wrote {arguments.out}: {summary}"))


def _config_of(path: str) -> str:
    return str(Path(path).with_suffix(".cfg"))


def _convert_model(arguments: argparse.Namespace, kind: str) -> dict[str, Any]:
    from .. import formats

    if arguments.data.lower().endswith(data_flags.TABLE_ENDINGS):
        raise CTBNError(
            f"{arguments.data}: a table converts only to .csv or .tsv; `ctbn learn` makes a model "
            "from one"
        )
    if not arguments.config:
        net = ctbn.load(arguments.data)
    elif arguments.data.lower().endswith(".bnd"):
        net = formats.load_maboss(arguments.data, arguments.config)
    else:
        net = formats.load_boolnet(arguments.data, arguments.config)
    net = shared.with_parameters(net, arguments)
    if kind == "dot":
        write_text(arguments.out, formats.to_dot(net))
        message = f"{arguments.out}: DOT cannot hold: states, rates, or anything but the graph"
        warn_caller(message)
    elif kind == "causal-hub":
        formats.save_causal_hub(net, arguments.out, version=arguments.causal_hub_version)
    elif kind == "maboss":
        formats.save_maboss(net, arguments.out)
    else:
        ctbn.save(_saved_fit(arguments) or net, arguments.out)
    return {"variables": len(net.variables), "arcs": sum(map(len, net.parents.values()))}


def _saved_fit(arguments: argparse.Namespace) -> "ctbn.Fit | None":
    if not shared.is_saved_fit(arguments.data):
        return None
    try:
        if arguments.set:
            raise CTBNError("--set changes the model")
        return ctbn.load_fit(arguments.data)
    except CTBNError as error:
        warn_caller(f"{arguments.out} leaves out the fit's uncertainty: {error}")
        return None


def _is_model(source: str) -> bool:
    if not Path(source).exists():
        with contextlib.suppress(CTBNError):
            return ctbn.load(source) is not None  # a bundled one
    return source.lower().endswith((*_ENDINGS["ctbn"], *_BOOLEAN_ENDINGS))


def _convert_table(arguments: argparse.Namespace) -> dict[str, Any]:
    if _is_model(source := arguments.data):
        raise CTBNError(f"{source}: a model is not a table; `ctbn simulate` draws paths from one")
    net = shared.load_model(arguments) if arguments.model else None
    table = data_flags.read_table(arguments, net, arguments.covariate)
    ctbn.save_table(table, arguments.out)
    if table.unread:
        columns = ", ".join(map(quoted, table.unread))
        message = f"{arguments.out} leaves out the columns {columns}; --covariate keeps one"
        warn_caller(message)
    if table.time_unit and not arguments.json:
        print(printable(f"times are in the unit {quoted(table.time_unit)}"))
    return {"subjects": len(table.subjects), "rows": len(table), "variables": len(table.variables)}
