"""What the lanes ask of a way to draw jumps, and the loop of one that takes a step at a time."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import IN_RANGE, is_traced
from .._jax.backend import is_accelerator, unfused
from .._jax.loops import anywhere
from .._jax.random import Streams, exponential, uniforms_for_wait

Packed = Int[Array, "lane word"]
"""Joint states, in a sampler's own form."""


class Clock(NamedTuple):
    time: Float[Array, " lane"]
    lost: Float[Array, " lane"]
    """To rounding. This is Kahan's sum: waits too short to move the time are kept until they do."""

    def after(self, wait: Float[Array, " lane"]) -> "Clock":
        wait = wait + self.lost
        time = self.time + jnp.maximum(wait, 0)
        return Clock(time, wait - (time - self.time))


class Steps(NamedTuple):
    """The events of a block. Past a lane's count, its times and codes mean nothing."""

    times: Float[Array, "step lane"]
    codes: Int[Array, "step lane"]
    counts: Int[Array, " lane"]
    ended: Bool[Array, " lane"]
    states: Packed
    clock: Clock
    """This and the states are those after the last event."""


class Jumps(NamedTuple):
    movers: Int[Array, "step lane"]
    sources: Int[Array, "step lane"]
    targets: Int[Array, "step lane"]


class AbstractSampler(eqx.Module):
    """An event depends only on the state, the lane's key and its step: never on the block."""

    @property
    @abc.abstractmethod
    def footprint(self) -> int:
        """The numbers of a lane that should stay in the cache."""

    @property
    def entry_cost(self) -> int:
        """The numbers that a lane works out before a block."""
        return 0

    @property
    def may_pause(self) -> bool:
        """Whether a lane can spend a step without an event, before it has ended."""
        return False

    @property
    def numbers_states(self) -> bool:
        """Whether a packed state is the number of the joint state, in row-major order."""
        return False

    @abc.abstractmethod
    def pack(self, states: Int[Array, "variable lane"]) -> Packed: ...

    @abc.abstractmethod
    def unpack(self, states: Packed) -> Int[Array, "variable lane"]:
        """There may be spare variables at the end."""

    @abc.abstractmethod
    def advance(
        self, states: Packed, clock: Clock, streams: Streams, step: Array, end: Array, steps: int
    ) -> Steps:
        """Up to this many events before the time `end`, from the random numbers of `step` on."""

    @abc.abstractmethod
    def decode(self, codes: Int[Array, "step lane"]) -> Jumps: ...

    def joint_states(self, codes: Int[Array, "step lane"]) -> Int[Array, "step lane"] | None:
        """The one that each step leaves, if it `numbers_states`."""
        return None


class AbstractStepper(AbstractSampler):
    """Gillespie's direct method. A *position* is the state, and whatever is kept up to date."""

    @property
    @abc.abstractmethod
    def variates(self) -> int:
        """For `choose`."""

    @abc.abstractmethod
    def enter(self, states: Packed) -> Any: ...

    @abc.abstractmethod
    def leave(self, position: Any) -> Packed: ...

    @abc.abstractmethod
    def choose(self, position: Any, uniforms: Float[Array, "variate lane"]) -> tuple[Array, Array]:
        """The total rate, and the code of the next jump."""

    @abc.abstractmethod
    def apply(self, position: Any, codes: Int[Array, " lane"], happens: Array) -> Any: ...

    def is_ready(self, position: Any) -> Any:
        return True

    def advance(
        self, states: Packed, clock: Clock, streams: Streams, step: Array, end: Array, steps: int
    ) -> Steps:
        waits, lane = uniforms_for_wait(), np.arange(len(states), dtype=np.int32)

        def put(rows: Array, row: Array, place: Array) -> Array:
            if self.may_pause:
                return rows.at[place, lane].set(row, unique_indices=True, **IN_RANGE)
            return lax.dynamic_update_index_in_dim(
                rows, row, place, 0, allow_negative_indices=False
            )

        def take_step(number: Array, now: Steps) -> Steps:
            events = now.counts if self.may_pause else number
            uniforms = streams.uniform(step + events, (waits + self.variates,))
            total, codes = self.choose(now.states, uniforms[waits:])
            later = now.clock.after(unfused(lambda u, rate: exponential(u) / rate, uniforms, total))
            # The comparison is false for the infinite or NaN time of an absorbed path.
            is_ready, is_due = self.is_ready(now.states), ~now.ended & (later.time < end)
            happens = is_ready & is_due
            clock = jax.tree.map(lambda new, old: jnp.where(happens, new, old), later, now.clock)
            return Steps(
                put(now.times, clock.time, events),
                put(now.codes, codes, events),
                now.counts + happens,
                is_ready & ~is_due,
                self.apply(now.states, codes, happens),
                clock,
            )

        times, codes = (jnp.zeros((steps, len(lane)), kind) for kind in (end.dtype, jnp.int32))
        counts = jnp.zeros(len(lane), jnp.int32)
        now = Steps(times, codes, counts, counts > 0, self.enter(states), clock)
        if is_accelerator():  # where a test makes the host wait
            with jax.named_scope("step"):
                now = lax.fori_loop(jnp.int32(0), jnp.int32(steps), take_step, now)
        else:
            now = lax.while_loop(
                lambda own: (own[0] < steps) & anywhere(~own[1].ended),
                lambda own: (own[0] + 1, take_step(*own)),
                (jnp.int32(0), now),
            )[1]
        return now._replace(states=self.leave(now.states))


def padded(table: Any, axis: int, least: int) -> Any:
    """With zeros up to this length along an axis, so that other models share a kernel."""
    widths = [(0, max(least - size, 0) * (i == axis)) for i, size in enumerate(table.shape)]
    return (jnp if is_traced(table) else np).pad(table, widths)


def state_bits(sizes: tuple[int, ...]) -> Any:
    """The bits of a state, as a number of a type that holds a variable's position above them."""
    bits = (max(sizes) - 1).bit_length()
    return np.min_scalar_type(-(len(sizes) << bits)).type(bits)
