"""Saying what a conversion leaves behind."""

from collections.abc import Sequence

from .._errors import quoted, warn_caller
from .._model.network import Network


def beyond_rates(net: Network) -> list[str]:
    """What a network holds, and no other tool's model does."""
    structure, lost = net.structure, []

    def listed(variables: Sequence[int]) -> str:
        return quoted(", ".join(structure.names[index] for index in variables))

    if structure.covariates:
        lost.append(
            f"the effects of the covariates {quoted(', '.join(net.covariates))} (the rates are "
            "those at 0, or at the first level)"
        )
    if structure.misclassified:
        lost.append(f"the misclassification of {listed(structure.misclassified)}")
    if structure.time_unit is not None:
        lost.append(f"the time unit {quoted(structure.time_unit)}")
    if shared := [index for index, cases in enumerate(structure.cases) if cases]:
        lost.append(f"which parent configurations share a matrix in {listed(shared)}")
    if structure.tied:
        lost.append("which rates are tied")
    if structure.fixed:
        lost.append("which rates are fixed")
    return lost


def report(holder: str, lost: Sequence[str]) -> None:
    if lost:
        warn_caller(f"{holder} cannot hold: {'; '.join(lost)}")
