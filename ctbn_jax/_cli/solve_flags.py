"""What the commands that ask about all of the future share."""

import argparse
from collections.abc import Sequence
from typing import Any

import ctbn_jax as ctbn

from .._errors import CTBNError, index_of
from .arguments import add_exact

CONDITIONS = """conditions:
  Concentration=medium,high            in one of these states
  'Pain=no & Drowsy=no'                both at once
  'Pain=no | Drowsy=no'                either
  '2 of A=down | B=down | C=down'      at least two of these"""

Marginals = dict[str, dict[str, float]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags of exact inference, with the defaults of a solve in their help."""
    add_exact(
        parser,
        "engine",
        engine="default: auto, by size",
        tolerance="the relative error that the matrix-free engine must prove "
        "(default: 1e-7 in a solve)",
        steps="its step limit (default: 20000 in a solve)",
    )


def all_of(conditions: Sequence[str]) -> str:
    if len(conditions) > 1 and any("|" in text for text in conditions):
        raise CTBNError("a condition with alternatives must be written as one argument")
    return " & ".join(conditions)


def marginals(answer: "ctbn.Answer", names: Sequence[str]) -> Marginals:
    known = [variable.name for variable in answer.variables]
    variables = (answer.variables[index_of(name, known, "a variable")] for name in names)
    return {
        v.name: dict(zip(v.states, answer.marginal(v.name).tolist(), strict=True))
        for v in variables
    }


def marginal_rows(found: Marginals) -> list[list[Any]]:
    return [[name, state, p] for name, states in found.items() for state, p in states.items()]
