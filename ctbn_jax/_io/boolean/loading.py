"""The entry points for reading. The parser is imported only when one is called."""

from collections.abc import Sequence

from ..._model.network import Network
from ..files import PathLike
from ..model_reader import load_boolean


def load_maboss(path: PathLike, config: PathLike | Sequence[PathLike] | None = None) -> Network:
    """Read a Boolean network from MaBoSS's files.

    Args:
        path: The `.bnd` file.
        config: Its `.cfg` file, or several to read in order. By default, the one of the same name.

    Returns:
        A network with a variable for each node, whose states are `0` and `1`.
    """
    return load_boolean(path, "bnd", config)


def load_boolnet(path: PathLike, config: PathLike | Sequence[PathLike] | None = None) -> Network:
    """Read a Boolean network from a BoolNet file.

    Args:
        path: The `.bnet` file.
        config: A MaBoSS `.cfg` file, or several, whose `istate` gives the initial distribution.
            Without one, each node starts at `0` or `1` with equal probability.

    Returns:
        A network in which a node that disagrees with its rule jumps at the rate 1.
    """
    return load_boolean(path, "bnet", config)
