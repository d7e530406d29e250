"""For writing a method of inference. `MeanField` uses these, and nothing that is private."""

from ._data.timeline import Timeline
from ._errors import warn_caller as warn
from ._inference.arrays import Families, QueryArrays, as_arrays, as_statistics
from ._inference.asking import as_query, raise_if_failed
from ._jax.arrays import concrete
from ._jax.kernels import jit
from ._jax.memory import require_memory
from ._jax.undefined import unknown_derivatives
from ._model.condition import Condition

__all__ = [
    "Condition",
    "Families",
    "QueryArrays",
    "Timeline",
    "as_arrays",
    "as_query",
    "as_statistics",
    "concrete",
    "jit",
    "raise_if_failed",
    "require_memory",
    "unknown_derivatives",
    "warn",
]
