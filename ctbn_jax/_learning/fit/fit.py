"""Maximum likelihood, and conjugate posteriors, from a table of data."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Unpack

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from ..._data.table import Table
from ..._errors import CTBNError, index_of, quoted, warn_caller
from ..._inference.exact.method import EXACT
from ..._inference.method import AbstractMethod, declares, method_name
from ..._io.files import PathLike
from ..._io.table_reader import TableOptionsWithVariables
from ..._jax.arrays import as_numbers, is_traced
from ..._jax.backend import follows_device
from ..._jax.delta import as_level
from ..._model.covariates import PERIOD, periods
from ..._model.network import Network, annotated, check_network, tabled
from ..._model.parameters import Parameters, as_chosen
from ..._model.rate_sets import Rates
from ..._model.ties import Chosen
from ..._model.variable import as_list, as_mapping
from ..likelihood.dataset import Dataset, DataSource, as_table, check_options, pruned
from ..likelihood.design import find_levels
from ..likelihood.expectation import expectations_for
from ..likelihood.gaps import read_gaps
from ..likelihood.meaning import ExactEntries, Meaning, Observed
from .approximate_em import approximate_em
from .coordinates import Coordinates, Entries
from .maximum import confirm, maximise, settle
from .objective import Objective
from .optimizers import em, lbfgs
from .reference import as_fitted
from .result import Fit, summarise
from .sample import describe_sample
from .solution import CAUSES, Solution, at_maximum, closed_form, mean_gap
from .watch import Progress, Watch

OPTIMIZERS = {"lbfgs": lbfgs, "em": em}
_MOST_NAMED = 12


@follows_device
def fit(
    net: Network,
    source: DataSource,
    *,
    observed: Observed,
    exact_entry: ExactEntries = (),
    weight: str | None = None,
    true_state: str | None = None,
    row_kind: str | None = None,
    covariates: str | Iterable[str] | Chosen = (),
    levels: Mapping[str, Sequence[str] | None] | None = None,
    shared_effects: Mapping[str, Rates | Iterable[Rates]] | None = None,
    change_at: Float[ArrayLike, " change"] | Sequence[float] = (),
    grows: str | Iterable[str] = (),
    growth_step: float | None = None,
    reference: Mapping[str, float] | None = None,
    fixed: Rates | Iterable[Rates] = (),
    tied: Iterable[Rates | Iterable[Rates]] = (),
    misclassification: bool = True,
    initial: bool = False,
    prior: tuple[float, float] | None = None,
    optimizer: Literal["lbfgs", "em"] = "lbfgs",
    method: AbstractMethod = EXACT,
    key: PRNGKeyArray | None = None,
    level: float = 0.95,
    progress: Progress | None = None,
    checkpoint: PathLike | None = None,
    **options: Unpack[TableOptionsWithVariables],
) -> Fit:
    """Estimate a network's numbers from data, by maximum likelihood, starting from its own.

    Complete paths are fitted in closed form, and other data by an optimizer. A rate of zero stays
    zero. A warning names whatever the data do not determine. It computes in float64, and cannot run
    under `jit`, `grad` or `vmap`.

    Args:
        net: The network, which gives the structure and the starting values.
        source: The data: `Paths`, a `Table`, or a file, a frame or a dict of columns for
            `read_table`.
        observed: `"panel"` if the rows are snapshots, or `"complete"` if each holds until the next.
        exact_entry: Absorbing states, such as `"state=dead"`, that a panel row records at the very
            time when they were entered.
        weight: A column that says how many times each subject counts.
        true_state: A column with 1 on the rows that are never misclassified.
        row_kind: A column that says what each panel row tells of the gap before it, as for
            `Dataset`.
        covariates: Columns that each multiply every free rate by exp(β x), with a β for each rate;
            or a mapping from a column to the rates that it acts on.
        levels: The levels of categorical covariates, with the reference first, or None to sort
            them. A column of text is categorical anyway, with its levels sorted.
        shared_effects: For a covariate, names of rates that each get one coefficient for all that
            they stand for, as in `{"age": "death"}`.
        change_at: Times at which the rates change. They add the categorical covariate `"period"`.
        grows: Covariates, such as age, that rise by 1 in each unit of time.
        growth_step: The longest time for which those are held constant. By default, the network's
            own, or one chosen from the data and the coefficients.
        reference: For a numeric covariate, the value at which the rates are reported. By default
            the network's own, or 0.
        fixed: Rates or parameters that keep their values. Rates are named as in
            `"Pain=no->yes|Barometer=falling"`, and `"Pain"` is all of its rates.
        tied: Groups of rates that each share one value.
        misclassification: Whether to fit the probabilities of misclassification. Only exact
            inference on a panel does.
        initial: Whether to fit the initial distribution, and count each subject's first row in the
            likelihood.
        prior: For complete paths, `(jumps, time)`: the shape and rate of a gamma prior on every
            rate. The estimates are then posterior means.
        optimizer: With exact inference, `"lbfgs"` for a quasi-Newton method on the gradient, or
            `"em"` for accelerated expectation maximization.
        method: Any inference method that gives expected statistics. For networks too large for
            `Exact()`, a sampling method makes the fit Monte Carlo EM, and `MeanField()` makes it
            variational EM.
        key: A JAX random key. Only a sampling method needs one.
        level: The confidence level of the intervals.
        progress: Called with the number of each iteration, and the best log-likelihood so far or
            None.
        checkpoint: A model file to which the best network so far is saved, every half minute and on
            an interrupt. To go on, fit that network.
        **options: Keywords of `read_table`, such as `id` and `time`.

    Returns:
        The fitted network, with standard errors and intervals.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> switch = {"states": [0, 1], "intensities": [[0, 1], [1, 0]]}
        >>> net = ctbn.from_dict({"variables": {"X": switch}})
        >>> rows = {"id": [1, 1, 1, 1], "time": [0, 1, 5, 6], "X": [0, 1, 0, 0]}
        >>> [round(row["estimate"], 6) for row in fit(net, rows, observed="complete").rates]
        [0.5, 0.25]
    """
    check_network(net)
    if is_traced(net):
        raise CTBNError("fit cannot run under jit, grad or vmap; log_likelihood can")
    if not declares(method, "statistics"):
        raise CTBNError(
            f"the method {method_name(method)} cannot fit, as it gives no expected statistics; "
            "use Exact(), MeanField(), Importance() or Gibbs()"
        )
    check_options(options, fit)
    level = as_level(level)
    is_exact = declares(method, "_engine")
    if initial:  # the model's own is then only where the search begins
        net = annotated(net, net.log_hazard_ratios, unstated=())
    optimize = OPTIMIZERS[list(OPTIMIZERS)[index_of(optimizer, list(OPTIMIZERS), "an optimizer")]]
    chosen, levels = as_chosen(covariates), as_mapping(levels, "`levels`", "covariates to levels")
    shared = as_mapping(shared_effects, "`shared_effects`", "covariates to rates")
    known = [*net.covariates, *[PERIOD] * bool(periods(change_at))]
    named = dict.fromkeys([*chosen, *shared, *(grows := as_list(grows))])
    new = [name for name in named if name not in known]
    for name, own in levels.items():
        if not (had := net.covariates.get(name)) or (own and tuple(map(str, own)) != had):
            index_of(name, new, "a covariate that this fit adds")
    meaning = Meaning(observed, exact_entry, weight, true_state, row_kind)
    table = as_table(source, net, [*net.covariates, *new], meaning, options)
    if len(table) == len(table.subjects) and not initial:
        raise CTBNError(f"{table.source}: no subject has a second row, so there is nothing to fit")
    with jax.enable_x64(True):
        parameters = Parameters(
            jax.tree.map(lambda leaf: np.asarray(leaf, float), net),
            fixed=fixed,
            tied=tied,
            covariates=chosen,
            levels=find_levels(table, new, levels),
            misclassification=misclassification and observed == "panel" and is_exact,
            initial=initial,
            shared_effects=shared,
            change_at=change_at,
            grows=grows,
            growth_step=growth_step,
            reference=reference,
        )
        entries, template = Entries(parameters), parameters.template
        if not is_exact and (
            prior is not None or initial or meaning.columns or template.structure.outcomes
        ):
            raise CTBNError(
                "a prior, fitting the initial distribution, outcomes, `weight`, `true_state` and "
                "`row_kind` each needs exact inference"
            )
        with Watch(entries, progress, checkpoint) as watch:
            if is_exact:
                data = Dataset(template, table, initial=initial, **meaning._asdict())
                data = pruned(data, template)  # a zero stays zero in a fit
                gaps = data.origin.gaps
                solution = _solve(
                    entries, data, optimize, method, prior, watch, [*(reference or ())]
                )
            else:
                gaps = read_gaps(tabled(template), table, meaning)
                solution = approximate_em(entries, gaps, method, key, watch)
        entries, gaps = as_fitted(entries, gaps, solution.values, solution.references)
    sample = describe_sample(table, meaning, gaps, initial)
    result = summarise(entries, solution, sample, gaps, level)
    _warn(result, prior is not None)
    return result


def fit_nearby(
    net: Network, table: Table, meaning: Meaning, fixed: Iterable[str], progress: Progress
) -> Fit:
    """A panel's fit from a network that is all but at its maximum, with no other start tried."""
    with jax.enable_x64(True):
        parameters = Parameters(jax.tree.map(lambda x: np.asarray(x, float), net), fixed=fixed)
        entries, template = Entries(parameters), parameters.template
        data = pruned(Dataset(template, table, **meaning._asdict()), template)
        coordinates, watch = Coordinates(entries, data.origin.gaps), Watch(entries, progress, None)
        objective = Objective(coordinates, expectations_for(data, EXACT)[-1], watch)
        start = objective.at(coordinates.from_values @ entries.start)
        found = settle(objective, lbfgs, lbfgs(objective, start))
        solution = at_maximum(objective, found, data.origin.gaps, ())
        entries, gaps = as_fitted(entries, data.origin.gaps, solution.values, solution.references)
    result = summarise(entries, solution, describe_sample(table, meaning, gaps, False), gaps)
    _warn(result, False)
    return result


def _solve(
    entries: Entries,
    data: Dataset,
    optimize: Any,
    method: Any,
    prior: tuple[float, float] | None,
    watch: Watch,
    kept: Sequence[str],
) -> Solution:
    gaps = data.origin.gaps
    coordinates = Coordinates(entries, gaps, data.totals and data.totals.visited)
    objectives = [
        Objective(coordinates, expect, watch) for expect in expectations_for(data, method)
    ]
    quick, objective = objectives[0], objectives[-1]
    if data.totals is not None and coordinates.is_conjugate:
        return closed_form(objective, None if prior is None else _checked(prior))
    if prior is not None:
        raise CTBNError(
            "a prior is conjugate only for the rates of complete paths, with nothing hidden, no "
            "covariates, no fitted ratio or initial distribution, and one rule at a time for a jump"
        )
    # For complete paths, a step of EM is one of Newton's method.
    optimize = em if data.totals is not None else optimize
    start = coordinates.from_values @ entries.start
    found = maximise(quick, optimize, start, mean_gap(gaps))
    if quick is not objective:
        found = confirm(objective, optimize, found)
    return at_maximum(objective, found, gaps, kept)


def _checked(prior: Any) -> tuple[float, float]:
    numbers = as_numbers(prior, "the prior")
    if numbers.shape != (2,) or not (np.isfinite(numbers) & (numbers > 0)).all():
        raise CTBNError(f"a prior is two positive numbers, jumps and time, not {quoted(prior)}")
    return float(numbers[0]), float(numbers[1])


def _warn(result: Fit, has_prior: bool) -> None:
    messages = [] if result.converged else ["the fit did not converge; do not trust its figures"]
    for status, cause in CAUSES.items():
        if labels := [label for label, own in result.undetermined.items() if own == status]:
            more = f" and {len(labels) - _MOST_NAMED:,} more" * (len(labels) > _MOST_NAMED)
            cause = "no time is spent in the state, so the prior stands" if has_prior else cause
            named = ", ".join(map(repr, labels[:_MOST_NAMED]))
            messages.append(f"the data do not determine {named}{more}: {cause}")
    for message in messages:
        warn_caller(message)
