"""Which of a network's rates are free, and which of those are one and the same."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._errors import CTBNError, quoted
from .._jax.arrays import to_device
from .cases import Case, Cases, case_index, cases_to_write
from .cim import off_diagonal
from .covariates import numeric, one_number
from .network import Network, annotated, on_host, rate_numbers, with_rate_numbers
from .rate_sets import Rates, cells_of, describe_rates, overlap, parse_all
from .rule_book import BoundRule
from .stacked import StackLayout, flatten
from .structure import Covariate, Effect, RateSet, Structure
from .terms import family_terms, require_tables
from .variable import Variable, as_list, require_distinct
from .what_if import Selection, named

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
        if not structure.has_table(index):
            continue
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


def free_parameters(net: Network) -> list[int]:
    """Those of the rules that are positive, used and not fixed: the rates, and then the ratios."""
    if not (book := net.structure.rules):
        return []
    values, signs = np.asarray(net.parameter_values), np.asarray(net.rule_signs)
    live = [rule for rule, sign in zip(book.rules, signs, strict=True) if sign > 0]
    free = {own for rule in live if values[rule.rate] for own in rule.parameters if values[own]}
    free -= {
        *book.fixed,
        *book.added,
        *(own for r in net.structure.fixed for own in _behind(net.structure, r)),
    }
    return sorted(free, key=lambda parameter: (parameter in book.ratios, parameter))


def free_groups(net: Network) -> tuple[list[list[int]], Float[np.ndarray, " parameter"]]:
    """The `free_parameters` that share one value, and all the parameters with ties applied."""
    structure, free = net.structure, free_parameters(net)
    values = np.array([] if net.parameter_values is None else net.parameter_values, float)
    groups = {parameter: {parameter} for parameter in range(len(values))}
    for tie in (tie for tie in structure.tied if tie and not structure.has_table(tie[0].variable)):
        joined = set().union(
            *(groups[own] for own in _tied_parameters(structure, tie) if values[own])
        )
        groups |= dict.fromkeys(joined, joined)
    for group in {tuple(sorted(own)) for own in groups.values() if len(own) > 1}:
        anchors = values[[own for own in group if own not in free]]
        if len(set(anchors)) > 1:
            names = " and ".join(quoted(list(structure.parameters)[own]) for own in group)
            raise CTBNError(f"{names} are tied, but fixed at different values")
        if np.ptp(own := values[list(group)]):
            values[list(group)] = anchors[0] if len(anchors) else np.exp(np.log(own).mean())
    wanted = set(free)
    firsts = (own for own in free if own == min(groups[own]) and groups[own] <= wanted)
    return [sorted(groups[own]) for own in firsts], values


def _rules_for(structure: Structure, rates: RateSet) -> list[BoundRule]:
    """Those that make any of these jumps, whatever the states of the parents."""
    rules = structure.rules.of(rates.variable) if structure.rules else []
    chosen = (rule for rule in rules if rates.target in (None, rule.target))
    return [rule for rule in chosen if rates.source in (None, *rule.sources)]


def _tied_parameters(structure: Structure, tie: Sequence[RateSet]) -> set[int]:
    """The rates of the rules for these jumps. No ratio, count or rival may set them apart."""
    found = set()
    for part in tie:
        rules = _rules_for(structure, part)
        jumps = [(source, rule.target) for rule in rules for source in rule.sources]
        is_plain = len(set(jumps)) == len(jumps) and all(state is None for state in part.case)
        if not (rules and is_plain) or any(rule.ratios or rule.per is not None for rule in rules):
            raise CTBNError(
                f"{describe_rates(structure, [part])} is not the rate of one plain rule for each "
                "jump, so it cannot be tied; give the rules one parameter"
            )
        found |= {rule.rate for rule in rules}
    return found


def _behind(structure: Structure, rates: RateSet) -> set[int]:
    """The parameters that some rates depend on."""
    index, case, source, target = rates
    if structure.has_table(index):
        return set()
    if all(state is None for state in case):
        return {own for rule in _rules_for(structure, rates) for own in rule.parameters}
    parents = structure.parents[index]
    require_tables(structure, {index: parents})
    wanted = np.zeros([structure.sizes[v] for v in (*parents, index, index)], bool)
    wanted[case_index((*case, source, target))] = True
    terms = family_terms(structure, index, parents, False)
    factors = terms.factors[wanted.ravel()[terms.entries]]
    return set((factors[factors >= 0] - structure.rate_layout.size).tolist())


def _ruled_groups(
    structure: Structure, parameters: Collection[int], factors: slice = slice(None)
) -> list[tuple[RateSet, ...]]:
    """The jumps whose rules have one of these parameters, joined where they share a rate."""
    from scipy.sparse import coo_array, csgraph

    links: dict[RateSet, list[int]] = {}
    for rule in structure.rules.rules if structure.rules else ():
        case = (None,) * len(structure.parents[rule.variable])
        for source in (
            rule.sources if any(p in parameters for p in rule.parameters[factors]) else ()
        ):
            links.setdefault(RateSet(rule.variable, case, source, rule.target), []).append(
                rule.rate
            )
    pairs = [(n, len(links) + rate) for n, own in enumerate(links.values()) for rate in own]
    size, ends = len(links) + len(structure.parameters), np.array(pairs, int).reshape(-1, 2).T
    graph = coo_array((np.ones(len(pairs)), tuple(ends)), (size, size))
    groups: dict[int, list[RateSet]] = {}
    for jump, label in zip(links, csgraph.connected_components(graph)[1], strict=False):
        groups.setdefault(label, []).append(jump)
    return [*map(tuple, groups.values())]


def constrained(
    net: Network, fixed: Rates | Iterable[Rates], tied: Iterable[Rates | Iterable[Rates]]
) -> Network:
    """The network with these rates fixed and tied too."""
    structure = net.structure
    chosen = named(structure, fixed)
    held, book = chosen.rates, structure.rules
    if book:
        book = dataclasses.replace(book, fixed=tuple(dict.fromkeys(book.fixed + chosen.parameters)))
    for name in (name for tie in as_list(tied) for name in as_list(tie)):
        if isinstance(name, str) and name in structure.parameters.keys() - structure.positions:
            raise CTBNError(f"{quoted(name)} is a parameter; to tie two, use one name in the rules")
    ties = tuple(parse_all(structure, tie) for tie in as_list(tied))
    rates = flatten([off_diagonal(stack) for stack in on_host(net).rate_stacks])
    for tie in (*structure.tied, *ties):
        if len({structure.has_table(part.variable) for part in tie}) > 1:
            raise CTBNError(f"{describe_rates(structure, tie)} cannot tie a table to a rule")
    for tie in ties:
        if tie and not structure.has_table(tie[0].variable):
            _tied_parameters(structure, tie)
            continue
        for part in tie:
            if not rates[cells_of(structure, [part])].any():
                raise CTBNError(f"{describe_rates(structure, [part])} is zero, and cannot be tied")
        if np.count_nonzero(rates[cells_of(structure, tie)]) < 2:
            raise CTBNError(f"a tie needs two rates, not just {describe_rates(structure, tie)}")
    return annotated(
        net,
        net.log_hazard_ratios,
        rules=book,
        fixed=tuple(dict.fromkeys(structure.fixed + held)),
        tied=tuple(dict.fromkeys(structure.tied + ties)),
    )


def with_effects(
    net: Network,
    chosen: Chosen,
    levels: Mapping[str, Sequence[str]],
    shared: Mapping[str, Rates | Iterable[Rates]] | None = None,
) -> Network:
    """The network with an effect of 0 for each chosen covariate and rate that has none yet.

    A covariate that the network already has, and that comes with no rates, stays as it is. Each
    name of rates in `shared` gets one effect for all that it stands for.
    """
    structure, known = net.structure, net.covariates
    covariates, effects = {own.name: own for own in structure.covariates}, list(structure.effects)
    asked: list[tuple[str, Any, bool]] = [
        (name, rates, True)
        for name, own in (shared or {}).items()
        for rates in ([own] if isinstance(own, str | Mapping) else as_list(own))
    ]
    asked += [(name, rates, False) for name, rates in chosen.items()]
    groups = free_rates(net)[0] if asked else []
    everything = free_rates(annotated(net, net.log_hazard_ratios, fixed=()))[0] if asked else []
    of_rules = []
    if asked and structure.rules:
        groups += _ruled_groups(structure, set(free_parameters(net)))
        of_rules = _ruled_groups(structure, range(len(structure.parameters)))
    for name, rates, is_shared in asked:
        if name in known and rates is None:
            continue
        new = Covariate(name, tuple(map(str, levels.get(name, ()))))
        own = covariates.setdefault(name, new).levels
        require_distinct(own, f"the levels of {name}")
        if len(own) == 1:
            raise CTBNError(f"the covariate {quoted(name)} has only one level, {quoted(own[0])}")
        targets, selection = groups, Selection()
        if rates is not None:
            selection = named(structure, rates)
            wanted = cells_of(structure, selection.rates)
            targets = [g for g in everything if np.isin(cells_of(structure, g), wanted).any()]
            if selection.parameters:
                targets += _ruled_groups(structure, selection.parameters, slice(1))  # as a rate
            targets += filter(None, (_narrowed(group, selection.rates) for group in of_rules))
        if not targets:
            raise CTBNError(f"the covariate {quoted(name)} has no positive, free rate to act on")
        if is_shared:
            targets = [tuple(dict.fromkeys(part for group in targets for part in group))]
        for level in own[1:] or [None]:
            earlier = [
                r for e in effects if (e.covariate, e.level) == (name, level) for r in e.rates
            ]
            taken = cells_of(structure, [r for r in earlier if structure.has_table(r.variable)])
            earlier = [rates for rates in earlier if not structure.has_table(rates.variable)]
            for group in targets:
                is_taken = np.isin(cells_of(structure, group), taken).any()
                if not is_taken and not any(overlap(a, b) for a in group for b in earlier):
                    effects.append(Effect(name, level, group, is_shared))
                    earlier += [] if structure.has_table(group[0].variable) else group
                elif is_shared:
                    _mark_shared(effects, [(name, level, group), (name, level, selection.rates)])
    values = np.zeros(len(effects))
    if structure.effects:
        values[: len(structure.effects)] = np.asarray(net.log_hazard_ratios)
    return annotated(net, values, covariates=tuple(covariates.values()), effects=tuple(effects))


def _mark_shared(effects: list[Effect], forms: list[tuple[str, str | None, Any]]) -> None:
    """A model may have that one effect already, in either form, but no others on its rates."""
    same = [number for number, effect in enumerate(effects) if effect[:3] in forms]
    if not same:
        raise CTBNError(
            f"the covariate {quoted(forms[0][0])} cannot have one shared effect on rates of which "
            "some have another effect of it already"
        )
    effects[same[0]] = effects[same[0]]._replace(shared=True)


def referred_to(net: Network, references: Mapping[str, Any]) -> Network:
    """The start of a fit whose rates refer to these values: each moves by the effects on it."""
    structure, numbers = net.structure, np.array(rate_numbers(net), float)
    first, free = len(numbers) - len(structure.parameters), set(free_parameters(net))
    listed, logs = {own.name: own for own in structure.covariates}, np.zeros(len(numbers))
    for name, value in references.items():
        old = numeric(structure, name)
        listed[old.name] = new = old._replace(reference=one_number(value, "a `reference`"))
        for effect, slope in zip(structure.effects, np.asarray(net.log_hazard_ratios), strict=True):
            if effect.covariate != old.name or not (log := slope * (new.reference - old.reference)):
                continue
            ruled = [own for own in effect.rates if not structure.has_table(own.variable)]
            behind = {rule.rate for own in ruled for rule in _rules_for(structure, own)}
            if any(numbers[first + own] for own in behind - free):
                raise CTBNError(
                    f"{quoted(name)} acts on a fixed rule, so its `reference` must stay"
                )
            logs[cells_of(structure, [own for own in effect.rates if own not in ruled])] += log
            logs[[first + own for own in behind]] += log
    with np.errstate(all="ignore"):
        moved = np.exp(np.log(numbers) + logs)
    if not np.isfinite(moved).all() or np.count_nonzero(moved) < np.count_nonzero(numbers):
        raise CTBNError("no number can hold the rates at this `reference`; choose one in the data")
    if logs.any():
        net = with_rate_numbers(net, to_device(np.where(logs == 0, numbers, moved), "the rates"))
    return annotated(net, net.log_hazard_ratios, covariates=tuple(listed.values()))


def _narrowed(jumps: Sequence[RateSet], wanted: Sequence[RateSet]) -> tuple[RateSet, ...]:
    """Those jumps that are wanted, each in the states of its parents that are."""
    found = (jump._replace(case=own.case) for jump in jumps for own in wanted if overlap(jump, own))
    return tuple(dict.fromkeys(found))


def _owners_of(
    net: Network, owners: Int[np.ndarray, " cell"], sets: Iterable[RateSet]
) -> Int[np.ndarray, " member"]:
    found = np.unique(owners[cells_of(net.structure, sets)])
    return found[found >= 0]
