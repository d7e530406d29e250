"""Saying what a conversion leaves behind."""

from collections.abc import Sequence

from .._errors import quoted, warn_caller
from .._model.covariates import describe_values
from .._model.network import Network


def beyond_rates(net: Network, *, holds_rules: bool = False) -> list[str]:
    """What a network holds, and another tool's model does not."""
    structure, lost = net.structure, []

    def listed(variables: Sequence[int]) -> str:
        return quoted(", ".join(structure.names[index] for index in variables))

    book = structure.rules
    if book and book.ruled and not holds_rules:
        lost.append(f"the rules of {listed(book.ruled)} (they are written out as tables)")
    if book and book.declared and not holds_rules:
        lost.append(f"the parameters {quoted(', '.join(book.declared))} (their values are used)")
    if structure.terminal is not None and not holds_rules:
        lost.append("the terminal condition (it is written into every table)")
    if structure.derived:
        lost.append(f"the derived variables {quoted(', '.join(net.derived))} as variables")
    if structure.covariates:
        is_moved = any(own.reference for own in structure.covariates)
        where = describe_values(net.references) if is_moved else "0, or at the first level"
        lost.append(
            f"the effects of the covariates {quoted(', '.join(net.covariates))} (the rates are "
            f"those at {where})"
        )
    if structure.growing:
        lost.append(f"the growth of {quoted(', '.join(structure.growing))} with time")
    if structure.changes:
        lost.append(f"the changes of rates at {', '.join(f'{t:g}' for t in structure.changes)}")
    if structure.outcomes:
        lost.append(f"the outcomes {quoted(', '.join(own.column for own in structure.outcomes))}")
    if structure.misclassified:
        lost.append(f"the misclassification of {listed(structure.misclassified)}")
    if structure.time_unit is not None:
        lost.append(f"the time unit {quoted(structure.time_unit)}")
    if shared := [index for index, cases in enumerate(structure.cases) if cases]:
        lost.append(f"which parent configurations share a matrix in {listed(shared)}")
    if structure.tied:
        lost.append("which rates are tied")
    if structure.fixed or (book and book.fixed):
        lost.append("which rates are fixed")
    return lost


def report(holder: str, lost: Sequence[str]) -> None:
    if lost:
        warn_caller(f"{holder} cannot hold: {'; '.join(lost)}")
