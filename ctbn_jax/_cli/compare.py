"""Compare saved fits of the same data. Each is tested against the largest that is nested in it.

example:
  ctbn compare plain.yaml with_age.yaml with_age_and_sex.yaml
"""

import argparse
from pathlib import Path

import ctbn_jax as ctbn

from .._errors import CTBNError
from .._text import printable
from .arguments import is_saved_fit
from .output import print_json, print_table, working

_FORMATS = {
    "log_likelihood": ".3f",
    "aic": ".2f",
    "bic": ".2f",
    "statistic": ".4g",
    "p_value": ".3g",
}
_HEADER = ("fit", "log-likelihood", "parameters", "AIC", "BIC", "against", "chi-square", "df", "p")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fits", metavar="FIT", nargs="+", help="files that `ctbn fit --out` wrote")


def run(arguments: argparse.Namespace) -> None:
    if len({*arguments.fits}) < len(arguments.fits):
        raise CTBNError("a fit is given twice")
    for name in (n for n in arguments.fits if Path(n).is_file() and not is_saved_fit(n)):
        raise CTBNError(f"{name} holds no fit; `ctbn fit --out` writes one")
    with working("comparing"):
        frame = ctbn.compare({name: ctbn.load_fit(name) for name in arguments.fits})
    rows = frame.astype(object).where(frame.notna(), None).to_dict("records")
    rows = [row | {"df": row["df"] and int(row["df"])} for row in rows]
    if arguments.json:
        print_json({"fits": rows})
        return
    table = [
        [
            _cell(value, _FORMATS.get(key))
            for key, value in (row | {"against": row["against"] or "-"}).items()
            if key != "note"
        ]
        for row in rows
    ]
    print_table(_HEADER, table)
    if notes := [printable(f"{row['fit']}: {row['note']}") for row in rows if row["note"]]:
        print("", *notes, sep="\n")


def _cell(value: object, form: str | None) -> object:
    if form is None:
        return value
    return "-" if value is None else format(value, form)
