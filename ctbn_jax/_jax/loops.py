"""Loops whose length depends on the data, in forms that `vmap` and `grad` can take."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .backend import settings, unfused

State = TypeVar("State")
Cotangent = TypeVar("Cotangent")


class Marks(NamedTuple):
    """States of a loop at equal spacing, from which its reversal can start."""

    states: Float[Array, "mark ..."]
    """After one spacing, two, and so on."""
    known: Int[Array, ""]
    """How many of them the loop reached. It must not be batched."""
    room: int
    """How many may be held in all."""


@jax.custom_batching.custom_vmap
def batch_max(value: Array) -> Array:
    """The value, or its maximum over every enclosing `vmap`.

    A `cond` on it still skips its work when no member of the batch needs it.
    """
    return value


@batch_max.def_vmap
def _batch_max_rule(_size: int, _batched: Any, value: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(value, axis=0)), False


def anywhere(condition: Array) -> Array:
    """For a loop's test. Under `vmap`, a batched one would copy its buffers on every turn."""
    return batch_max(jnp.any(condition).astype(jnp.int32)) > 0


def until_done(
    is_open: Callable[[State], Array], turn: Callable[[State], State], state: State, steps: int = 1
) -> State:
    """Take turns of this many steps while anything is open. A spare turn must do no harm."""
    turns = -(-settings().steps_per_wait // steps)

    def several(state: State) -> State:
        with jax.named_scope("block"):
            return lax.fori_loop(jnp.int32(0), jnp.int32(turns), lambda _, own: turn(own), state)

    return lax.while_loop(lambda own: anywhere(is_open(own)), several if turns > 1 else turn, state)


def scan_first(
    step: Callable[[State, Any], tuple[State, Any]],
    state: State,
    inputs: Any,
    count: Int[Array, ""] | None,
    reverse: bool = False,
) -> tuple[State, Any]:
    """`lax.scan` over the first `count` of some padded inputs, or over all if that is None.

    The outputs of the others are 0, or True. With a count there is no reverse-mode derivative.
    """
    if count is None:
        return lax.scan(step, state, inputs, reverse=reverse)
    step = jax.jit(step)  # so that it is traced once

    def at(index: Any) -> Any:
        return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), inputs)

    def visit(done: Array, carry: Any) -> Any:
        index = count - 1 - done if reverse else done
        state, new = step(carry[0], at(index))
        return state, jax.tree.map(
            lambda x, y: lax.dynamic_update_index_in_dim(x, y, index, 0), carry[1], new
        )

    length, shapes = len(jax.tree.leaves(inputs)[0]), jax.eval_shape(step, state, at(0))[1]
    outputs = jax.tree.map(lambda x: jnp.full((length, *x.shape), x.dtype == bool, x.dtype), shapes)
    return lax.fori_loop(jnp.zeros_like(count), count, visit, (state, outputs))


def run_block(
    step: Callable[[Array, State], State], first: Array, state: State, block: int, unroll: int = 2
) -> State:
    """`step(index, state)` for `block` indices from `first`, with no wait of an accelerator's host.

    A step that cannot work in place needs no copy if it is unrolled twice: two buffers take turns.
    """

    def one(done: Array, state: State) -> State:
        return step(first + jnp.asarray(done, first.dtype), state)

    with jax.named_scope("turns"):
        return lax.fori_loop(0, block, one, state, unroll=unroll)


def loop_in_blocks(
    first: Array,
    last: Array,
    step: Callable[[Array, State], State],
    state: State,
    block: int,
    unroll: int = 2,
) -> State:
    """`lax.fori_loop`, but it runs on past `last` to the end of a `run_block`."""
    if block == 1:
        return lax.fori_loop(first, last, step, state)

    def advance(carry: tuple[Array, State]) -> tuple[Array, State]:
        return carry[0] + block, run_block(step, *carry, block, unroll)

    return lax.while_loop(lambda carry: carry[0] < last, advance, (first, state))[1]


def padded_length(length: int, least: int, factor: int = 2) -> int:
    """The first of least, least × factor, … that holds `length`, so that few shapes compile."""
    while least < length:
        least *= factor
    return least


def repeat(
    step: Callable[[State], State], state: State, count: Int[Array, ""], levels: tuple[int, int]
) -> State:
    """Apply `step` up to `levels[0] * levels[1]` times, differentiably in both modes.

    Reverse mode keeps `levels[0] + levels[1]` states.
    """
    most = batch_max(count)

    def run(body: Callable[[Array, State], State], state: State, starts: Array) -> State:
        @jax.checkpoint
        def guarded(state: State, index: Array) -> tuple[State, None]:
            return lax.cond(index < most, body, lambda _, state: state, index, state), None

        return lax.scan(guarded, state, starts)[0]

    def once(index: Array, state: State) -> State:
        return jax.tree.map(lambda new, old: jnp.where(index < count, new, old), step(state), state)

    def block(start: Array, state: State) -> State:
        return run(once, state, start + jnp.arange(levels[1]))

    return run(block, state, levels[1] * jnp.arange(levels[0]))


def reverse_loop(
    advance: Callable[[Array, State], State],
    pull_back: Callable[[Array, State, Cotangent], Cotangent],
    start: State,
    cotangent: Cotangent,
    count: Int[Array, ""],
    capacity: int,
) -> Cotangent:
    """Call `pull_back(i, state i, cotangent)` for i = count − 1, …, 0, keeping `capacity` states.

    State i + 1 is `advance(i, state i)`. States are recomputed from checkpoints placed by the
    binomial rule of Griewank (1992): once each if all fit, r times if count ≤ C(capacity + r, r).
    `count` must not be batched.
    """
    repeats = jnp.arange(1.0, 17.0)

    def stride(distance: Array, free: Array) -> Array:
        reach = jnp.cumprod((free + repeats) / repeats)
        earlier = jnp.max(jnp.where(reach <= distance, reach, 1))
        share = distance * (1 - free / (free + jnp.sum(reach <= distance)))
        return jnp.clip(jnp.minimum(earlier, jnp.ceil(share)), 1, distance).astype(jnp.int32)

    def visit(done: Array, carry: Any) -> Any:
        stack, positions, top, cotangent = carry
        wanted = count - 1 - done

        def push(carry: Any) -> Any:
            stack, positions, top, state = carry
            here = positions[top]
            # The last free slot always takes the state that is wanted.
            free = capacity - 1 - top
            there = jnp.where(free > 1, here + stride(wanted - here, free), wanted)
            with jax.named_scope("recompute"):
                state = lax.fori_loop(here, there, advance, state)
            return _put(stack, top + 1, state), positions.at[top + 1].set(there), top + 1, state

        with jax.named_scope("checkpoints"):
            stack, positions, top, state = lax.while_loop(
                lambda carry: carry[1][carry[2]] < wanted,
                push,
                (stack, positions, top, _get(stack, top)),
            )
        return stack, positions, top - 1, pull_back(wanted, state, cotangent)

    count = count.astype(jnp.int32)
    stack = jax.tree.map(lambda x: jnp.broadcast_to(x, (capacity, *x.shape)), start)
    carry = (stack, jnp.zeros(capacity, jnp.int32), jnp.int32(0), cotangent)
    return lax.fori_loop(jnp.int32(0), count, visit, carry)[3]


def reverse_by_windows(
    advance: Callable[[Array, Array], Array],
    pull_back: Callable[[Array, Array, Cotangent], Cotangent],
    start: Array,
    cotangent: Cotangent,
    count: Int[Array, ""],
    capacity: int,
    block: int = 1,
    marks: Marks | None = None,
) -> Cotangent:
    """As `reverse_loop`, for steps so cheap that its bookkeeping would show.

    Each window of `capacity` states is recomputed from the start, or from the last of the `marks`
    before it, so `count` should be a small multiple of `capacity` at most. Both must be multiples
    of `block`, as in `loop_in_blocks`.
    """
    zero, count = jnp.int32(0), count.astype(jnp.int32)
    windows = -(-count // capacity)
    origins = None if marks is None else _completed(advance, start, marks, windows, capacity)

    def window(done: Array, carry: Any) -> Any:
        stack, cotangent = carry
        if origins is None:  # the short window is the one that is cheapest to reach
            end = count - done * capacity
            first, begin, state = jnp.maximum(end - capacity, 0), zero, start
        else:
            first = (windows - 1 - done) * capacity
            end, origin = jnp.minimum(first + capacity, count), first // capacity
            origin = jnp.minimum(origin, len(origins) - 1)
            begin, state = origin * capacity, _get(origins, origin)

        def fill(index: Array, carry: Any) -> Any:
            stack, state = carry
            state = advance(index, state)
            return _put(stack, jnp.maximum(index + 1 - first, 0), state), state

        def drain(done: Array, cotangent: Cotangent) -> Cotangent:
            index = end - 1 - done
            return pull_back(index, unfused(_get, stack, index - first), cotangent)

        stack, _ = loop_in_blocks(begin, end - 1, fill, (_put(stack, zero, state), state), block)
        return stack, loop_in_blocks(zero, end - first, drain, cotangent, block, unroll=1)

    # A whole block makes one state more than is wanted.
    stack = jnp.zeros((capacity + (block > 1), *start.shape), start.dtype)
    return lax.fori_loop(zero, windows, window, (stack, cotangent))[1]


def loop_with_marks(
    first: Array,
    last: Array,
    step: Callable[[Array, tuple[Array, State]], tuple[Array, State]],
    state: tuple[Array, State],
    marks: Array,
    spacing: int,
) -> tuple[tuple[Array, State], Array]:
    """`lax.fori_loop`, which keeps the first part of its state as `Marks.states`."""

    def stretch(carry: Any) -> Any:
        index, state, marks = carry
        slot = index // spacing
        stop = jnp.where(slot < len(marks), jnp.minimum(last, (slot + 1) * spacing), last)
        state = lax.fori_loop(index, stop, step, state)
        return stop, state, marks.at[slot].set(state[0], mode="drop")

    return lax.while_loop(lambda carry: carry[0] < last, stretch, (first, state, marks))[1:]


def _completed(
    advance: Callable[[Array, Array], Array],
    start: Array,
    marks: Marks,
    windows: Array,
    spacing: int,
) -> Array:
    """The first state of each window, as far as there is room."""

    def add(slot: Array, origins: Array) -> Array:
        state = lax.fori_loop(slot * spacing, (slot + 1) * spacing, advance, _get(origins, slot))
        return _put(origins, slot + 1, state)

    origins = jnp.broadcast_to(start, (1 + marks.room, *start.shape))
    origins = lax.dynamic_update_slice_in_dim(origins, marks.states, 1, 0)
    return lax.fori_loop(marks.known, jnp.minimum(windows - 1, marks.room), add, origins)


def _put(stack: State, level: Array, state: State) -> State:
    return jax.tree.map(lambda s, x: lax.dynamic_update_index_in_dim(s, x, level, 0), stack, state)


def _get(stack: State, level: Array) -> State:
    return jax.tree.map(lambda s: lax.dynamic_index_in_dim(s, level, keepdims=False), stack)
