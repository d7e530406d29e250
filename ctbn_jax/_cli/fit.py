"""Estimate a model's rates from a table of data. The model gives the structure and starting values.

examples:
  ctbn fit model.yaml visits.csv --observed panel --exact-entry state=dead --out fitted.yaml
  ctbn fit model.yaml visits.csv --observed panel --covariate age --effect sex 'state=well->ill'

RATES are 'Pain=no->yes|Barometer=falling', or fewer parts of that: 'Pain=no->*', or Pain.
"""

import argparse
from typing import TYPE_CHECKING, Any

from .._errors import CTBNError
from . import arguments as shared
from . import data_flags
from .output import print_json, print_table, printable, working

if TYPE_CHECKING:
    from .._learning.fit.result import Fit

_TABLES = ("rates", "hazard_ratios", "misclassification", "initial")
_FIGURES = ("estimate", "se", "low", "high")
_SAMPLES = 1024


def add_arguments(parser: argparse.ArgumentParser) -> None:
    data_flags.add_arguments(parser)
    parser.add_argument("--out", metavar="FILE", help="save the fitted model, as YAML or JSON")
    shared.add_plot(parser, "observed against fitted prevalence")
    add = parser.add_argument_group("what is fitted").add_argument
    many: dict[str, Any] = {"action": "append", "default": []}
    add("--fix", metavar="RATES", help="keep these rates as they are; repeatable", **many)
    add("--tie", metavar="RATES", help="one value for all, as in 'A=a->b & B=a->b'", **many)
    add("--effect", metavar=("COLUMN", "RATES"), nargs=2, help="a covariate on these rates", **many)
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
        choices=("exact", "importance", "gibbs"),
        default="exact",
        help="the last two are Monte Carlo EM, for networks too large to solve (default: exact)",
    )
    add("--samples", type=int, metavar="N", help=f"per subject and iteration (default: {_SAMPLES})")
    add("--seed", type=int, default=0, metavar="S", help="for draws and samples (default: 0)")
    shared.add_exact(parser)


def run(arguments: argparse.Namespace) -> None:
    from .._io.model_writer import save
    from .._learning.fit.fit import fit
    from .._plot.canvas import check_target, save_figure

    check_target(arguments.plot)
    _check_flags(arguments)
    key = shared.read_key(arguments) if arguments.draws or arguments.method != "exact" else None
    pairs = (text.partition("=") for text in arguments.categorical)
    levels = {name: listed.split(",") if listed else None for name, _, listed in pairs}
    chosen: dict[str, list[str]] = {}
    for name, rates in arguments.effect:
        chosen.setdefault(name, []).extend(_several(rates))
    method, inputs = _method(arguments), data_flags.read(arguments, (*chosen, *levels))
    with working("fitting"):
        result = fit(
            inputs.net,
            inputs.table,
            covariates={name: chosen.get(name) for name in inputs.covariates},
            levels=levels,
            fixed=[rates for text in arguments.fix for rates in _several(text)],
            tied=[_several(text) for text in arguments.tie],
            misclassification=not arguments.fix_misclassification,
            initial=arguments.initial,
            prior=arguments.prior and arguments.prior.split(","),
            optimizer=arguments.optimizer,
            method=method,
            key=key,
            **inputs.meaning,
        )
    if arguments.out:
        save(result.network, arguments.out)
    if arguments.json:
        summary = ("log_likelihood", "converged", "aic", "bic", *_TABLES)
        document = {name: getattr(result, name) for name in summary}
        if arguments.draws:
            document["rates"] = _with_draws(result, key, arguments.draws)
        print_json(document)
    else:
        _print(result)
    if arguments.plot:
        from .._plot.prevalence import prevalence

        with working("drawing"):
            save_figure(prevalence(result), arguments.plot)


def _check_flags(arguments: argparse.Namespace) -> None:
    shared.check_out(arguments.out, arguments.data)
    if arguments.draws is not None and not (arguments.json and arguments.draws > 0):
        raise CTBNError("--draws needs --json, and a number of at least 1")
    if arguments.samples is not None and arguments.method == "exact":
        raise CTBNError("--samples is for --method importance or gibbs")


def _several(text: str) -> list[str]:
    return text.split(" & ")


def _method(arguments: argparse.Namespace) -> Any:
    if arguments.method == "exact":
        return shared.read_exact(arguments)
    from .._inference.gibbs.method import Gibbs
    from .._inference.importance.method import Importance

    samples = _SAMPLES if arguments.samples is None else arguments.samples
    return (Gibbs if arguments.method == "gibbs" else Importance)(samples)


def _with_draws(result: "Fit", key: Any, draws: int) -> list[dict[str, Any]]:
    import jax

    nets, rows = jax.device_get(result.sample(key, draws)), []
    for row in result.rates:
        cim = nets.cims[row["variable"]]
        given = [parent.index(row["given"][parent.name]) for parent in cim.parents]
        ends = [cim.variables[0].index(row[end]) for end in ("from", "to")]
        rows.append(row | {"draws": cim.rates[(slice(None), *given, *ends)]})
    return rows


def _print(result: "Fit") -> None:
    net = result.network
    state = "converged" if result.converged else "NOT CONVERGED"
    if result.log_likelihood is None:
        print(f"Monte Carlo EM, {state}")
    else:
        criteria = f"AIC {result.aic:.2f}, BIC {result.bic:.2f}"
        print(f"log-likelihood {result.log_likelihood:.4f}, {criteria}, {state}")
    unit = f" per {net.time_unit}" if net.time_unit else ""
    baseline = ", at covariates 0 and first levels" if net.covariates else ""
    titles = (
        f"rates{unit}{baseline}",
        "hazard ratios",
        "misclassification",
        "initial distribution",
    )
    for title, name in zip(titles, _TABLES, strict=True):
        if rows := getattr(result, name):
            labels = [key for key in rows[0] if key not in (*_FIGURES, "determined", "status")]
            labels = [key for key in labels if any(row[key] for row in rows)]
            print(f"\n{printable(title)}, with 95% intervals")
            print_table([*labels, *_FIGURES, ""], [_cells(row, labels) for row in rows])


def _cells(row: dict[str, Any], labels: list[str]) -> list[Any]:
    texts = [
        ", ".join(map("=".join, row[key].items())) if key == "given" else row[key] or ""
        for key in labels
    ]
    figures = [row[key] and float(f"{row[key]:.4g}") for key in _FIGURES]
    note = {"determined": "", "fixed": "fixed"}.get(row["status"], f"undetermined: {row['status']}")
    return [*texts, *figures, note]
