"""Public names of one area."""

from .._inference.clique_tree.method import CliqueTree
from .._model.marginalize import marginalize

__all__ = ["CliqueTree", "marginalize"]
