"""For each subject: the true states at its rows, their most likely sequence, and a forecast.

example:
  ctbn predict fitted.yaml visits.csv --observed panel --ahead 1,5 --out predictions.csv
"""

import argparse
from collections.abc import Iterator
from typing import Any

import ctbn_jax as ctbn

from .._errors import CTBNError
from . import arguments as shared
from . import data_flags, intervals, method_flags
from .output import print_json, print_table, working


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
        help="refit the model to this table for the forecast's limits; a saved fit needs none",
    )
    intervals.add_flags(parser)
    add("--no-sequence", action="store_true", help="leave out the most likely sequence")
    add("--out", metavar="FILE", help="write the table to a CSV or TSV file")
    method_flags.add_exact(parser)


def run(arguments: argparse.Namespace) -> None:
    ahead, method = (
        shared.read_times(arguments.ahead, "--ahead"),
        method_flags.read_exact(arguments),
    )
    if (arguments.intervals or arguments.level) and not ahead:
        flag = "--intervals are" if arguments.intervals else "--level is"
        raise CTBNError(f"{flag} for a forecast; add --ahead")
    if arguments.intervals and arguments.no_intervals:
        raise CTBNError("give --intervals or --no-intervals, not both")
    shared.check_out(arguments.out, arguments.model, arguments.data, arguments.intervals)
    # Weights are for the table that was fitted, and new subjects need none.
    inputs = data_flags.read(argparse.Namespace(**vars(arguments) | {"weight": None}))
    data_flags.require_effects(arguments, inputs)
    model = inputs.net
    with working("predicting"):
        if arguments.intervals:
            other = argparse.Namespace(**vars(arguments) | {"data": arguments.intervals})
            training = data_flags.read_table(
                other, model, [*model.covariates, *data_flags.columns(arguments)]
            )
            model = ctbn.fit(
                model, training, method=method, **inputs.meaning | {"weight": arguments.weight}
            )
        elif ahead:
            model = (
                intervals.saved_fit(arguments, "grows", "growth_step", loaded=inputs.fit) or model
            )
        result = ctbn.predict(
            model,
            inputs.table,
            ahead=ahead,
            variables=arguments.ask,
            sequence=not arguments.no_sequence,
            method=method,
            level=arguments.level,
            **{name: value for name, value in inputs.meaning.items() if name != "weight"},
        )
    arguments.notes += result.notes
    if arguments.out:
        ctbn.save_table(result.columns(), arguments.out)
    if arguments.json:
        level = (arguments.level or model.level) if isinstance(model, ctbn.Fit) else None
        print_json({"ahead": ahead, "level": level, "subjects": list(_subjects(result))})
    elif arguments.out:
        print(
            f"wrote the predictions for {len(result.table.subjects):,} subjects to {arguments.out}"
        )
    else:
        columns = result.columns()
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        print_table(list(columns), [[None if c != c else c for c in row] for row in rows])


def _subjects(result: "ctbn.Prediction") -> Iterator[dict[str, Any]]:
    table, states = result.table, result.states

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
