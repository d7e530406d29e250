"""For each subject: the true states at its rows, their most likely sequence, and a forecast.

example:
  ctbn predict fitted.yaml visits.csv --observed panel --ahead 1,5 --out predictions.csv
"""

import argparse
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from .._errors import CTBNError
from . import arguments as shared
from . import data_flags, table_flags
from .output import print_json, print_table, working

if TYPE_CHECKING:
    from .._learning.predict.predict import Prediction


def add_arguments(parser: argparse.ArgumentParser) -> None:
    data_flags.add_arguments(parser)
    add = parser.add_argument
    add(
        "--ahead",
        metavar="TIMES",
        action="append",
        help="forecast these times after each last row: 1,5 or FIRST:LAST:STEP",
    )
    add("--ask", metavar="VAR", action="append", help="report only this variable; repeatable")
    add(
        "--intervals",
        metavar="DATA",
        help="the table that the model was fitted to: refit it, and give the forecast 95%% limits",
    )
    add("--no-sequence", action="store_true", help="leave out the most likely sequence")
    add("--out", metavar="FILE", help="write the table to a CSV file")
    shared.add_exact(parser)


def run(arguments: argparse.Namespace) -> None:
    from .._io.csv_text import csv_cell
    from .._io.files import write_text
    from .._learning.fit.fit import fit
    from .._learning.predict.predict import predict

    ahead, method = shared.read_times(arguments.ahead, "--ahead"), shared.read_exact(arguments)
    if arguments.intervals and not ahead:
        raise CTBNError("--intervals are for a forecast; add --ahead")
    shared.check_out(arguments.out, arguments.model, arguments.data, arguments.intervals)
    inputs = data_flags.read(arguments)
    model = inputs.net
    for name in set(inputs.covariates) - set(model.covariates):
        raise CTBNError(f"{arguments.model} holds no effects of {name!r}; fit them first")
    with working("predicting"):
        if arguments.intervals:
            other = argparse.Namespace(**vars(arguments) | {"data": arguments.intervals})
            training = table_flags.read(other, model, list(model.covariates))
            model = fit(model, training, method=method, **inputs.meaning)
        result = predict(
            model,
            inputs.table,
            ahead=ahead,
            variables=arguments.ask,
            sequence=not arguments.no_sequence,
            method=method,
            **inputs.meaning,
        )
    if arguments.out:
        lines = (
            ",".join(
                csv_cell(c) if isinstance(c, str) else "" if c is None else repr(c) for c in row
            )
            for row in _table(result)
        )
        write_text(arguments.out, "\n".join(lines) + "\n")
    if arguments.json:
        print_json({"ahead": ahead, "subjects": list(_subjects(result))})
    elif arguments.out:
        print(
            f"wrote the predictions for {len(result.table.subjects):,} subjects to {arguments.out}"
        )
    else:
        header, *rows = _table(result)
        print_table(header, rows)


def _subjects(result: "Prediction") -> Iterator[dict[str, Any]]:
    table = result.table
    states = {variable.name: variable.states for variable in table.variables}

    def by_state(arrays: dict[str, Any], index: Any) -> dict[str, Any]:
        return {n: dict(zip(states[n], a[index].T, strict=True)) for n, a in arrays.items()}

    for number, subject in enumerate(table.subjects):
        rows = slice(*table.starts[number : number + 2])
        found = {
            "id": subject,
            "times": table.times[rows],
            "posterior": by_state(result.posterior, rows),
        }
        found["sequence"] = result.sequence and {n: s[rows] for n, s in result.sequence.items()}
        parts = {"forecast": result.forecast, "low": result.low, "high": result.high}
        yield found | {key: part and by_state(part, number) for key, part in parts.items()}


def _table(result: "Prediction") -> Iterator[list[Any]]:
    """The header, and then each subject's rows and forecasts."""
    import numpy as np

    table, sequence = result.table, result.sequence or {}
    states = {variable.name: variable.states for variable in table.variables}
    chances = [f"P({name}={state})" for name in result.posterior for state in states[name]]
    yield ["id", "time", "kind", *(f"likeliest {name}" for name in sequence), *chances]
    posterior = np.hstack(list(result.posterior.values()))
    parts = {"forecast": result.forecast, "low": result.low, "high": result.high}
    parts = {kind: np.concatenate(list(part.values()), -1) for kind, part in parts.items() if part}
    for number, subject in enumerate(table.subjects):
        first, end = table.starts[number : number + 2]
        for row in range(first, end):
            likeliest = [str(states[row]) for states in sequence.values()]
            yield [subject, float(table.times[row]), "row", *likeliest, *posterior[row].tolist()]
        for index, time in enumerate((table.times[end - 1] + result.ahead).tolist()):
            for kind, part in parts.items():
                cells = [None if np.isnan(p) else p for p in part[number, index].tolist()]
                yield [subject, time, kind, *[""] * len(sequence), *cells]
