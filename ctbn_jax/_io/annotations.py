"""The keys of a model file that concern fitting: `fixed`, `tied`, `covariates`, `outcomes`."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .._errors import index_of
from .._jax.arrays import concrete
from .._model.covariates import PERIOD, one_number, periods
from .._model.network import Network, annotated
from .._model.rate_sets import (
    RATE_KEYS,
    cells_of,
    find_parameter,
    overlap,
    parse_rates,
    rate_fields,
)
from .._model.structure import Covariate, Effect, RateSet, Structure
from .._model.variable import require_distinct
from .outcome_keys import read_outcomes, write_outcomes
from .place import Place

KEYS = ("fixed", "tied", "covariates", "outcomes")
_OF_NUMBERS = ("reference", "grows", "step")


def read_annotations(net: Network, top: Mapping[str, Place]) -> Network:
    top = {key: top[key] for key in KEYS if key in top and not top[key].is_blank()}
    if not top:
        return net
    structure = net.structure
    fixed, held = [], []
    for item in top["fixed"].one_or_more() if "fixed" in top else ():
        with item.error_context():
            parameter = find_parameter(structure, item.value)
        fixed += _rate_sets(structure, item) if parameter is None else ()
        held += () if parameter is None else [parameter]
    book = structure.rules and dataclasses.replace(structure.rules, fixed=tuple(held))
    tied = tuple(_rate_sets(structure, g) for g in top["tied"].items()) if "tied" in top else ()
    covariates, effects, values = [], [], []
    for name, place in top["covariates"].entries().items() if "covariates" in top else ():
        fields = place.fields(["effects"], ["levels", "change_at", *_OF_NUMBERS])
        name = Place(name, place.source, "covariates", place.line).text()
        covariates.append(_covariate(name, fields))
        taken: dict[tuple[str | None, int], list[RateSet]] = {}
        for item in fields["effects"].items():
            effect, value = _effect(structure, covariates[-1], item)
            # Rules have one cell for a jump, which effects on different parents' states share.
            cells = [(c, r) for r in effect.rates for c in cells_of(structure, [r]).tolist()]
            if any(overlap(r, old) for c, r in cells for old in taken.get((effect.level, c), ())):
                raise item.error("an earlier effect of this covariate acts on the same rate")
            for cell, rates in cells:
                taken.setdefault((effect.level, cell), []).append(rates)
            effects.append(effect)
            values.append(value)
    return annotated(
        read_outcomes(net, top.get("outcomes")),
        values,
        rules=book,
        fixed=tuple(fixed),
        tied=tied,
        covariates=tuple(covariates),
        effects=tuple(effects),
    )


def write_annotations(net: Network) -> dict[str, Any]:
    structure = net.structure

    def listed(sets: Iterable[RateSet]) -> list[dict[str, Any]]:
        return [rate_fields(structure, rates) for rates in sets]

    covariates: dict[str, Any] = {}
    for own in structure.covariates:
        keys = {"levels": list(own.levels), "change_at": list(own.changes)}
        keys |= {key: getattr(own, key) for key in _OF_NUMBERS}
        covariates[own.name] = {key: value for key, value in keys.items() if value} | {
            "effects": []
        }
    for number, (name, level, rates, shared) in enumerate(structure.effects):
        value = float(str(np.asarray(net.log_hazard_ratios)[number]))
        effect = {"level": level, "rates": listed(rates), "log_hazard_ratio": value}
        effect["shared"] = shared or None
        covariates[name]["effects"].append({k: v for k, v in effect.items() if v is not None})
    names = list(structure.parameters)
    held = [names[parameter] for parameter in (structure.rules.fixed if structure.rules else ())]
    held = [f"${name}" if name in structure.positions else name for name in held]
    parts = (
        [*held, *listed(structure.fixed)],
        [listed(group) for group in structure.tied],
        covariates,
        write_outcomes(net),
    )
    return {key: part for key, part in zip(KEYS, parts, strict=True) if part}


def _rate_sets(structure: Structure, place: Place) -> tuple[RateSet, ...]:
    found = []
    for item in place.one_or_more():
        if isinstance(item.value, Mapping):
            rates: Any = {
                key: {name: state.text() for name, state in field.entries().items()}
                if key == "given"
                else field.text()
                for key, field in item.fields(RATE_KEYS[:1], RATE_KEYS[1:]).items()
            }
        else:
            rates = item.text()
        with item.error_context():
            found.append(parse_rates(structure, rates))
    return tuple(found)


def _covariate(name: str, fields: Mapping[str, Place]) -> Covariate:
    found = Covariate(name, _levels(fields["levels"]) if "levels" in fields else ())
    if place := fields.get("change_at"):
        times = [item.numbers(()) for item in place.one_or_more()]
        with place.error_context():
            period = periods(times, "the times of change")
        if period is None or name != PERIOD:
            raise place.error(f"this key is for the covariate {PERIOD!r}, and needs a time")
        if found.levels and len(found.levels) != len(period.levels):
            raise place.error(f"{len(found.levels)} levels need {len(found.levels) - 1} times")
        found = period._replace(levels=found.levels or period.levels)
    for key, place in ((key, fields[key]) for key in _OF_NUMBERS if key in fields):
        if found.levels:
            raise place.error("this key is for a numeric covariate, and this one has levels")
        if key == "step" and not found.grows:
            raise place.error("a step is for a covariate with `grows: true`")
        value: Any = place.is_true() if key == "grows" else place.numbers(())
        if key != "grows":
            with place.error_context():
                value = one_number(value, "it", positive=key == "step")
        found = found._replace(**{key: value})
    return found


def _levels(place: Place) -> tuple[str, ...]:
    levels = tuple(level.text() for level in place.items())
    if len(levels) < 2:
        raise place.error("a categorical covariate needs at least two levels")
    with place.error_context():
        require_distinct(levels, "the levels")
    return levels


def _effect(structure: Structure, covariate: Covariate, place: Place) -> tuple[Effect, Any]:
    required = ["level"] * bool(covariate.levels) + ["rates"]
    fields = place.fields(required, ["log_hazard_ratio", "shared"])
    level = None
    if covariate.levels:
        level, others = fields["level"].text(), covariate.levels[1:]
        with fields["level"].error_context():
            level = others[index_of(level, others, "a level other than the first")]
    value = fields["log_hazard_ratio"].numbers(()) if "log_hazard_ratio" in fields else 0.0
    if (known := concrete(value)) is not None and not np.isfinite(known):
        raise place.error("the log hazard ratio must be finite")
    shared = "shared" in fields and fields["shared"].is_true()
    return Effect(covariate.name, level, _rate_sets(structure, fields["rates"]), shared), value
