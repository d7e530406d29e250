"""Continuous time Bayesian networks in JAX.

The public names are listed in `_api.py`. Each loads on first use, so that `ctbn --help` does not
wait for JAX, nor a query for the code that fits.
"""

import ast
import functools
import importlib
import os
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:

    @functools.cache
    def _homes() -> dict[str, str]:
        """The module of each public name."""
        source = __loader__.get_data(os.path.join(os.path.dirname(__file__), "_api.py"))
        imports = (node for node in ast.parse(source).body if isinstance(node, ast.ImportFrom))
        return {alias.name: f".{node.module}" for node in imports for alias in node.names}

    def __getattr__(name: str) -> Any:
        if name == "__all__":
            return sorted(_homes())
        if name not in _homes():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(_homes()[name], __name__), name)

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
