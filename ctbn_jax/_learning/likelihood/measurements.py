"""The columns of a model's outcomes: their values, and the states that their codes show."""

import dataclasses

import numpy as np

from ..._data.table import Table, is_blank
from ..._errors import CTBNError, quoted
from ..._jax.arrays import concrete
from ..._model.network import Network, on_host
from ..._model.outcomes import Measurements, Outcome
from ..._model.structure import Structure
from .design import column_of, numbers_in


def with_codes(structure: Structure, table: Table) -> Table:
    """A code shows its state, and any other value shows that the state is a normal one."""
    masks = dict(table.masks)
    for own in structure.outcomes:
        variable, values = structure.variables[own.variable], _values(own, table)
        allowed = np.isin(np.arange(variable.size), own.normal) | np.isnan(values)[:, None]
        for state, code in own.codes:
            allowed[values == code] = np.arange(variable.size) == state
        # What a misread cell shows is no true state, so there only the density rules states out.
        if own.variable in structure.misclassified:
            allowed[~np.isin(values, [code for _, code in own.codes])] = True
        masks[variable.name] = masks[variable.name] & allowed
        for row in np.flatnonzero(~masks[variable.name].any(1))[:1]:
            raise CTBNError(
                f"{table.place(row)}: {own.column} cannot be {values[row]:.15g} in the state that "
                f"this row gives {variable.name}"
            )
    return dataclasses.replace(table, masks=masks) if structure.outcomes else table


def require_true_codes(net: Network) -> None:
    """A code is put in its variable's cell, so it shows its state only if that is never misread."""
    structure = net.structure
    for own in (own for own in structure.outcomes if own.variable in structure.misclassified):
        variable = structure.variables[own.variable]
        if (errors := concrete(on_host(net).misclassification[variable.name])) is None:
            continue
        errors = errors * (1 - np.eye(variable.size))
        for state in (s for s, _ in own.codes if errors[s].any() or errors[:, s].any()):
            raise CTBNError(
                f"a code of {own.column} shows {variable.name}={variable.states[state]}, so "
                "misclassification cannot lead to or from that state; to allow that, put it in "
                f"the column {variable.name} and leave {own.column} blank"
            )


def measurements_of(structure: Structure, table: Table) -> tuple[Measurements, ...]:
    found = []
    for own in structure.outcomes:
        values = _values(own, table)
        present = ~np.isnan(values) & ~np.isin(values, [code for _, code in own.codes])
        rows, covariates = np.flatnonzero(present), np.zeros((len(table), len(own.effects)))
        for column, (name, _) in zip(covariates.T, own.effects, strict=True):
            what = f"the covariate {quoted(name)} of the outcome {own.column}"
            column[rows] = numbers_in(table, name, rows, what)
        found.append(Measurements(present * 1.0, np.where(present, values, 0), covariates))
    return tuple(found)


def _values(outcome: Outcome, table: Table) -> np.ndarray:
    rows, values = (
        np.flatnonzero(~is_blank(column_of(table, outcome.column))),
        np.full(len(table), np.nan),
    )
    values[rows] = numbers_in(table, outcome.column, rows, f"the outcome {quoted(outcome.column)}")
    return values
