"""Other tools' models: MaBoSS, BoolNet, causal-hub, pyAgrum and Graphviz."""

from ._io.boolean.loading import load_boolnet, load_maboss
from ._io.boolean.writer import save_maboss
from ._io.causal_hub import load_causal_hub, save_causal_hub
from ._io.dot import to_dot
from ._io.pyagrum_models import from_pyagrum, to_pyagrum

__all__ = [
    "from_pyagrum",
    "load_boolnet",
    "load_causal_hub",
    "load_maboss",
    "save_causal_hub",
    "save_maboss",
    "to_dot",
    "to_pyagrum",
]
