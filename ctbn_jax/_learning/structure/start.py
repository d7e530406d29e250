"""The model with no arcs from which a search for hazard ratios starts."""

from collections.abc import Sequence

import numpy as np

from ..._data.table import Table
from ..._errors import CTBNError, warn_caller
from ..._model.network import Network, on_host
from ..draft.draft import levels_of
from ..draft.outline import Jump, Outline


def without_arcs(model: Network, table: Table, covariates: Sequence[str]) -> Outline:
    """Each jump starts at the geometric mean of its positive rates."""
    if model.structure.outcomes:
        raise CTBNError("a graph cannot be learned from a model with `outcomes`")
    model, rates = on_host(model), {}
    for index, (name, cim) in enumerate(model.cims.items()):
        if table.masks[name].all() and model.variables[name].size > 1:
            raise CTBNError(
                f"{table.source}: no cell shows {name}, and the arcs of a hidden variable cannot "
                "be learned; take it out of the model"
            )
        tables = np.asarray(cim.rates, float).reshape(-1, *cim.rates.shape[-2:])
        for source, target in np.argwhere((tables > 0).any(0)).tolist():
            own = tables[:, source, target]
            rates[Jump(index, source, target)] = float(np.exp(np.log(own[own > 0]).mean()))
    if not rates:
        raise CTBNError("the model has no jump for a parent to act on")
    structure = model.structure
    if structure.fixed or structure.tied or (structure.rules and structure.rules.fixed):
        warn_caller("the search fits every rate, whatever the model fixes or ties")
    stated = [name for index, name in enumerate(structure.names) if index not in structure.unstated]
    parts = {
        "initial": {name: model.initial[name] for name in stated},
        "misclassification": dict(model.misclassification),
        **{name: getattr(model, name) for name in ("name", "time_unit", "derived", "terminal")},
    }
    levels = model.covariates | levels_of(
        table, [n for n in covariates if n not in model.covariates]
    )
    return Outline(structure.variables, rates, levels, parts, structure)
