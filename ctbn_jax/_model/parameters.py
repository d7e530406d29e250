"""The map between a network and a vector of unconstrained numbers."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._display import MOST_ROWS, Printable, Summary
from .._errors import CTBNError
from .._jax.arrays import is_traced, to_device
from .._jax.readable import is_readable
from .._jax.strictness import lenient
from .cim import check_shape
from .covariates import PERIOD, new_periods, term_name
from .initial import normalised
from .network import Network, annotated, check_network, on_host, with_fields, with_rate_numbers
from .outcomes import outcome_numbers
from .rate_sets import Rates, cells_of, describe_rates
from .stacked import flatten
from .structure import RateSet, Structure
from .ties import (
    Chosen,
    constrained,
    free_groups,
    free_rates,
    referred_to,
    shared_entries,
    with_effects,
)
from .variable import as_list, as_mapping, describe_setting


class _Free(NamedTuple):
    label: str
    start: float
    entries: Any


@final
class Parameters(Printable, eqx.Module):
    """A network's free numbers as one vector, any value of which gives a valid network.

    It is for an optimizer or a sampler of your own. The vector holds, in this order:

    - the logs of the rates, of the rules' parameters and of the hazard ratios;
    - the log odds of misclassification, against a correct reading;
    - with `initial`, the log odds of the initial distribution, against the likeliest state;
    - the means of outcomes, the logs of their standard deviations, and their effects.

    A zero stays zero, and rates that share a case share a parameter. Rates are named as in
    `"Pain=no->yes|Barometer=falling"`, and `"Pain"` is all of its rates. The arguments add to what
    the network's file says, and the networks that come out remember them.

    Args:
        net: The network, with the starting values. It must not be traced.
        fixed: The names of rates, or of parameters, that keep their values.
        tied: Groups of rates. Each group shares one value, which starts at their geometric mean.
        covariates: Names of covariates, each to act on every free rate with a coefficient of its
            own; or a mapping from each name to the rates that it acts on.
        levels: The levels of each categorical covariate. Hazard ratios are against the first.
        misclassification: Whether the network's misclassification probabilities are free.
        initial: Whether the initial probabilities are free.
        shared_effects: Gives a covariate one coefficient for all the rates that a name stands for,
            as in `{"age": "death"}`.
        change_at: Times at which the rates change. This adds the covariate `"period"`.
        grows: The covariates that rise by 1 in each unit of time, such as age.
        growth_step: The longest time for which those are held still, as in `Network.with_growth`.
        reference: For a numeric covariate, the value that the rates refer to. The default is the
            network's own, or 0.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> parameters = Parameters(ctbn.load("example-4.1"), fixed="Z")
        >>> parameters.labels
        ('Y=y1->y2', 'Y=y2->y1')
        >>> parameters.network(parameters.start + jnp.log(10)).cims["Y"].rates.round(3).tolist()
        [[0.0, 10.0], [20.0, 0.0]]
    """

    labels: tuple[str, ...] = eqx.field(static=True)
    """The name of each entry of the vector."""
    start: Float[Array, " parameter"]
    """The vector that gives the network back."""
    template: Network
    """The network with its fixed rates, ties and covariates, whose numbers the vector replaces."""
    sources: Int[Array, " entry"]
    """The parameter behind each of the network's numbers, in the order of `parts`, or -1."""
    constants: Float[Array, " entry"]
    rate_groups: tuple[tuple[RateSet, ...], ...] = eqx.field(static=True)
    _rule_groups: tuple[int, ...] = eqx.field(static=True)
    """The first of each free group among the network's `parameters`, with the ratios last."""

    def __init__(
        self,
        net: Network,
        *,
        fixed: Rates | Iterable[Rates] = (),
        tied: Iterable[Rates | Iterable[Rates]] = (),
        covariates: str | Iterable[str] | Chosen = (),
        levels: Mapping[str, Sequence[str]] | None = None,
        misclassification: bool = True,
        initial: bool = False,
        shared_effects: Mapping[str, Rates | Iterable[Rates]] | None = None,
        change_at: Float[ArrayLike, " change"] | Sequence[float] | None = (),
        grows: str | Iterable[str] = (),
        growth_step: float | None = None,
        reference: Mapping[str, float] | None = None,
    ) -> None:
        check_network(net)
        if is_traced(net):
            raise CTBNError("make Parameters outside jit, grad and vmap: it must see the zeros")
        shared_effects = as_mapping(shared_effects, "`shared_effects`", "covariates to rates")
        chosen = dict(as_chosen(covariates, shared_effects, grows := as_list(grows)))
        levels = dict(levels or {})
        if period := new_periods(net.structure, change_at):
            levels[PERIOD] = period.levels
            chosen |= as_chosen(chosen, shared_effects, PERIOD)
        net = with_effects(constrained(net, fixed, tied), chosen, levels, shared_effects)
        if period:
            listed = tuple(
                period if own.name == PERIOD else own for own in net.structure.covariates
            )
            net = annotated(net, net.log_hazard_ratios, covariates=listed)
        net = net.with_growth(grows, growth_step)
        if reference := as_mapping(reference, "`reference`", "covariates to values"):
            net = referred_to(net, reference)
        structure, host = net.structure, on_host(net)
        (groups, rates), (shared, values) = free_rates(net), free_groups(net)
        _, effects, errors, starts, outcomes = parts(structure)
        constants = np.concatenate(
            [
                rates,
                values,
                flatten([host.log_hazard_ratios] if structure.effects else []),
                flatten([*map(normalised, host.misclassification_stacks + host.initial_stacks)]),
                flatten([host.outcome_values] if structure.outcomes else []),
            ]
        )
        free = []
        for group in groups:
            cells = cells_of(structure, group)
            free.append(_Free(describe_rates(structure, group), np.log(rates[cells[0]]), cells))  # pyright: ignore[reportArgumentType]
        self._rule_groups, names = tuple(own[0] for own in shared), list(structure.parameters)
        for own in shared:
            label = " & ".join(names[parameter] for parameter in own)
            free.append(_Free(label, np.log(values[own[0]]), len(rates) + np.array(own)))
        for entry, (name, level, acted_on, _) in enumerate(structure.effects, effects.start):
            label = f"{term_name(name, level)} on {describe_rates(structure, acted_on)}"
            free.append(_Free(label, constants[entry], entry))
        rows = itertools.chain(
            _error_rows(structure, errors.start) if misclassification else (),
            _initial_rows(host, starts.start) if initial else (),
        )
        for labels, entries, preferred in rows:
            row = constants[entries[0]]
            base = preferred if preferred is not None and row[preferred] else row.argmax()
            constants[entries] = row = row / row[base]
            others = (state for state in np.flatnonzero(row) if state != base)
            free += [_Free(labels[s], np.log(row[s]), entries[:, s]) for s in others]
        numbers = outcome_numbers(structure.outcomes)
        for entry, (own, kind, state, covariate) in enumerate(numbers, outcomes.start):
            variable, value = structure.variables[own.variable], constants[entry]
            label = f"{covariate} on mean" if covariate is not None else kind
            given = "" if state is None else f"|{variable.name}={variable.states[state]}"
            start = np.log(value) if kind == "sd" else value
            free += [] if own.fixed else [_Free(f"{label} of {own.column}{given}", start, entry)]
        sources = np.full(len(constants), -1, np.int32)
        for number, parameter in enumerate(free):
            sources[parameter.entries] = number
        self.labels = tuple(parameter.label for parameter in free)
        self.start = to_device([parameter.start for parameter in free], "the parameters")
        self.template, self.rate_groups = net, tuple(groups)
        self.sources, self.constants = jax.device_put(sources), to_device(constants, "the model")

    def network(self, values: Float[ArrayLike, " parameter"] | Sequence[float]) -> Network:
        """The network at a vector of values. It is differentiable, and `vmap` makes a batch.

        Args:
            values: One number for each of the `labels`.

        Returns:
            A network with the structure of `template`.
        """
        values = jnp.asarray(values, float)
        check_shape(values, (len(self.labels),), "the parameters")
        return _network(self, values)

    def _summary(self) -> Summary:
        count = len(self.labels)
        title = f"Parameters(free={count:,})"
        if not count or not is_readable(self.start) or self.start.shape != (count,):
            return Summary(title)
        rows = list(zip(range(MOST_ROWS), self.labels, np.asarray(self.start), strict=False))
        notes = ["Rates, ratios, odds and standard deviations are held as their logs."]
        return Summary(title, ("position", "label", "start"), rows, count, notes)


def as_chosen(
    covariates: str | Iterable[str] | Chosen,
    shared: Iterable[str] = (),
    implied: str | Iterable[str] = (),
) -> Chosen:
    """Those `implied` by another keyword act on every rate, unless some are named for them."""
    chosen: Any = covariates
    chosen = chosen if isinstance(chosen, Mapping) else dict.fromkeys(as_list(chosen))
    return {**chosen, **{name: None for name in as_list(implied) if name not in (*chosen, *shared)}}


def parts(structure: Structure) -> tuple[slice, ...]:
    """The places of `rate_numbers`, effects, misclassification, initial states and outcomes."""
    counts = (
        structure.rate_layout.size + len(structure.parameters),
        len(structure.effects),
        structure.misclassification_layout.size,
        structure.initial_layout.size,
        len(outcome_numbers(structure.outcomes)),
    )
    ends = itertools.accumulate(counts, initial=0)
    return tuple(itertools.starmap(slice, itertools.pairwise(ends)))


def linear_entries(structure: Structure) -> Bool[np.ndarray, " entry"]:
    """Those that are a parameter itself, and not its exponential."""
    _, effects, _, _, outcomes = parts(structure)
    linear = np.zeros(outcomes.stop, bool)
    linear[effects] = True
    linear[outcomes] = [kind != "sd" for _, kind, *_ in outcome_numbers(structure.outcomes)]
    return linear


def assemble(template: Network, entries: Any) -> Network:
    """A network from all of its numbers, on the host or in JAX. Probabilities are normalised."""
    structure = template.structure
    rates, effects, errors, starts, outcomes = (entries[..., part] for part in parts(structure))
    return with_fields(
        with_rate_numbers(template, rates),
        log_hazard_ratios=effects if structure.effects else None,
        outcome_values=outcomes if structure.outcomes else None,
        misclassification_stacks=tuple(
            map(normalised, structure.misclassification_layout.unflatten(errors))
        ),
        initial_stacks=tuple(map(normalised, structure.initial_layout.unflatten(starts))),
    )


@lenient
@jax.jit
def _network(parameters: Parameters, values: Float[Array, " parameter"]) -> Network:
    is_linear = linear_entries(parameters.template.structure)
    raw = jnp.append(values, 0)[parameters.sources]
    entries = jnp.where(is_linear, raw, jnp.exp(jnp.where(is_linear, 0, raw)))
    entries = jnp.where(parameters.sources < 0, parameters.constants, entries)
    return assemble(parameters.template, entries)


_Row = tuple[list[str], Int[np.ndarray, "copy state"], int | None]
"""The labels of a row of probabilities, its entries, and the state to measure odds against."""


def _error_rows(structure: Structure, offset: int) -> Iterable[_Row]:
    for index in structure.misclassified:
        name, states = structure.names[index], structure.variables[index].states
        for true, cells in enumerate(structure.misclassification_layout.numbers(index)):
            labels = [f"{name}={states[true]} read as {state}" for state in states]
            yield labels, offset + cells[None], true


def _initial_rows(net: Network, offset: int) -> Iterable[_Row]:
    structure, layout = net.structure, net.structure.initial_layout
    stacks: Any = net.initial_stacks
    for index, variable in enumerate(structure.variables):
        parents = structure.select(structure.initial_parents[index])
        cases = structure.initial_cases[index]
        for case, _, cells in shared_entries(layout, stacks, index, cases, parents):
            given = describe_setting(parents, case)
            given = given and f"|{given}"
            labels = [f"initial {variable.name}={state}{given}" for state in variable.states]
            yield labels, offset + cells, None
