"""Public names of one area."""

from .._data.table import Table
from .._io.table_reader import read_table

__all__ = ["Table", "read_table"]
