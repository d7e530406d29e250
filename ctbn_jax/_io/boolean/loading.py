"""The entry points for reading. The parser is imported only when one is called."""

from collections.abc import Sequence

from ..._model.network import Network
from ..files import PathLike
from ..model_reader import load_boolean


def load_maboss(path: PathLike, config: PathLike | Sequence[PathLike] | None = None) -> Network:
    """Read a MaBoSS `.bnd` file. Nodes get the states `0` and `1`.

    `config` is its `.cfg` file, or several to read in order: by default, the one of the same name.
    """
    return load_boolean(path, "bnd", config)


def load_boolnet(path: PathLike, config: PathLike | Sequence[PathLike] | None = None) -> Network:
    """Read a BoolNet `.bnet` file. A node that disagrees with its rule jumps at the rate 1.

    Each node starts at `0` or `1` with equal chances, unless a MaBoSS `config` gives its `istate`.
    """
    return load_boolean(path, "bnet", config)
