"""Estimate a model's rates from a table of data. The model gives the structure and starting values.

examples:
  ctbn fit model.yaml visits.csv --observed panel --exact-entry state=dead --out fitted.yaml
  ctbn fit model.yaml visits.csv --observed panel --covariate age --effect sex 'state=well->ill'

RATES are 'Pain=no->yes|Barometer=falling', or fewer parts of that: 'Pain=no->*', or Pain.
"""

import argparse
import contextlib
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ctbn_jax as ctbn

from .._errors import CTBNError, error_context
from .._text import printable
from . import arguments as shared
from . import data_flags, intervals, method_flags
from .output import print_json, working

_SAMPLES = 1024


def add_arguments(parser: argparse.ArgumentParser) -> None:
    data_flags.add_arguments(parser)
    parser.add_argument("--out", metavar="FILE", help="save the fit, as a YAML or JSON model")
    intervals.add_level(parser)
    shared.add_plot(parser, "observed against expected prevalence")
    add = parser.add_argument_group("what is fitted").add_argument
    many: dict[str, Any] = {"action": "append", "default": []}
    add("--fix", metavar="RATES", help="keep these rates, or a parameter; repeatable", **many)
    add("--tie", metavar="RATES", help="one value for all, as in 'A=a->b & B=a->b'", **many)
    add("--effect", metavar=("COLUMN", "RATES"), nargs=2, help="a covariate on these rates", **many)
    add(
        "--shared-effect",
        metavar=("COLUMN", "RATES"),
        nargs=2,
        help="a covariate with one coefficient for all these rates, such as a variable's",
        **many,
    )
    add("--reference", metavar="COLUMN=VALUE", help="report the rates at this value", **many)
    add(
        "--categorical",
        metavar="COLUMN[=LEVELS]",
        help="a covariate of levels, with commas between them and the reference first",
        **many,
    )
    add("--fix-misclassification", action="store_true", help="keep those probabilities")
    add("--initial", action="store_true", help="fit the initial distribution too")
    add = parser.add_argument_group("how it is fitted").add_argument
    add("--optimizer", choices=("lbfgs", "em"), default="lbfgs", help="default: lbfgs")
    add("--prior", metavar="JUMPS,TIME", help="for complete paths: a gamma prior on every rate")
    add("--draws", type=int, metavar="N", help="with --json: add N draws of each rate")
    add(
        "--method",
        choices=("exact", "mean-field", "importance", "gibbs"),
        default="exact",
        help="the others are variational or Monte Carlo EM, for networks too large to solve "
        "(default: exact)",
    )
    add("--samples", type=int, metavar="N", help=f"per subject and iteration (default: {_SAMPLES})")
    add("--seed", type=int, default=0, metavar="S", help="for draws and samples (default: 0)")
    method_flags.add_exact(parser)
    method_flags.add_mean_field(parser)


def run(arguments: argparse.Namespace) -> None:
    shared.check_out(arguments.out, arguments.data)
    if arguments.draws is not None and not (arguments.json and arguments.draws > 0):
        raise CTBNError("--draws needs --json, and a number of at least 1")
    is_sampled = arguments.method in ("importance", "gibbs")
    if arguments.samples is not None and not is_sampled:
        raise CTBNError("--samples is for --method importance or gibbs")
    flags = {"mean-field": method_flags.defaults_of(method_flags.add_mean_field)}
    method_flags.refuse_foreign_flags(arguments, {arguments.method: {}} | flags)
    key = shared.read_key(arguments) if arguments.draws or is_sampled else None
    pairs = (text.partition("=") for text in arguments.categorical)
    levels = {name: listed.split(",") if listed else None for name, _, listed in pairs}
    chosen: dict[str, list[str]] = {}
    for name, rates in arguments.effect:
        chosen.setdefault(name, []).extend(_several(rates))
    method, inputs = _method(arguments), data_flags.read(arguments, (*chosen, *levels))
    with _checkpoint(arguments) as checkpoint, working("fitting") as report:
        result = ctbn.fit(
            inputs.net,
            inputs.table,
            covariates={name: chosen.get(name) for name in inputs.covariates},
            levels=levels,
            **data_flags.covariate_options(arguments),
            fixed=[rates for text in arguments.fix for rates in _several(text)],
            tied=[_several(text) for text in arguments.tie],
            misclassification=not arguments.fix_misclassification,
            initial=arguments.initial,
            prior=arguments.prior and arguments.prior.split(","),
            optimizer=arguments.optimizer,
            method=method,
            key=key,
            level=arguments.level or 0.95,
            progress=lambda iteration, best: report(_describe(iteration, best)),
            checkpoint=checkpoint,
            **inputs.meaning,
        )
    if arguments.out:
        ctbn.save(result, arguments.out)
    if arguments.json:
        document = intervals.about(result)
        if arguments.draws:
            document |= _with_draws(result, key, arguments.draws)
        print_json(document)
    else:
        print(result.summary())
    if arguments.plot:
        from .. import plot

        with error_context("--plot"), working("drawing"):
            plot.save(plot.prevalence(result), arguments.plot)


@contextlib.contextmanager
def _checkpoint(arguments: argparse.Namespace) -> Iterator[Path]:
    """A file for the best point so far, under a name that no finished fit has."""
    beside = Path(arguments.out or Path(arguments.model).name or "model")
    path = beside.with_name(f"{beside.stem.removesuffix('.partial')}.partial.yaml")
    was_there, stop = path.exists(), None
    with contextlib.suppress(ValueError):  # only the main thread may take signals
        stop = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield path
    except KeyboardInterrupt:
        if path.exists():
            advice = "to go on, fit that model with the same flags"
            print(printable(f"ctbn: the best point so far is in {path}; {advice}"), file=sys.stderr)
        raise
    finally:
        if stop is not None:
            signal.signal(signal.SIGTERM, stop)
    if not was_there and path.exists():
        path.unlink()


def _describe(iteration: int, log_likelihood: float | None) -> str:
    value = "" if log_likelihood is None else f", log-likelihood {log_likelihood:.4f}"
    return f"iteration {iteration}{value}"


def _several(text: str) -> list[str]:
    return text.split(" & ")


def _method(arguments: argparse.Namespace) -> Any:
    if arguments.method == "exact":
        return method_flags.read_exact(arguments)
    if arguments.method == "mean-field":
        return method_flags.read_mean_field(arguments)
    samples = _SAMPLES if arguments.samples is None else arguments.samples
    return (ctbn.Gibbs if arguments.method == "gibbs" else ctbn.Importance)(samples)


def _with_draws(result: "ctbn.Fit", key: Any, draws: int) -> dict[str, Any]:
    import jax
    import numpy as np

    nets, rows = jax.device_get(result.sample(key, draws)), []
    for row in result.rates:
        cim = nets.cims[row["variable"]]
        # Parents that a terminal condition adds come last. A rate is largest where it fails.
        given = [p.index(row["given"][p.name]) for p in cim.parents if p.name in row["given"]]
        ends = [cim.variables[0].index(row[end]) for end in ("from", "to")]
        rates = np.asarray(cim.rates)[(slice(None), *given, ..., *ends)]
        rows.append(row | {"draws": rates.reshape(draws, -1).max(1)})
    named = [row | {"draws": nets.parameters[row["name"]]} for row in result.parameters]
    return {"rates": rows, "parameters": named}
