"""Other tools' models: causal-hub, pyAgrum and Graphviz."""

from ._io.causal_hub import load_causal_hub, save_causal_hub
from ._io.dot import to_dot
from ._io.pyagrum_models import from_pyagrum, to_pyagrum

__all__ = ["from_pyagrum", "load_causal_hub", "save_causal_hub", "to_dot", "to_pyagrum"]
