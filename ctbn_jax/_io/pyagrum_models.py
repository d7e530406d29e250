"""To and from `pyagrum.ctbn.CTBN`, which has no file format of its own."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._errors import CTBNError, quoted, warn_caller
from .._model.cim import CIM, ROUNDING, off_diagonal, with_diagonal
from .._model.initial import normalised
from .._model.network import Network, check_network, on_host
from .._model.variable import Variable, names_of
from .losses import beyond_rates, report

if TYPE_CHECKING:
    from pyagrum.ctbn import CTBN  # pyright: ignore[reportMissingImports]


def to_pyagrum(net: Network) -> "CTBN":
    """Convert a network to a model of pyAgrum, and warn of what that cannot hold.

    Args:
        net: The network.

    Returns:
        A `pyagrum.ctbn.CTBN` with the same variables, parents and rates.

    Raises:
        CTBNError: If pyAgrum is not installed, or does not allow a variable's name.
    """
    check_network(net)
    try:
        import pyagrum  # pyright: ignore[reportMissingImports]
        import pyagrum.ctbn  # pyright: ignore[reportMissingImports]
    except ImportError:
        raise CTBNError("this needs pyAgrum: pip install pyagrum") from None
    net, model = on_host(net), pyagrum.ctbn.CTBN()
    for name, variable in net.variables.items():
        labelled = pyagrum.LabelizedVariable(name, name, 0)
        for state in variable.states:
            labelled.addLabel(state)
        try:
            model.add(labelled)
        except NameError:
            raise CTBNError(f"pyAgrum does not allow a variable named {quoted(name)}") from None
    for name, cim in net.cims.items():
        for parent in cim.parents:
            model.addArc(parent.name, name)
        theirs, axes = model.CIM(name), _axes(name, names_of(cim.parents))
        matrix = with_diagonal(np.asarray(cim.rates, float))
        matrix = matrix.transpose([axes.index(axis) for axis in reversed(theirs.varNames)])
        theirs[:] = np.ascontiguousarray(matrix)
    lost = beyond_rates(net)
    starts = [normalised(np.asarray(start.probabilities)) for start in net.initial.values()]
    if not all(np.allclose(start, 1 / start.shape[-1], rtol=1e-6, atol=0) for start in starts):
        lost.insert(0, "the initial distribution (pyAgrum always starts from the uniform one)")
    if net.name is not None:
        lost.append(f"the name {quoted(net.name)}")
    report("a pyAgrum model", lost)
    return model


def from_pyagrum(model: "CTBN") -> Network:
    """Convert a model of pyAgrum to a network.

    Args:
        model: A `pyagrum.ctbn.CTBN`. Only its rates off the diagonal are used, with a warning if
            the diagonal disagrees with them.

    Returns:
        The network. Like pyAgrum's model, it starts from the uniform distribution.
    """
    if not all(hasattr(model, method) for method in ("CIM", "names", "labels")):
        raise CTBNError(f"expected a pyagrum.ctbn.CTBN, not {quoted(type(model).__name__)}")
    variables = {name: Variable(name, model.labels(name)) for name in model.names()}
    cims, unbalanced = [], []
    for name, variable in variables.items():
        theirs = model.CIM(name)
        parents = [axis for axis in theirs.varNames if axis not in _axes(name, ())]
        stored = list(reversed(theirs.varNames))
        matrix = np.asarray(theirs[:]).transpose([stored.index(a) for a in _axes(name, parents)])
        cims.append(CIM(variable, off_diagonal(matrix), [variables[parent] for parent in parents]))
        # pyAgrum never checks a diagonal, and its learner rounds each entry on its own.
        if not np.allclose(matrix, with_diagonal(matrix), rtol=ROUNDING, atol=0):
            unbalanced.append(name)
    if unbalanced:
        warn_caller(
            f"the diagonal is not minus the rest of its row in {quoted(', '.join(unbalanced))}; "
            "the rates off the diagonal are used, so pyAgrum's answers may differ"
        )
    return Network(cims)


def _axes(name: str, parents: Sequence[str]) -> list[str]:
    """pyAgrum's names for our axes. Its arrays' axes are the reverse of `varNames`."""
    return [*parents, f"{name}#i", f"{name}#j"]
