"""Which of a network's rates are free, and which of those are one and the same."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import Float, Int

from .._errors import CTBNError, quoted
from .cases import Case, Cases, case_index, cases_to_write
from .cim import off_diagonal
from .network import Network, annotated, on_host
from .rate_sets import Rates, cells_of, describe_rates, parse_all
from .stacked import StackLayout, flatten
from .structure import Covariate, Effect, RateSet
from .variable import Variable, as_list, require_distinct

Chosen = Mapping[str, Rates | Iterable[Rates] | None]
"""The rates that each covariate acts on; None for all that are free."""


def shared_entries(
    layout: StackLayout,
    stacks: Sequence[np.ndarray],
    index: int,
    cases: Cases,
    given: Sequence[Variable],
) -> Iterable[tuple[Case, np.ndarray, np.ndarray]]:
    """Each case of a table, its entry, and the entry's cells as [configuration, *entry]."""
    numbers = layout.numbers(index)
    for case, entry in cases_to_write(cases, layout.take(stacks, index), given):
        yield case, entry, numbers[case_index(case)].reshape(-1, *entry.shape)


def free_rates(net: Network) -> tuple[list[tuple[RateSet, ...]], Float[np.ndarray, " cell"]]:
    """The groups of positive rates that share one free value, and all rates with ties applied."""
    structure, stacks = net.structure, [off_diagonal(s) for s in on_host(net).rate_stacks]
    rates = flatten(stacks).astype(float)
    owners, members = np.full(len(rates), -1), []
    for index, cases in enumerate(structure.cases):
        parents = structure.select(structure.parents[index])
        for case, entry, cells in shared_entries(
            structure.rate_layout, stacks, index, cases, parents
        ):
            for source, target in np.argwhere(entry > 0).tolist():
                owners[cells[:, source, target]] = len(members)
                members.append(RateSet(index, case, source, target))
    leaders = np.arange(len(members))
    for tie in structure.tied:
        joined = leaders[_owners_of(net, owners, tie)]
        leaders[np.isin(leaders, joined)] = joined.min(initial=len(members))
    held = np.isin(np.arange(len(members)), _owners_of(net, owners, structure.fixed))
    groups: dict[int, list[int]] = {}
    for member, leader in enumerate(leaders.tolist()):
        groups.setdefault(leader, []).append(member)
    for group in (np.array(group) for group in groups.values() if len(group) > 1):
        cells, anchors = np.isin(owners, group), rates[np.isin(owners, group[held[group]])]
        if len(set(anchors)) > 1:
            names = describe_rates(structure, [members[m] for m in group[held[group]]])
            raise CTBNError(f"{names} are tied, but fixed at different values")
        if np.ptp(rates[cells]):
            rates[cells] = anchors[0] if len(anchors) else np.exp(np.log(rates[cells]).mean())
    return [tuple(members[m] for m in g) for g in groups.values() if not held[g].any()], rates


def constrained(
    net: Network, fixed: Rates | Iterable[Rates], tied: Iterable[Rates | Iterable[Rates]]
) -> Network:
    """The network with these rates fixed and tied too."""
    structure = net.structure
    held = parse_all(structure, fixed)
    ties = tuple(parse_all(structure, tie) for tie in as_list(tied))
    rates = flatten([off_diagonal(stack) for stack in on_host(net).rate_stacks])
    for tie in ties:
        for part in tie:
            if not rates[cells_of(structure, [part])].any():
                raise CTBNError(f"{describe_rates(structure, [part])} is zero, and cannot be tied")
        if np.count_nonzero(rates[cells_of(structure, tie)]) < 2:
            raise CTBNError(f"a tie needs two rates, not just {describe_rates(structure, tie)}")
    return annotated(
        net,
        net.log_hazard_ratios,
        fixed=tuple(dict.fromkeys(structure.fixed + held)),
        tied=tuple(dict.fromkeys(structure.tied + ties)),
    )


def with_effects(net: Network, chosen: Chosen, levels: Mapping[str, Sequence[str]]) -> Network:
    """The network with an effect of 0 for each chosen covariate and rate that has none yet.

    A covariate that the network already has, and that comes with no rates, stays as it is.
    """
    structure = net.structure
    covariates, effects = dict(structure.covariates), list(structure.effects)
    groups = free_rates(net)[0] if chosen else []
    everything = free_rates(annotated(net, net.log_hazard_ratios, fixed=()))[0] if chosen else []
    for name, rates in chosen.items():
        if name in covariates and rates is None:
            continue
        own = covariates.setdefault(name, tuple(map(str, levels.get(name, ()))))
        require_distinct(own, f"the levels of {name}")
        if len(own) == 1:
            raise CTBNError(f"the covariate {quoted(name)} has only one level, {quoted(own[0])}")
        targets = groups
        if rates is not None:
            wanted = cells_of(structure, parse_all(structure, rates))
            targets = [g for g in everything if np.isin(cells_of(structure, g), wanted).any()]
        if not targets:
            raise CTBNError(f"the covariate {quoted(name)} has no positive, free rate to act on")
        for level in own[1:] or [None]:
            earlier = [
                r for e in effects if (e.covariate, e.level) == (name, level) for r in e.rates
            ]
            taken = cells_of(structure, earlier)
            effects += [
                Effect(name, level, group)
                for group in targets
                if not np.isin(cells_of(structure, group), taken).any()
            ]
    values = np.zeros(len(effects))
    if structure.effects:
        values[: len(structure.effects)] = np.asarray(net.log_hazard_ratios)
    listed = tuple(Covariate(*pair) for pair in covariates.items())
    return annotated(net, values, covariates=listed, effects=tuple(effects))


def _owners_of(
    net: Network, owners: Int[np.ndarray, " cell"], sets: Iterable[RateSet]
) -> Int[np.ndarray, " member"]:
    found = np.unique(owners[cells_of(net.structure, sets)])
    return found[found >= 0]
