"""Viterbi's algorithm over the query times of a timeline, with all between them summed out.

From each query time, one row for each joint state is carried to the next, through the evidence
between. That gives the matrix whose best entries the algorithm chooses. All rows share one dense
exponential, and each keeps its own scale as a log.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Float, Int

from ..._ctmc.expm.dense import MOST_SQUARINGS, dense_parts, exponential
from ..._ctmc.generator import Generator
from ..._data.timeline import Timeline
from ..._jax.arrays import divide, matmul
from ..._jax.kernels import kernel
from ..._jax.loops import scan_first
from ..._jax.status import Status, first_failure, nan_on_failure
from .joint_process import AbstractProcess

MATRICES = 20
"""Held at once, each of states × states."""


class _Trellis(NamedTuple):
    """Everything is given the state at the last query time, which is the first axis."""

    rows: Float[Array, "joint joint"]
    """The filtered distribution now."""
    log_evidence: Float[Array, " joint"]
    """Of the evidence since then."""
    best: Float[Array, " joint"]
    """The log-probability of the best sequence that ends there, given the evidence until then."""
    total: Float[Array, " joint"]
    """The same for all such sequences together."""


@kernel()
def viterbi(
    process: AbstractProcess, status: Int[Array, ""]
) -> tuple[Int[Array, " time"], Float[Array, ""], Int[Array, ""]]:
    """The joint state at each query time, the posterior log-probability of those, and a status.

    `status` is that of a filter on the same query, which has checked for underflow.
    """
    timeline, _, count = process.padded_timeline()
    start, size = process.initial(), process.size
    nothing, identity = jnp.zeros(size, start.dtype), jnp.eye(size, dtype=start.dtype)

    def choose(trellis: _Trellis) -> tuple[_Trellis, Int[Array, " joint"]]:
        steps = trellis.log_evidence[:, None] + jnp.log(trellis.rows)
        scores, total = trellis.best[:, None] + steps, logsumexp(trellis.total[:, None] + steps, 0)
        scale = _or_zero(logsumexp(total))
        chosen = _Trellis(identity, nothing, scores.max(0) - scale, total - scale)
        return chosen, scores.argmax(0).astype(jnp.int32)

    def ahead(trellis: _Trellis, segment: Timeline) -> tuple[_Trellis, tuple[Array, Array]]:
        generator = process.generator(segment)
        rows, gained, squarings = lax.cond(
            (segment.duration > 0) & (status == Status.OK),
            lambda rows: _propagate(generator, rows, segment.duration),
            lambda rows: (rows, nothing, jnp.int32(0)),
            jax.vmap(generator.restrict)(trellis.rows),
        )
        # A factor that all rows share, such as the scale of the likelihoods, cancels.
        rows = jax.vmap(lambda row: process.observe(segment, row)[0])(rows)
        shares = rows.sum(1)
        log_evidence = trellis.log_evidence + gained + jnp.log(shares)
        log_evidence -= _or_zero((trellis.total + log_evidence).max())
        trellis = trellis._replace(rows=divide(rows, shares[:, None]), log_evidence=log_evidence)
        trellis, pointers = lax.cond(
            segment.query >= 0, choose, lambda same: (same, jnp.zeros(size, jnp.int32)), trellis
        )
        return trellis, (pointers, squarings)

    def back(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        query, pointers = inputs
        return jnp.where(query >= 0, pointers[state], state), state

    only_first = jnp.log(identity[0])  # before any query time, one row is enough
    first = _Trellis(jnp.broadcast_to(start, (size, size)), nothing, only_first, only_first)
    last, (pointers, squarings) = scan_first(ahead, first, timeline, count)
    scores = last.best + last.log_evidence
    log_probability = jnp.minimum(scores.max() - logsumexp(last.total + last.log_evidence), 0)
    end = scores.argmax().astype(jnp.int32)
    states = lax.scan(back, end, (timeline.query, pointers), reverse=True)[1]
    times = process.table_shape[0]
    places = jnp.where(timeline.query >= 0, timeline.query, times)
    status = first_failure(
        (status != Status.OK, status),
        (squarings.max() > MOST_SQUARINGS, Status.STEP_LIMIT),
        (~jnp.isfinite(log_probability), Status.UNDERFLOW),
    )
    states = jnp.zeros(times, jnp.int32).at[places].set(states, mode="drop")
    return states, nan_on_failure(log_probability, status), status


def _propagate(
    generator: Generator, rows: Float[Array, "joint joint"], duration: Float[Array, ""]
) -> tuple[Float[Array, "joint joint"], Float[Array, " joint"], Int[Array, ""]]:
    """`rows @ exp(Q duration)`; each row's log scale, up to a constant; and the squarings."""
    rates, killing = dense_parts(generator)
    if killing is not None and generator.allowed is not None:
        # If the states outside outlived the others, their weights would overflow.
        killing = jnp.where(generator.allowed, killing, killing.max())
    moved, squarings = exponential(rates, duration, killing, focus=generator.allowed)
    logs = jnp.log(rows) + moved.log_masses[None]
    largest = _or_zero(logs.max(1))
    return matmul(jnp.exp(logs - largest[:, None]), moved.rows), largest, squarings


def _or_zero(log_scale: Array) -> Array:
    """A scale that can be subtracted, even where nothing is possible."""
    return jnp.where(jnp.isfinite(log_scale), log_scale, 0)
