"""Whether opening a zero rate, however little, can make a question about all time jump.

Over a finite time, a small rate has a small effect. Over all time it is certain to act, and it may
join two closed classes of states, or lead into a trap. This goes by the graph of the states.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._ctmc.classes import Classes, closed_classes, largest_ahead
from .._ctmc.generator import AbstractJumps, Generator, Vector
from .._ctmc.passage_time import AbsorbingChain
from .._data.evidence import AnyEvidence
from .._inference.exact.all_time import wait_for
from .._inference.exact.filtered_start import filtered_start, structure_of
from .._inference.exact.method import Exact
from .._jax.kernels import kernel
from .._model.condition_reader import AnyCondition, read_condition
from .._model.network import Network
from .._model.schedule import Schedule
from .._model.variable import names_of

Discontinuity = Callable[[Network | Schedule], bool]
"""Given the network with one more positive rate: is there no derivative in that rate?"""

_classes = kernel()(closed_classes)


def long_run_discontinuities(
    net: Network | Schedule, condition: AnyCondition, evidence: AnyEvidence, method: Exact
) -> Discontinuity | None:
    """None if no rate can do it."""
    event = read_condition(structure_of(net), condition)
    start = filtered_start(
        net, names_of(event.variables), evidence, method, past_changes=True, zeros=True
    )
    classes, holds = _classes(start.jumps), start.space.where(event)

    def joins_classes(opened: Network | Schedule) -> bool:
        new = filtered_start(
            opened, names_of(event.variables), evidence, method, past_changes=True, zeros=True
        )
        return bool(_joins_classes(classes, holds, new.jumps, new.distribution))

    return joins_classes if classes.roots.sum() > 1 else None


def passage_discontinuities(
    net: Network | Schedule,
    condition: AnyCondition,
    evidence: AnyEvidence,
    method: Exact,
    after: Any,
) -> Discontinuity | None:
    event = read_condition(structure_of(net), condition)

    def chain(net: Network | Schedule) -> AbsorbingChain:
        return wait_for(
            event,
            filtered_start(net, names_of(event.variables), evidence, method, after, zeros=True),
        ).chain

    jumps, _, target = chain(net)
    traps = _classes(jumps).recurrent & (target == 0)
    return (lambda opened: bool(_meets(chain(opened), traps))) if traps.any() else None


@kernel()
def _meets(chain: AbsorbingChain, traps: Bool[Array, " joint"]) -> Bool[Array, ""]:
    return jnp.any(Generator(chain.jumps).closure(chain.initial > 0) & traps)


@kernel()
def _joins_classes(
    classes: Classes, holds: Bool[Any, " joint"], opened: AbstractJumps, initial: Vector
) -> Bool[Array, ""]:
    """Can the process now pass from one class to another, with the event in doubt on the way?"""
    labels, nothing = classes.labels, -opened.size
    marks = [jnp.where(classes.recurrent, sign * labels, nothing) for sign in (1, -1)]
    marks = jnp.stack([*marks, holds, ~holds])
    highest, lowest, true, false = lax.map(lambda mark: largest_ahead(opened, mark), marks)
    reached = classes.recurrent & Generator(opened).closure(initial > 0)
    return jnp.any(reached & (highest != -lowest) & (true > 0) & (false > 0))
