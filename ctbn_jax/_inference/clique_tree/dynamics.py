"""Each clique's Markov process: its own CIMs and the messages it receives (paper §5.1)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._ctmc import lumping
from ..._ctmc.expm.dense import DensePropagator
from ..._ctmc.expm.propagator import Propagated
from ..._ctmc.generator import Generator, Jumps
from ..._model.flat import flat_rates
from ..._model.initial import normalised
from ..._model.schedule import Schedule
from ..._model.stacked import flatten
from .calibration import Tables
from .layout import Layout, Messages
from .steps import TreeSteps
from .walk import walk

Rates = Float[Array, "clique state move"]


class Model(eqx.Module):
    """All that the kernels need but the steps. No name is static, so like graphs share kernels."""

    layout: Layout
    rates: Float[Array, "phase cell"]
    starts: Float[Array, " cell"]
    t_star: Float[Array, ""] | None
    marginalization: str = eqx.field(static=True)
    has_intervals: bool = eqx.field(static=True)
    has_jumps: bool = eqx.field(static=True)

    def start_factors(self) -> Float[Array, "clique state member"]:
        cliques = self.layout.cliques
        return self.starts[cliques.start_cells] * cliques.real[..., None]


class Motion(NamedTuple):
    """What the cliques do in one segment."""

    rates: Rates
    killing: Tables
    """The rate of leaving what an interval allows, in the clique that has the variable's CIM."""
    jumper: Int[Array, ""]
    destinations: Int[Array, "clique state"] | None = None
    """Where a forcing takes each state, or -1 in another kind of step."""


@jax.jit
def flat_tables(schedule: Schedule) -> tuple[Float[Array, "phase cell"], Float[Array, " cell"]]:
    """The rates and the initial tables, each with a last cell that has no effect."""
    rates = jnp.stack([jnp.append(flat_rates(net), 0.0) for net in schedule.networks])
    return rates, flatten([*map(normalised, schedule.networks[0].initial_stacks), 1.0])


def own_motion(model: Model, step: TreeSteps) -> Motion:
    """Before any message. A move that the step rules out has no rate."""
    cliques = model.layout.cliques
    rates, movers = model.rates[step.phase][cliques.cells], cliques.movers[:, None, :]
    allowed = step.allowed[movers, cliques.entered]
    moving = jnp.where(step.jumper < 0, allowed, movers == step.jumper)
    motion = Motion(rates * moving, jnp.sum(rates * ~allowed, -1), step.jumper)
    if step.forced is None:
        return motion
    states = jnp.arange(rates.shape[1], dtype=jnp.int32)
    taken = (cliques.entered == step.forced[movers]) & cliques.real[..., None]
    ends = states + jnp.sum(taken * (cliques.targets - states[:, None]), -1, jnp.int32)
    return motion._replace(destinations=jnp.where(jnp.any(step.forced >= 0), ends, -1))


def recalculate(model: Model, motion: Motion, beliefs: Tables, length: Float[Array, ""]) -> Motion:
    """Pass the messages for a segment that starts from `beliefs`."""
    layout, method = model.layout, model.marginalization

    def linear(rates: Array, message: Messages) -> Array:
        return lumping.mean_rates(rates, beliefs[message.sender], message.kept, message.rest)

    def informed(rates: Array, message: Messages) -> Array:
        weights, targets = beliefs[message.sender], layout.cliques.targets[message.sender]
        batch = layout.cliques.batch[message.sender]

        def dense(function: Callable[..., Array], rates: Array, values: Array, *more: Any) -> Array:
            def at(size: int) -> Callable[[], Array]:
                matrix = lambda: as_matrix(rates[:size], targets[:size])  # noqa: E731
                return lambda: _pad(function(matrix(), values[:size], *more), len(values), 0)

            return lax.switch(batch, [at(size) for size in layout.batch_sizes])

        if method == "occupancy":
            weights = dense(lumping.time_average, rates, weights, length)
            return lumping.mean_rates(rates, weights, message.kept, message.rest)
        if model.t_star is not None:
            weights = dense(lumping.distribution_at, rates, weights, model.t_star)
        stays = dense(lumping.sojourns, rates * message.hidden, rates * message.sent)
        return lumping.subsystem_rates(stays, weights, message.kept, message.rest)

    # Linear messages are exact for a jump. They also stand in for those not yet sent.
    rates = motion.rates
    if method == "linear" or model.has_jumps or layout.two_way:
        rates = pass_messages(layout, rates, linear)
    if method != "linear":
        rates = jnp.where(motion.jumper < 0, pass_messages(layout, rates, informed), rates)
    return motion._replace(rates=rates)


def pass_messages(
    layout: Layout, rates: Rates, reduce: Callable[[Array, Messages], Array]
) -> Rates:
    """Each move has its rate from one source, so a message just fills its part of the table."""

    def send(sender: Array, receiver: Array, message: Messages) -> tuple[Array, Array, None]:
        received = reduce(sender, message)[message.into[:, None], message.source]
        return sender, jnp.where(message.source < 0, receiver, received), None

    if (messages := layout.messages) is None:
        return rates
    return walk(send, rates, (messages.sender, messages.receiver), messages)[0]


def as_matrix(rates: Float[Array, "state move"], targets: Int[Array, "state move"]) -> Array:
    states = jnp.arange(len(rates))[:, None]
    return jnp.zeros((len(rates), len(rates))).at[states, targets].add(rates)


def propagate(
    model: Model,
    motion: Motion,
    vectors: Float[Array, "clique 2 state"],
    duration: Float[Array, ""],
    *,
    focus: Bool[Array, "clique state"] | None = None,
    floor: Tables | None = None,
) -> Propagated:
    """Move two vectors in each clique: the first with killing, the second without.

    With `focus`, the states that matter, they move backward.
    """
    layout, backward = model.layout, focus is not None

    def one(
        pair: Array, rates: Array, targets: Array, killing: Array, focus: Any, floor: Any
    ) -> Any:
        jumps = Jumps((len(rates),), ((0,),), (as_matrix(rates, targets),))

        def move(vector: Array, killing: Array | None) -> Propagated:
            return DensePropagator().propagate(
                Generator(jumps, killing, None),
                vector,
                duration,
                backward=backward,
                focus=focus,
                floor=floor,
            )

        return jax.vmap(move)(
            pair, jnp.stack([killing, 0 * killing]) if model.has_intervals else None
        )

    tables, parts = (motion.rates, layout.cliques.targets, motion.killing, focus, floor), []
    for size, members in zip(layout.batch_sizes, layout.batches, strict=True):
        own = jax.tree.map(lambda table: table[members, :size], tables)  # noqa: B023
        part = jax.vmap(one)(vectors[members, :, :size], *own)
        parts.append(part._replace(vector=_pad(part.vector, vectors.shape[-1], 2)))
    order = jnp.argsort(jnp.concatenate(layout.batches)) if parts[1:] else slice(None)
    moved = jax.tree.map(lambda *batches: jnp.concatenate(batches)[order], *parts)
    if not model.has_jumps:
        return moved
    jumped = jump(layout, motion, vectors, backward)
    return moved._replace(
        vector=jnp.where(motion.jumper < 0, moved.vector, jumped),
        log_scale=jnp.where(motion.jumper < 0, moved.log_scale, 0),
    )


def jump(
    layout: Layout, motion: Motion, vectors: Float[Array, "clique 2 state"], backward: bool
) -> Float[Array, "clique 2 state"]:
    """The first vector jumps in each clique that has the jumper, the second if it shares it.

    A forcing moves both in every clique.
    """
    cliques = layout.cliques
    owns = cliques.movers == motion.jumper
    moves = jnp.stack([owns.any(1), (owns & cliques.shared).any(1)], 1)
    pairs = jax.vmap(lambda *table: one_move(*table, backward=backward), in_axes=(None, None, 0))
    jumped = jax.vmap(pairs)(motion.rates, cliques.targets, vectors)
    jumped = jnp.where(moves[..., None], jumped, vectors)
    if motion.destinations is None:
        return jumped
    ends = motion.destinations[..., None]
    forced = jax.vmap(pairs)(jnp.ones(ends.shape), ends, vectors)
    return jnp.where(jnp.any(ends >= 0), forced, jumped)


def one_move(rates: Array, targets: Array, vector: Array, backward: bool = False) -> Array:
    """The vector times the matrix of rates."""
    if backward:
        return jnp.sum(rates * vector[targets], 1)
    return jnp.zeros_like(vector).at[targets].add(vector[:, None] * rates)


def _pad(array: Array, width: int, axis: int) -> Array:
    return jnp.pad(array, [(0, width - n if a == axis else 0) for a, n in enumerate(array.shape)])
