"""How a kernel reports failure without a host callback: a status code, and NaN in its results."""

import enum
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._errors import CTBNError, ImpossibleEvidenceError, NumericalError
from .arrays import concrete, is_traced

Tree = TypeVar("Tree")


class Status(enum.IntEnum):
    """Why a result is NaN. Outside `jit` and `vmap`, anything but `OK` is raised instead.

    A result holds its status as an integer array, so test it by `answer.status == Status.OK`.
    """

    OK = 0
    """Nothing failed."""
    INVALID_INPUT = 1
    """A traced rate, probability or time is negative or not finite, or evidence is malformed."""
    IMPOSSIBLE_EVIDENCE = 2
    """No path of the model agrees with the evidence."""
    UNDERFLOW = 3
    """The evidence is possible, but rests on probabilities too small for the precision."""
    STEP_LIMIT = 4
    """The method would need more steps than it is allowed."""
    NOT_CONVERGED = 5
    """An iteration did not reach its tolerance."""
    NOT_FINITE = 6
    """The method returned a probability or a log-evidence that is NaN or infinite."""
    UNSUITABLE = 7
    """The method cannot be used here, as mean field where uncertain parents decide a zero rate."""

    def __str__(self) -> str:
        return self.name

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """Python 3.13 does not look up a value that has no hash, such as a result's array."""
        return next((own for own in cls if np.ndim(value) == 0 and own == value), None)


class _Codes(np.ndarray):
    """An integer array that prints its statuses by name. Arithmetic on it gives plain arrays."""

    def __str__(self) -> str:
        names: Any = {"all": _name}
        return np.array2string(np.asarray(self), separator=", ", formatter=names)

    def __repr__(self) -> str:
        return f"Status({self})" if self.ndim else f"Status.{self}"

    def __format__(self, spec: str) -> str:
        return format(np.asarray(self), spec) if spec else str(self)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(np.asarray(self)[index]).view(_Codes)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def block_until_ready(self) -> "_Codes":
        return self


def _name(code: Any) -> str:
    return next((status.name for status in Status if status == code), str(code))


def readable(status: Any) -> Any:
    """The same codes, printing by name, if their values are at hand."""
    if isinstance(status, jax.Array):
        is_known = not is_traced(status) and status.is_fully_addressable
    else:
        is_known = isinstance(status, np.ndarray | np.generic)
    return np.asarray(status).view(_Codes) if is_known and status.dtype.kind == "i" else status


def describe_failure(code: Any) -> str:
    cause = next((f": {own[1]}" for status, own in _ERRORS.items() if status == code), "")
    return f"failed with {_name(code)}{cause}"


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
