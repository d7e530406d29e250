"""Public names of one area."""

from .._data.table import Table
from .._io.causal_hub import load_causal_hub, save_causal_hub
from .._io.dot import to_dot
from .._io.pyagrum_models import from_pyagrum, to_pyagrum
from .._io.table_reader import read_table
from .._learning.structure import LearnedGraph, learn

__all__ = [
    "LearnedGraph",
    "Table",
    "from_pyagrum",
    "learn",
    "load_causal_hub",
    "read_table",
    "save_causal_hub",
    "to_dot",
    "to_pyagrum",
]
