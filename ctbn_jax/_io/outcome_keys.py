"""The key `outcomes` of a model file."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._jax.arrays import concrete, is_traced, to_device
from .._model.network import Network, with_fields
from .._model.outcomes import Outcome, by_outcome
from .._model.structure import Structure
from .place import Place, plain_numbers


def read_outcomes(net: Network, top: Place | None) -> Network:
    if top is None or not top.entries():
        return net
    outcomes, numbers = [], []
    for column, place in top.entries().items():
        outcome, own = _outcome(net.structure, column, place)
        outcomes.append(outcome)
        numbers += own
    return with_fields(
        net,
        structure=dataclasses.replace(net.structure, outcomes=tuple(outcomes)),
        outcome_values=jnp.stack(numbers) if is_traced(numbers) else to_device(numbers, "outcomes"),
    )


def _outcome(structure: Structure, column: str, place: Place) -> tuple[Outcome, list[Any]]:
    fields = place.fields(["variable", "states"], ["effects", "fixed"])
    if column in structure.positions:
        raise place.error("an outcome's column cannot have the name of a variable")
    with fields["variable"].error_context():
        index = structure.index(fields["variable"].text())
    shifts: list[tuple[int | None, Place | None]] = [(None, fields.get("effects"))]
    normal, codes = {}, {}
    for name, item in fields["states"].entries().items():
        with item.error_context():
            state = structure.variables[index].index(name)
        if "code" in item.entries():
            code = float(_finite(item.fields(["code"])["code"]))
            if code in codes.values():
                raise item.error("another state has the same code")
            codes[state] = code
            continue
        own = item.fields(["mean", "sd"], ["effects"])
        normal[state] = _finite(own["mean"]), _finite(own["sd"])
        if (known := concrete(normal[state][1])) is not None and known <= 0:
            raise own["sd"].error("a standard deviation must be positive")
        shifts.append((state, own.get("effects")))
    if not normal:
        raise fields["states"].error("at least one state needs a mean and an sd")
    effects = {
        (covariate, state): _finite(value)
        for state, listed in shifts
        for covariate, value in (listed.entries().items() if listed else ())
    }
    fixed = "fixed" in fields and fields["fixed"].is_true()
    outcome = Outcome(column, index, tuple(normal), tuple(codes.items()), tuple(effects), fixed)
    means, sds = zip(*normal.values(), strict=True)
    return outcome, [*means, *sds, *effects.values()]


def _finite(place: Place) -> Any:
    number = place.numbers(())
    if (known := concrete(number)) is not None and not np.isfinite(known):
        raise place.error("the number must be finite")
    return number


def write_outcomes(net: Network) -> dict[str, Any]:
    outcomes, written = net.structure.outcomes, {}
    numbers = by_outcome(outcomes, plain_numbers(net.outcome_values) if outcomes else [])
    for own, (means, sds, effects) in zip(outcomes, numbers, strict=True):
        variable = net.structure.variables[own.variable]
        states: dict[int | None, dict[str, Any]] = {
            state: {"mean": mean, "sd": sd}
            for state, mean, sd in zip(own.normal, means, sds, strict=True)
        }
        states |= {state: {"code": code} for state, code in own.codes}
        whole = {
            "variable": variable.name,
            "states": {variable.states[s or 0]: v for s, v in states.items()},
        }
        for (covariate, state), value in zip(own.effects, effects, strict=True):
            states.get(state, whole).setdefault("effects", {})[covariate] = value
        written[own.column] = whole | ({"fixed": True} if own.fixed else {})
    return written
