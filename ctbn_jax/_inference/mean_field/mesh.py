"""Time cut into steps, each a span and then an instant, with the evidence laid out on them."""

import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ctbn_jax import extend

_FINEST = 0.5  # the first step after an instant, times the fastest rate


class Mesh(NamedTuple):
    """At an instant a variable is weighted by `before`, may jump, is weighted by `between`, may be
    forced, and is weighted by `after`. Observed variables that are derived come last."""

    start: Float[Array, " step"]
    length: Float[Array, " step"]
    phase: Int[Array, " step"]
    allowed: Bool[Array, "variable state step"]
    before: Float[Array, "variable state step"]
    jumps: Bool[Array, "variable step"]
    between: Float[Array, "variable state step"]
    forced: Int[Array, "variable step"] | None
    after: Float[Array, "variable state step"]
    step_of: Int[Array, " segment"]
    """The step that each segment of the timeline ends."""
    fits: Bool[Array, ""]


def steps_wanted(xp: ModuleType, length: ArrayLike, rate: ArrayLike, width: int) -> Array:
    """For spans between instants. Even at slow rates, evidence can drive a variable through all
    its states. At fast ones the steps grow away from each end, so a logarithm of them will do."""
    events = xp.multiply(length, rate)
    wanted = 2 + 2 * width + xp.ceil(xp.minimum(2 * events, 12 * xp.log1p(events / 4)))
    return xp.where(xp.greater(length, 0), wanted, 1)


def capacity(times: Float[Array, " segment"], rate: ArrayLike, width: int, cuts: bool) -> int:
    """Room for the steps, in few enough sizes that kernels are shared. With `cuts`, the timeline
    may end at any time."""
    known, fastest = extend.concrete(times), extend.concrete(rate)
    if known is None:
        return min((6 + 2 * width) * len(times), 2 * len(times) + 256) + 48
    lengths = np.diff(np.unique(known), prepend=0)
    if fastest is None:
        return (6 + 2 * width) * (len(lengths) + cuts) + 48
    wanted = np.nan_to_num(steps_wanted(np, lengths, fastest, width), posinf=0)
    total = max(wanted.sum() + cuts * wanted.max() + 1, 16)
    unit = 2 ** (math.floor(math.log2(total)) - 1)
    return math.ceil(total / unit) * unit


def build_mesh(
    arrays: extend.QueryArrays,
    sizes: Int[Array, " variable"],
    kept: Bool[Array, " segment"],
    rate: Float[Array, ""],
    width: int,
    steps: int,
    fill: bool,
) -> Mesh:
    """For the `kept` segments, of which the last is a query. With `fill`, it uses all the steps."""
    line, count = arrays.timeline, len(kept)
    segment, is_event = jnp.arange(count), kept & (line.query < 0)
    previous = jnp.append(-1, jax.lax.cummax(jnp.where(kept, segment, -1))[:-1])
    first = kept & ((previous < 0) | (line.time != line.time[previous]))
    instant = jnp.maximum(jnp.cumsum(first) - 1, 0)
    # Events of one instant move together here, so none has a derivative of its own in time.
    is_tied = is_event & (jax.ops.segment_sum(1 * is_event, instant, count)[instant] > 1)
    time = jax.lax.stop_gradient(line.time)
    time += extend.unknown_derivatives(line.time - time, is_tied)
    opener = jax.lax.cummax(jnp.where(first, segment, 0))
    begins = jnp.where(previous < 0, 0, time[opener[previous]])
    lengths = jnp.where(first, time - begins, 0)

    wanted = jnp.where(first, steps_wanted(jnp, jax.lax.stop_gradient(lengths), rate, width), 0)
    extra, room = wanted - first, steps - 1 - first.sum()
    share = room / jnp.maximum(extra.sum(), 1)
    cells = first + jnp.floor(extra * (share if fill else jnp.minimum(share, 1))).astype(int)
    ends, step = jnp.cumsum(cells), jnp.arange(steps)
    last = jnp.where(kept, segment, 0).max()
    is_spare = step >= ends[-1]
    span = jnp.where(is_spare, opener[last], jnp.searchsorted(ends, step, side="right"))
    own = jnp.maximum(cells[span], 1).astype(time.dtype)
    number = (step - ends[span]).astype(time.dtype) + own
    grading = jax.lax.stop_gradient(lengths[span]) * rate / (own * _FINEST)
    low, high = (_graded(jnp.minimum((number + end) / own, 1), grading) for end in (0, 1))

    step_of = jnp.where(kept, ends - 1, steps)
    owner = jnp.append(arrays.observed, len(sizes))[line.variable]
    spare_states = width - line.after.shape[1]

    def latest(among: Bool[Array, " segment"]) -> Int[Array, " segment"]:
        return jax.ops.segment_max(jnp.where(among & kept, segment, -1), instant, count)[instant]

    def weights(values: Float[Array, "segment state"], among: Array) -> Array:
        values = jnp.pad(jnp.where(among[:, None], values, 1), ((0, 0), (0, spare_states)))
        return _products(values, owner, step_of, (len(sizes), steps))

    is_early = segment < latest(line.jumps)
    is_late = ~is_early & (segment > latest((line.variable < 0) & (line.query < 0)))
    allowed = jnp.pad(line.allowed, ((0, 0), (0, 0), (0, spare_states)))
    allowed = allowed[jnp.where(is_spare, last, span)].transpose(1, 2, 0)
    real = jnp.arange(width)[None, :, None] < sizes[:, None, None]
    forced = arrays.forced
    if forced is not None:
        forced = jnp.full((steps, forced.shape[1]), -1, forced.dtype).at[step_of].max(forced).T
    return Mesh(
        start=jnp.where(is_spare, time[span], begins[span] + lengths[span] * low),
        length=lengths[span] * (high - low),
        phase=line.phase[span],
        allowed=jnp.ones((len(sizes), width, steps), bool).at[arrays.observed].set(allowed) & real,
        before=weights(line.before * jnp.where(is_early[:, None], line.after, 1), kept),
        jumps=jnp.zeros((len(sizes), steps), bool).at[owner, step_of].max(line.jumps),
        between=weights(line.after, ~is_early & ~is_late),
        forced=forced,
        after=weights(line.after, is_late),
        step_of=step_of,
        fits=room >= 0,
    )


def _graded(share: Float[Array, " step"], ratio: Float[Array, " step"]) -> Float[Array, " step"]:
    """Even shares of a span, moved so that those at its ends are about `ratio` times closer."""
    log = jnp.log(jnp.maximum(ratio, 1))
    growth, near = log + jnp.log1p(log) + 1e-3, jnp.minimum(share, 1 - share)
    near = jnp.expm1(2 * growth * near) / jnp.expm1(growth) / 2
    return jnp.where(share <= 0.5, near, 1 - near)


def _products(
    values: Float[Array, "segment state"], owner: Array, step: Array, shape: tuple[int, int]
) -> Float[Array, "variable state step"]:
    """Over the segments of each variable and step. A scattered product has no derivative, so each
    run of the sorted segments is multiplied up by a scan."""
    order = jnp.lexsort((step, owner))
    owner, step = owner[order], step[order]
    opens = (jnp.diff(owner, prepend=-1) != 0) | (jnp.diff(step, prepend=-1) != 0)

    def multiply(product: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        product = jnp.where(row[0], 1, product) * row[1]
        return product, product

    products = jax.lax.scan(multiply, values[0], (opens, values[order]))[1]
    owner = jnp.where(jnp.append(opens[1:], True), owner, shape[0])
    table = jnp.ones((*shape, values.shape[1]), values.dtype)
    return table.at[owner, step].set(products, mode="drop").transpose(0, 2, 1)
