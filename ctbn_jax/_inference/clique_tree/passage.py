"""Passage times in the Markov process of one clique (paper §5.1)."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._ctmc.discontinuities import AbstractOrigin
from ..._errors import CTBNError
from ..._jax.arrays import concrete, is_traced
from ..._jax.status import Status, first_failure, nan_on_failure
from ..._jax.strictness import lenient
from ..._model.condition import Condition
from ..._model.phase_type import PhaseType, first_passage
from ..._model.stacked import flatten
from ..asking import raise_if_failed
from ..query import Query, openable
from .check import check
from .dynamics import Model, Motion, as_matrix, recalculate
from .run import TreeSolution, run
from .triangulate import Tree


@lenient
def wait_in_clique(
    query: Query,
    target: Condition,
    tree: Tree,
    model: Model,
    every: float | None,
    horizon: float | None,
    checked: bool,
) -> PhaseType:
    """The wait starts at the query's one time, and no evidence is later."""
    start = query.times[0]
    known, changes = concrete(start), concrete(query.schedule.changes)
    if known is not None and changes is not None and (changes > known).any():
        raise CTBNError(
            f"the rates change at time {changes[-1]:g}, and the wait needs them to stay the same"
        )
    averaged = model.marginalization == "occupancy"
    if averaged and (horizon is None or (known is not None and horizon <= known)):
        raise CTBNError(
            "the occupancy method averages the dynamics from the start of the wait to a horizon; "
            "give the clique tree one, about a typical wait later, or use the subsystem method"
        )
    solution = run(query, model, every, None)
    raise_if_failed(solution.status, solution.culprit, query.evidence, None)
    if checked:
        check(query, tree, solution, every)
    structure = tree.structure
    clique = tree.holding([structure.positions[v.name] for v in target.variables]) or 0
    allowed = target.mask(structure.select(tree.cliques[clique]))
    length = horizon - start if averaged and horizon is not None else jnp.zeros(())
    valid = jnp.all(query.schedule.changes <= start) & (length >= 0)
    rates, initial = _process(model, solution, length, valid, clique, len(allowed))
    origin = _Anywhere(flatten(openable(query)), len(allowed)) if is_traced(query) else None
    return first_passage(rates, initial, allowed, origin=origin)


@final
class _Anywhere(AbstractOrigin):
    """The tree cannot tell which states a zero would open, so each counts as opening them all."""

    numbers: Float[Array, " number"]
    size: int = eqx.field(static=True)

    def opened(
        self, chosen: Bool[Array, " number"]
    ) -> tuple[Bool[Array, " cell"], Bool[Array, " joint"]]:
        return jnp.zeros(self.size**2, bool), jnp.full(self.size, chosen.any())


@jax.jit(static_argnums=5)
def _process(
    model: Model, solution: TreeSolution, length: Array, valid: Array, clique: int, size: int
) -> tuple[Float[Array, "state state"], Float[Array, " state"]]:
    cliques, beliefs = model.layout.cliques, solution.marginals[0]
    own = Motion(model.rates[-1][cliques.cells], 0 * beliefs, jnp.int32(-1))
    rates = recalculate(model, own, beliefs, length).rates[clique, :size]
    process = as_matrix(rates, cliques.targets[clique, :size]), beliefs[clique, :size]
    return nan_on_failure(process, first_failure((~valid, Status.INVALID_INPUT)))
