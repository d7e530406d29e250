"""How a kernel reports failure without a host callback: a status code, and NaN in its results."""

import enum
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._errors import CTBNError, ImpossibleEvidenceError, NumericalError
from .arrays import concrete

Tree = TypeVar("Tree")


class Status(enum.IntEnum):
    """Why a result is NaN. Outside `jit` and `vmap`, anything but `OK` is raised instead."""

    OK = 0
    INVALID_INPUT = 1
    IMPOSSIBLE_EVIDENCE = 2
    UNDERFLOW = 3
    STEP_LIMIT = 4
    NOT_CONVERGED = 5
    NOT_FINITE = 6
    UNSUITABLE = 7


_ERRORS = {
    Status.INVALID_INPUT: (
        CTBNError,
        "a rate, probability or time is negative or not finite, or the evidence is malformed",
    ),
    Status.IMPOSSIBLE_EVIDENCE: (ImpossibleEvidenceError, "the evidence is impossible"),
    Status.UNDERFLOW: (
        NumericalError,
        "underflow: the evidence is possible, but it rests on states whose probability is too "
        "small for this floating-point precision",
    ),
    Status.STEP_LIMIT: (NumericalError, "the step limit was reached"),
    Status.NOT_CONVERGED: (NumericalError, "the computation did not converge"),
    Status.NOT_FINITE: (
        NumericalError,
        "the method returned a probability or a log-evidence that is NaN or infinite",
    ),
    Status.UNSUITABLE: (CTBNError, "the method cannot be used on this network and evidence"),
}


def first_failure(*checks: tuple[Any, Any]) -> Int[Array, "..."]:
    """The status of the first `(failed, status)` pair that failed, or `OK`."""
    status = jnp.int32(Status.OK)
    for failed, code in reversed(checks):
        status = jnp.where(failed, jnp.asarray(code, jnp.int32), status)
    return status


def nan_on_failure(tree: Tree, status: Int[Array, ""]) -> Tree:
    """Turn every float into NaN on failure. A product, unlike `where`, spoils gradients too."""

    def failed_leaf(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return leaf * jnp.where(status == Status.OK, 1, jnp.nan).astype(leaf.dtype)

    return jax.tree.map(failed_leaf, tree)


def raise_on_failure(status: Any, messages: dict[Status, str] | None = None) -> None:
    """Raise the error for a status whose value is known, with a better message if one is given."""
    known = concrete(status)
    if known is not None and known.any():
        code = Status(int(known[known != 0][0]))
        error, message = _ERRORS[code]
        raise error((messages or {}).get(code, message))
