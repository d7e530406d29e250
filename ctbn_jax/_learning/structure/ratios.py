"""Learning a graph whose parents act through hazard ratios: from a panel, or with covariates."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._data.table import Table
from ..._errors import CTBNError, quoted, warn_caller
from ..._model.condition import AtLeast, Evaluator, Is
from ..._model.network import annotated
from ..._model.structure import Covariate, Structure
from ..._model.terms import is_stopped
from ..._model.variable import names_of
from ..draft.outline import Outline, Ratio
from ..fit.fit import fit, fit_nearby
from ..fit.result import Fit
from ..likelihood.gaps import Gaps, read_gaps
from ..likelihood.meaning import Meaning
from .data import require_complete
from .panel import PanelLikelihood, require_room
from .poisson import FamilyLikelihood
from .score import Parents
from .stepwise import Link, Stepwise, Term

_DISAGREEMENT = 0.5


class Search(NamedTuple):
    score: str
    required: Sequence[Parents]
    free: Sequence[Parents]
    max_parents: int
    progress: Callable[[int], Any]


def learn_ratios(
    outline: Outline, table: Table, meaning: Meaning, search: Search
) -> tuple[Fit, float, dict[Link, float]]:
    """The fit of the best graph found, its score, and the support of each arc."""
    bare = outline.network({})
    gaps = read_gaps(bare, table, meaning)
    if not gaps.durations.any():
        raise CTBNError(
            f"{table.source}: no subject has a second row, so there is nothing to learn"
        )
    if not meaning.complete:
        require_room(outline, len(gaps.design))
    candidates = _candidates(outline, bare.structure, search)
    required = {(parent, child) for child, own in enumerate(search.required) for parent in own}
    arc_cost = math.log(len(outline.variables)) * (search.score == "bayesian")
    rates, ratios, support, too_fast, value, score = {}, {}, {}, [], 0.0, 0.0
    effects = ()
    with jax.enable_x64(True):
        for likelihood, size in _likelihoods(outline, candidates, gaps, meaning, search.progress):
            places, cost = likelihood.places, math.log(max(size, 2)) / 2
            groups = [group for group in candidates if group[0] in places]
            terms = [
                Term(_arc(own[0]), tuple(places[r] for r in own), cost * len(own)) for own in groups
            ]
            found = Stepwise(likelihood, terms, arc_cost, required, search.max_parents).run()
            values = {key: math.exp(found.point[place]) for key, place in places.items()}
            rates |= {jump: values[jump] for jump in outline.rates if jump in values}
            ratios |= {r: values[r] for number in sorted(found.chosen) for r in groups[number]}
            support |= found.support
            if isinstance(likelihood, PanelLikelihood):
                too_fast, effects = (
                    likelihood.too_fast(found.point),
                    likelihood.effects(found.point),
                )
            value, score = value + found.log_likelihood, score + found.score
    net = dataclasses.replace(outline, rates=rates).network(ratios)
    names = outline.names(ratios)

    def progress(*_: object) -> None:
        search.progress(1)

    if not too_fast:
        given = {name: own for name, own in meaning._asdict().items() if own}
        result = fit(net, table, progress=progress, **given)
        if abs((result.log_likelihood or value) - value) > _DISAGREEMENT:
            warn_caller(
                f"the search ended at a log-likelihood of {value:.2f}, and the fit of its graph at "
                f"{result.log_likelihood:.2f}, so the supports are rough; there may be several "
                "maxima"
            )
    else:
        # The search's rates are those at the covariates' means, and some now stay there.
        held = [f"${names[own]}" for own in (*too_fast, *(r for r in ratios if r.jump in too_fast))]
        net = annotated(net, effects, covariates=_centred(gaps))
        result = fit_nearby(net, table, meaning, held, progress)
        warn_caller(
            f"the search held back {', '.join(quoted(names[jump]) for jump in too_fast)}, which in "
            "some joint states would be too fast for the visits to show, and fixed them and their "
            "parents' ratios where it stopped. Do not trust their sizes, and take the supports as "
            "rough. A variable that is sometimes misread can look that fast"
        )
    return result, score, dict(sorted(support.items(), key=lambda item: item[0][::-1]))


def _centred(gaps: Gaps) -> tuple[Covariate, ...]:
    means = dict(zip(gaps.structure.terms, gaps.covariates_in_force.mean(0), strict=True))
    return tuple(
        own
        if own.levels
        else own._replace(reference=float(f"{own.reference + means[own.name, None]:.12g}"))
        for own in gaps.structure.covariates
    )


def _arc(ratio: Ratio) -> Link:
    return ratio.parent, ratio.jump.variable


def _candidates(outline: Outline, structure: Structure, search: Search) -> list[list[Ratio]]:
    """For each jump and each parent that it may have, a ratio for every state but the first."""
    running = [_running_states(structure, variable) for variable in range(len(structure.sizes))]
    groups = [
        [Ratio(jump, parent, state) for state in running[parent][1:]]
        for jump in outline.rates
        for parent in sorted((*search.required[jump.variable], *search.free[jump.variable]))
        if running[parent][1:]
    ]
    names, arcs = names_of(outline.variables), {_arc(group[0]) for group in groups}
    for child, parents in enumerate(search.required):
        for parent in (parent for parent in parents if (parent, child) not in arcs):
            cause = f"{names[parent]} has only one state in which anything can jump"
            raise CTBNError(
                f"the required arc {names[parent]}->{names[child]} can have no effect: "
                + (f"{names[child]} never jumps" if running[parent][1:] else cause)
            )
    return groups


def _running_states(structure: Structure, variable: int) -> list[int]:
    """Those that are not terminal by themselves."""
    terminal, is_running = structure.terminal, np.ones(structure.sizes[variable], bool)
    is_any = isinstance(terminal, AtLeast) and terminal.needed == 1
    for part in terminal.parts if terminal and is_any else [terminal]:
        if isinstance(part, Is) and part.index == variable:
            is_running &= ~np.array(part.states)
    return np.flatnonzero(is_running).tolist()


def _likelihoods(
    outline: Outline,
    candidates: list[list[Ratio]],
    gaps: Gaps,
    meaning: Meaning,
    progress: Callable[[int], Any],
) -> Iterator[tuple[PanelLikelihood | FamilyLikelihood, float]]:
    """The parts that can be searched apart, each with the size of the whole sample."""
    ratios = [ratio for group in candidates for ratio in group]
    if not meaning.complete:
        yield PanelLikelihood(outline, ratios, gaps.table, meaning, progress), gaps.count
        return
    paths = require_complete(gaps.table)
    if gaps.weights is not None:
        paths = dataclasses.replace(paths, weights=gaps.weights[paths.rows])
    covariates = gaps.design[gaps.patterns[paths.rows]]
    spreads = np.where(np.ptp(covariates, axis=0) > 0, covariates.std(0), np.inf)
    covariates = (covariates - covariates.mean(0)) / spreads
    stopped = is_stopped(gaps.structure, Evaluator(paths.before.__getitem__))
    is_running = ~np.broadcast_to(stopped, paths.rows.shape)
    jumps = np.sum((paths.before != paths.after) * (1 if paths.weights is None else paths.weights))
    for child in range(len(outline.variables)):
        if rates := {jump: rate for jump, rate in outline.rates.items() if jump.variable == child}:
            yield FamilyLikelihood(rates, ratios, paths, covariates, is_running, progress), jumps
