"""The graph in Graphviz's language."""

from .._model.diagram import diagram
from .._model.network import Network, check_network
from .._text import printable

# In a label, Graphviz gives a meaning to backslashes and to HTML's entities.
_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})
_PIECE = 1000  # characters; Graphviz limits the length of one quoted string


def to_dot(net: Network) -> str:
    """Describe a network's graph in DOT, the language of Graphviz.

    Args:
        net: The network.

    Returns:
        The text of a `.dot` file. Names appear only as labels, so any name is safe.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> print(to_dot(ctbn.load("barometer")))
        digraph {
          node [shape=box, style=rounded];
          n0 [label="Barometer"];
        }
        <BLANKLINE>
    """
    check_network(net)
    (labels, arcs), lines = diagram(net.structure), ["node [shape=box, style=rounded]"]
    for index, name in enumerate(labels):
        style = ', style="rounded,dashed"' * (index >= len(net.variables))
        lines.append(f"n{index} [label={_label(name)}{style}]")
    for (parent, child), roles in arcs.items():
        look: dict[tuple[str, ...], str] = {("table",): "", ("defines",): " [style=dotted]"}
        lines.append(f"n{parent} -> n{child}" + look.get(roles, f' [label="{", ".join(roles)}"]'))
    return "digraph {\n" + "".join(f"  {line};\n" for line in lines) + "}\n"


def _label(name: str) -> str:
    text = printable(name)
    pieces = (text[at : at + _PIECE].translate(_ESCAPES) for at in range(0, len(text), _PIECE))
    return " + ".join(f'"{piece}"' for piece in pieces)
