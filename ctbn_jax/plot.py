"""Pictures, on the `plot` extra. Each function returns a Matplotlib figure."""

from ._plot.canvas import save_figure as save
from ._plot.graph import graph
from ._plot.marginals import marginals
from ._plot.passage import passage
from ._plot.paths import paths
from ._plot.prevalence import prevalence
from ._plot.tornado import tornado

__all__ = ["graph", "marginals", "passage", "paths", "prevalence", "save", "tornado"]
