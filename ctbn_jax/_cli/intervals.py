"""The level of intervals, and the uncertainty that a saved fit holds."""

import argparse
import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import ctbn_jax as ctbn

from .._errors import CTBNError, warn_caller
from .arguments import is_saved_fit

_MOST_UNASKED = 100  # each parameter costs two more answers
_MOST_PRINTED = 300


def add_level(parser: argparse.ArgumentParser, what: str = "intervals") -> None:
    parser.add_argument("--level", type=_level, metavar="P", help=f"of the {what} (default: 0.95)")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_level(parser, "intervals that a saved fit gives")
    parser.add_argument("--no-intervals", action="store_true", help="leave those out, to save time")


def _level(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < (level := float(text)) < 1:
            return level
    raise argparse.ArgumentTypeError(f"must lie between 0 and 1, such as 0.95, not {text[:40]!r}")


def saved_fit(
    arguments: argparse.Namespace, *changing: str, loaded: "ctbn.Fit | None" = None
) -> "ctbn.Fit | None":
    """The model's fit, if it holds. If it does not, that is an error only with `--level`.

    Like `--set`, the flags named in `changing` make another model of it. `loaded` is the fit, if
    the command has read it already.
    """
    if arguments.no_intervals:
        if arguments.level:
            raise CTBNError("give --level or --no-intervals, not both")
        return None
    path = Path(arguments.model)
    if loaded is None and not is_saved_fit(arguments.model):
        if arguments.level:
            raise CTBNError(f"--level needs a file from `ctbn fit --out`; {path} holds no fit")
        return None
    try:
        for name in (name for name in ("set", *changing) if getattr(arguments, name)):
            flag = f"--{name.replace('_', '-')}"
            raise CTBNError(f"{flag} changes the model, so the fit's uncertainty no longer holds")
        fit = loaded or ctbn.load_fit(arguments.model)
        if not fit.converged:
            raise CTBNError(f"{path}: the fit did not converge, so its uncertainty is unknown")
    except CTBNError as error:
        if arguments.level:
            raise
        warn_caller(f"no intervals: {error}")
        return None
    if (count := fit.size["parameters"]) > _MOST_UNASKED and not arguments.level:
        warn_caller(
            f"intervals from {count:,} parameters take {2 * count:,} times as long as the answer; "
            "ask for them with --level 0.95, or pass --no-intervals"
        )
        return None
    return fit


def about(fit: "ctbn.Fit") -> dict[str, Any]:
    """A fit's JSON: its figures and tables, its size, and the covariance if that is small."""
    covariance = None
    if fit.size["parameters"] <= _MOST_PRINTED:
        frame = fit.covariance()
        covariance = {"labels": list(frame.columns), "matrix": frame.to_numpy()}
    names = (field.name for field in dataclasses.fields(fit) if not field.name.startswith("_"))
    found = {name: getattr(fit, name) for name in names if name not in ("network", "undetermined")}
    return found | {"size": fit.size, "covariance": covariance}
