"""Looking ahead: h(x, t), an estimate of the chance of the coming evidence from state x at time t.

It is a product over clusters, each solved exactly, of the chance of a cluster's evidence given that
of earlier clusters on its members: the chain rule, cut short. A particle jumps from x to y at the
true rate times h(y) / h(x), which would be the posterior's own rate if h were exact. That rate
grows as 1 / (time left), so h is held constant over spans that halve on the way to an observation.
The weights correct for every error in h, which only needs to be positive wherever the truth is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._ctmc.expm.rough import Logs, Transition, centred, euler_step
from ..._jax.arrays import lookup
from ..._jax.log_weights import tilt
from ..._jax.loops import batch_max
from ..sampling.problem import Problem, Segments
from ..sampling.short_axis import take, total
from .clusters import Clusters

_MOST_HALVINGS = 31
_FINEST_SHARE = 1 / 128  # of the segment, or of the time between jumps
_EULER_SQUARINGS = 6
_MOST_LOG_RATIO = 60.0  # so that a steered rate is finite in float32


class TimeGrid(NamedTuple):
    """Span i of a segment is the time from `edges[i + 1]` to `edges[i]` before its end."""

    edges: Float[Array, " span"]
    logs: Float[Array, "span cluster joint"]

    def span(self, remaining: Float[Array, ""]) -> Int[Array, ""]:
        return jnp.sum(self.edges[1:] < remaining, dtype=jnp.int32)


class Proposal:
    """Once `merged`, `start` is log h at time 0, and `after[i]` is log h when segment i is over."""

    def __init__(self, problem: Problem, clusters: Clusters, filtered: bool) -> None:
        self.clusters, self.segments = clusters, problem.segments
        self.solved, self.copied = clusters.conditioned()
        self.rates, self.prior = self.solved.rates(problem), self.solved.initial(problem)
        self.fastest = self.rates.sum(-1).max()
        times = self.segments.time
        coming = lax.cummin(jnp.where(self.segments.variable >= 0, times, jnp.inf), reverse=True)
        self.waits = coming - times
        self.start, self.after = self._look_ahead(filtered)

    def time_grid(self, segment: Segments, wait: Float[Array, ""], after: Logs) -> TimeGrid:
        edges, logs = self._fill(segment, wait, self._before(segment, after))[0]
        return TimeGrid(edges, self.merged(logs))

    def merged(self, logs: Logs) -> Logs:
        """Each cluster's factor of h, from the two parts that are solved."""
        count = len(self.clusters.groups)
        both, given = logs[..., :count, :], logs[..., count:, :]
        return both.at[..., self.copied, :].add(jnp.where(given > -jnp.inf, -given, 0))

    def value(self, logs: Logs, state: Int[Array, " variable"]) -> Float[Array, ""]:
        return lookup(logs.ravel(), self.clusters.locate(state)).sum()

    def ratios(
        self,
        logs: Float[Array, "span cluster joint"],
        span: Int[Array, ""],
        phase: Int[Array, ""],
        state: Int[Array, " variable"],
        rates: Float[Array, "variable state"],
    ) -> Float[Array, "variable state"]:
        """What multiplies the true `rates`: h after each jump, over h now."""
        clusters = self.clusters
        here = lookup(clusters.locate(state), clusters.homes) + span * clusters.real.size
        targets = np.minimum(np.arange(clusters.scope.width), clusters.scope.sizes[:, None] - 1)
        shifts = (targets.astype(np.int32) - state[:, None])[:, None]
        there = here[..., None] + shifts * clusters.home_strides[..., None]
        changes = lookup(logs.ravel(), there) - lookup(logs.ravel(), here)[..., None]
        change = total(changes, 1)
        # From where h is 0 the difference is NaN, and the particle is lost whatever it does.
        ratios = jnp.where(change > -jnp.inf, jnp.exp(jnp.minimum(change, _MOST_LOG_RATIO)), 0)
        if not clusters.unsteered().any():
            return ratios
        # Where a true rate is r times a cluster's average, a jump that must happen would come at
        # the rate r / (time left), and from r = 2 the weights of late jumps have no variance. So a
        # variable's rates rise no more than they would in the cluster that pulls it hardest.
        home = jnp.argmax(changes.max(-1), 1)
        cluster, source, ends = (jax.vmap(take)(x, home) for x in (clusters.homes, here, there))
        places = (phase, cluster[:, None], source[:, None] % clusters.size, ends % clusters.size)
        pulls = jnp.maximum(ratios - 1, 0)
        most, wanted = (total(own * pulls, -1) for own in (lookup(self.rates, places), rates))
        return jnp.minimum(ratios, 1) + jnp.where(wanted > most, most / wanted, 1)[:, None] * pulls

    def nudges(self) -> Float[Array, "variable state"]:
        """For drawing a start: the log of the mean of h, given one variable's state."""
        clusters = self.clusters
        states = np.arange(clusters.scope.width)[:, None]
        given = jnp.asarray(clusters.values.transpose(0, 2, 1)[:, :, None] == states, float)
        prior = self.prior[: len(clusters.groups)]
        both, alone = (
            tilt(given, logs[:, None])[1] for logs in (prior + self.merged(self.start), prior)
        )
        ratios = jnp.where(both > -jnp.inf, both - alone, -jnp.inf)
        ratios = jnp.where(clusters.strides[..., None] > 0, ratios, 0)
        blank = jnp.zeros((len(clusters.homes), clusters.scope.width))
        return blank.at[clusters.members].add(ratios)

    def _before(self, segment: Segments, after: Logs) -> Logs:
        return tilt(self.solved.instant(segment, self.rates[segment.phase]), after)[1]

    def _fill(self, segment: Segments, wait: Array, logs: Logs) -> tuple[TimeGrid, Transition]:
        """From h at the segment's end: h in the middle of each span, and the whole matrix."""
        duration, allowed = segment.duration, self.solved.allowed(segment)
        finest = jnp.maximum(wait, jnp.minimum(duration, 1 / self.fastest) * _FINEST_SHARE)
        halvings = _doublings(duration / finest, _MOST_HALVINGS)
        finest = duration * jnp.exp2(-halvings.astype(duration.dtype))
        squarings = _EULER_SQUARINGS + _doublings(self.fastest * finest, 64)
        steps = self.rates[segment.phase] * (finest * jnp.exp2(-1 - squarings.astype(finest.dtype)))
        spans = jnp.zeros((_MOST_HALVINGS + 1, *logs.shape), logs.dtype)
        logs = jnp.where(allowed | (duration == 0), logs, -jnp.inf)

        def fill(carry: Any) -> Any:
            # `matrix` covers half of the span numbered `span`, and `logs` is h at that span's end.
            span, matrix, logs, spans = carry
            due = (span >= 0) & (span <= halvings)
            middle = matrix.back(logs)
            spans = spans.at[jnp.where(due, span, len(spans))].set(middle, mode="drop")
            logs = jnp.where(due, matrix.back(middle), logs)
            # The first two spans are of one length.
            grows = (span != 0) & (span <= last)
            matrix = jax.tree.map(lambda a, b: jnp.where(grows, a, b), matrix.squared(), matrix)
            return span + 1, matrix, logs, spans

        last = halvings + 1
        first = euler_step(steps, allowed, duration == 0)
        _, matrix, _, spans = lax.while_loop(
            lambda carry: batch_max((carry[0] <= last) & (duration > 0)),
            fill,
            (-squarings, first, logs, spans),
        )
        edges = finest * jnp.exp2(jnp.arange(-1.0, _MOST_HALVINGS))
        edges = jnp.where(jnp.arange(len(edges)) <= halvings, edges, jnp.inf).at[0].set(0)
        return TimeGrid(edges, spans), matrix

    def _look_ahead(self, filtered: bool) -> tuple[Logs, Logs]:
        def through(segment: Segments, wait: Array) -> Transition:
            return self._fill(segment, wait, jnp.zeros_like(self.prior))[1]

        def forward(logs: Logs, inputs: Any) -> tuple[Logs, Logs]:
            matrix = through(*inputs)
            logs = tilt(matrix.rows.mT, logs + matrix.log_masses)[1]
            logs = tilt(self.solved.instant(inputs[0], self.rates[inputs[0].phase]).mT, logs)[1]
            return centred(logs), logs

        def backward(after: Logs, inputs: Any) -> tuple[Logs, Logs]:
            segment, wait, belief = inputs
            if filtered:
                after = after.at[0].set(
                    jnp.where(segment.query < 0, after[0], _hedged(after[1], belief))
                )
            return through(segment, wait).back(self._before(segment, after)), after[0]

        beliefs = (
            lax.scan(forward, self.prior, (self.segments, self.waits))[1] if filtered else None
        )
        end = jnp.zeros((1 + filtered, *self.prior.shape))
        start, after = lax.scan(backward, end, (self.segments, self.waits, beliefs), reverse=True)
        return start[0], after


def _hedged(future: Logs, belief: Logs) -> Logs:
    """1 + h / E[h]: a filter needs the states that are likely now, and those that will be."""
    mean = jax.nn.logsumexp(belief + future, -1) - jax.nn.logsumexp(belief, -1)
    mean = jnp.where(jnp.isfinite(mean), mean, 0)[:, None]
    return jnp.logaddexp(0, future - mean - float(np.log(len(future))))


def _doublings(ratio: Array, most: int) -> Int[Array, ""]:
    return jnp.ceil(jnp.clip(jnp.nan_to_num(jnp.log2(ratio)), 0, most)).astype(jnp.int32)
