"""Forward and backward propagation over a timeline. Every exact answer comes from here."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._ctmc.expm.propagator import AbstractPropagator
from ..._ctmc.generator import Vector
from ..._ctmc.underflow import is_rare
from ..._data.timeline import IDLE, Timeline
from ..._jax.arrays import divide
from ..._jax.loops import scan_first
from ..._jax.status import Status, first_failure
from .joint_process import AbstractProcess

_MOST_STORED_ENTRIES = 2**23  # past this, smoothing recomputes the forward pass from checkpoints


class SegmentRecord(NamedTuple):
    """What happened in one segment."""

    log_share: Float[Array, "*segment"]
    """The log of the share of the mass that survived."""
    log_gain: Float[Array, "*segment"]
    """The log of the scale of the segment's likelihoods and rates."""
    error: Float[Array, "*segment"]
    steps: Int[Array, "*segment"]
    finished: Bool[Array, "*segment"]


class Passes(NamedTuple):
    """Not to be trusted unless `status` is `OK` and, if `rare`, the underflow check agrees."""

    table: Float[Array, "time asked"]
    log_evidence: Float[Array, ""]
    error_bound: Float[Array, ""]
    status: Int[Array, ""]
    rare: Bool[Array, ""]
    """Whether the evidence is so unlikely that what underflowed could matter."""
    records: SegmentRecord
    disagreement: Float[Array, ""]
    """How far the two passes together, at any query time, are from the forward log-evidence."""
    culprit: Int[Array, ""]
    """The first observation that cannot hold, once the underflow check has found one; or -1."""


def block_length(segments: int, size: int) -> int:
    """How many forward vectors smoothing holds at once, beside one checkpoint for each block."""
    return segments if segments * size <= _MOST_STORED_ENTRIES else math.isqrt(segments - 1) + 1


def stored_vectors(segments: int, size: int) -> int:
    length = block_length(segments, size)
    return length + 2 * math.ceil(segments / length)


def step_forward(
    process: AbstractProcess,
    propagator: AbstractPropagator,
    segment: Timeline,
    vector: Vector,
    steps: Int[Array, ""],
    floors: tuple[Vector, Vector] | None = None,
) -> tuple[Vector, SegmentRecord]:
    """From the filtered distribution after the segment before to the one after this segment."""
    during, after = floors or (None, 0)
    moved = propagator.propagate(
        process.generator(segment), vector, segment.duration, floor=during, steps_taken=steps
    )
    mass = moved.vector.sum()
    vector, log_gain = process.observe(segment, divide(moved.vector, mass))
    vector = vector + after
    share = vector.sum()
    # Where nothing can be lost the share is exactly 1, whatever rounding says.
    log_share = jnp.where(process.is_closed(segment), 0, moved.log_scale + jnp.log(mass))
    log_share = log_share + jnp.where(segment.variable < 0, 0, jnp.log(share))
    return divide(vector, share), SegmentRecord(
        log_share, log_gain, moved.error, moved.steps, moved.finished
    )


def forward_backward(process: AbstractProcess, propagator: AbstractPropagator) -> Passes:
    timeline, valid, count = process.padded_timeline()
    timeline = eqx.tree_at(lambda t: t.duration, timeline, jnp.where(valid, timeline.duration, 0))
    table = jnp.zeros(process.table_shape)
    if process.smooths is False:
        table, records = _filter(process, propagator, timeline, table, count)
        both, disagreement = [records], jnp.zeros(())
    else:
        table, records, back, disagreement = _smooth(process, propagator, timeline, table, count)
        both = [records, back]
    finished = jnp.stack([r.finished.all() for r in both]).all()
    log_share = records.log_share.sum()
    rare = is_rare(log_share)
    error = sum(r.error.sum() for r in both)
    error = (
        jnp.expm1(error) if propagator.absolute_tolerance is None else error * jnp.exp(-log_share)
    )
    return Passes(
        table=table,
        log_evidence=log_share + records.log_gain.sum(),
        error_bound=lax.stop_gradient(error),
        status=first_failure(
            (~valid, Status.INVALID_INPUT),
            (~finished, Status.STEP_LIMIT),
            (is_inaccurate(propagator, error) & ~rare, Status.NOT_CONVERGED),
        ),
        rare=rare,
        records=records,
        disagreement=lax.stop_gradient(disagreement),
        culprit=jnp.int32(-1),
    )


def is_inaccurate(propagator: AbstractPropagator, error: Float[Array, ""]) -> Bool[Array, ""]:
    tolerance = propagator.absolute_tolerance
    return jnp.array(False) if tolerance is None else ~(error <= tolerance)


def _store(table: Array, segment: Timeline, row: Array) -> Array:
    kept = lax.dynamic_index_in_dim(table, segment.query, keepdims=False)
    return lax.dynamic_update_index_in_dim(
        table, jnp.where(segment.query < 0, kept, row), segment.query, 0
    )


def _filter(
    process: AbstractProcess,
    propagator: AbstractPropagator,
    timeline: Timeline,
    table: Array,
    used: Array | None,
) -> tuple[Array, SegmentRecord]:
    def step(carry: Any, segment: Timeline) -> tuple[Any, SegmentRecord]:
        vector, steps, table = carry
        vector, record = step_forward(process, propagator, segment, vector, steps)
        return (
            vector,
            steps + record.steps,
            _store(table, segment, process.reduce(vector)),
        ), record

    (_, _, table), records = scan_first(
        step, (process.initial(), jnp.int32(0), table), timeline, used
    )
    return table, records


def _smooth(
    process: AbstractProcess,
    propagator: AbstractPropagator,
    timeline: Timeline,
    table: Array,
    used: Array | None,
) -> tuple[Array, SegmentRecord, SegmentRecord, Float[Array, ""]]:
    count = len(timeline.time)
    length = block_length(count, process.size)
    blocks = -(-count // length)
    used = used if blocks == 1 else None

    def forward(carry: Any, segment: Timeline) -> tuple[Any, tuple[Vector, SegmentRecord]]:
        vector, record = step_forward(process, propagator, segment, *carry)
        return (vector, carry[1] + record.steps), (vector, record)

    def backward(carry: Any, inputs: Any) -> tuple[Any, tuple[SegmentRecord, Array]]:
        (future, steps, table), (segment, following, filtered) = carry, inputs
        future, log_gain = process.observe(following, future, backward=True)
        moved = propagator.propagate(
            process.generator(following),
            future,
            following.duration,
            backward=True,
            focus=filtered > 0,
            steps_taken=steps,
        )
        overlap = jnp.sum(filtered * moved.vector)
        table = _store(table, segment, process.reduce(divide(filtered * moved.vector, overlap)))
        record = SegmentRecord(moved.log_scale, log_gain, moved.error, moved.steps, moved.finished)
        return (moved.vector, steps + moved.steps, table), (record, overlap)

    def smooth_block(carry: Any, inputs: Any) -> tuple[Any, Any]:
        checkpoint, segments, following = inputs
        _, (filtered, records) = scan_first(forward, checkpoint, segments, used)
        if used is not None:  # a filter shares this kernel, and takes no step back
            rows = jnp.where(segments.query < 0, len(table), segments.query)
            carry = (*carry[:2], carry[2].at[rows].set(filtered, mode="drop"))
        steps_back = None if used is None else used * process.smooths
        carry, (back, overlap) = scan_first(
            backward, carry, (segments, following, filtered), steps_back, reverse=True
        )
        return carry, (records, back, overlap)

    def in_blocks(timeline: Timeline, first: int) -> Timeline:
        padded = _segments(timeline, first + jnp.arange(blocks * length))
        return jax.tree.map(lambda x: x.reshape(blocks, length, *x.shape[1:]), padded)

    def skip_block(checkpoint: Any, segments: Timeline) -> tuple[Any, Any]:
        later = lax.scan(
            lambda carry, segment: (forward(carry, segment)[0], None), checkpoint, segments
        )[0]
        return later, later

    segments, start = in_blocks(timeline, 0), (process.initial(), jnp.int32(0))
    checkpoints = jax.tree.map(lambda x: x[None], start)
    if blocks > 1:
        later = lax.scan(skip_block, start, jax.tree.map(lambda x: x[:-1], segments))[1]
        checkpoints = jax.tree.map(lambda *parts: jnp.concatenate(parts), checkpoints, later)
    inputs = (checkpoints, segments, in_blocks(_needed_backward(process, timeline), 1))
    carry = (jnp.ones(process.size), jnp.int32(0), table)
    (_, _, table), outputs = lax.scan(smooth_block, carry, inputs, reverse=True)
    records, back, overlap = jax.tree.map(lambda x: x.reshape(-1)[:count], outputs)
    ahead = jnp.cumsum((back.log_share - jnp.append(records.log_share[1:], 0))[::-1])[::-1]
    return (
        table,
        records,
        back,
        jnp.max(
            jnp.where(process.smooths & (timeline.query >= 0), jnp.abs(ahead + jnp.log(overlap)), 0)
        ),
    )


def _needed_backward(process: AbstractProcess, timeline: Timeline) -> Timeline:
    """Going back, no time need pass before the first query, nor after the last observation."""
    needed = jnp.cumsum(timeline.query >= 0) > (timeline.query >= 0)
    if process.tilt is None:
        needed &= jnp.cumsum(timeline.variable[::-1] >= 0)[::-1] > 0
    return eqx.tree_at(lambda t: t.duration, timeline, jnp.where(needed, timeline.duration, 0))


def _segments(timeline: Timeline, indices: Int[Array, " segment"]) -> Timeline:
    """These segments. Past the end, they take no time and do nothing."""
    return jax.tree.map(
        lambda x, fill: x.at[indices].get(mode="fill", fill_value=fill), timeline, IDLE
    )
