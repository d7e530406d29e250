"""The graph in Graphviz's language."""

from .._model.network import Network, check_network
from .._text import printable

# In a label, Graphviz gives a meaning to backslashes and to HTML's entities.
_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})
_PIECE = 1000  # characters; Graphviz limits the length of one quoted string


def to_dot(net: Network) -> str:
    """The network's graph as DOT. Names appear only as labels, so any name is safe.

    >>> import ctbn_jax as ctbn
    >>> print(to_dot(ctbn.load("barometer")))
    digraph {
      node [shape=box, style=rounded];
      n0 [label="Barometer"];
    }
    <BLANKLINE>
    """
    check_network(net)
    structure = net.structure
    lines = ["node [shape=box, style=rounded]"]
    lines += [f"n{index} [label={_label(name)}]" for index, name in enumerate(structure.names)]
    lines += [f"n{p} -> n{child}" for child, own in enumerate(structure.parents) for p in own]
    return "digraph {\n" + "".join(f"  {line};\n" for line in lines) + "}\n"


def _label(name: str) -> str:
    text = printable(name)
    pieces = (text[at : at + _PIECE].translate(_ESCAPES) for at in range(0, len(text), _PIECE))
    return " + ".join(f'"{piece}"' for piece in pieces)
