"""The mean-field equations: each variable's chain, given the others' marginals and flows.

A chain jumps at the geometric mean of its rates over its parents, leaves at their arithmetic mean,
and gains its children's expected log-likelihood. A table with no parents needs no mean, and enters
the chain as it is.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ctbn_jax import extend

from .averages import Average, average, over_jumps, over_settings
from .chains import WEIGHTS, Chains, Posterior, identity
from .mesh import Mesh


class Problem(NamedTuple):
    rates: Sequence[extend.Families]
    initial: Sequence[extend.Families]
    derived: Sequence[extend.Families]
    mesh: Mesh
    unit: Float[Array, " step"]
    """Of time: about a step's length, but never 0."""

    @property
    def chains(self) -> int:
        return sum(len(family.variables) for family in self.rates)


class Fields(NamedTuple):
    """The logs that a chain gains from the others, or as booleans, what those leave possible."""

    start: Float[Array, "variable state"]
    jumps: Float[Array, "variable state state 2 step"]
    """In each span, and at its instant."""
    states: Float[Array, "variable state 3 step"]
    """For a `unit` of each span, just before its instant, and after it."""


def with_parents(families: Sequence[extend.Families]) -> list[extend.Families]:
    return [family for family in families if family.parents.size]


def first_fields(problem: Problem) -> Fields:
    """Each variable by itself, at its mean rates if its parents were uniform."""
    fields, mesh = _zeros(problem), problem.mesh
    allowed = mesh.allowed[: problem.chains, :, None].astype(mesh.length.dtype)
    uniform = allowed / jnp.maximum(allowed.sum(1, keepdims=True), 1)
    _, jumps, states = fields
    for family in with_parents(problem.rates):
        size, settings = family.table.shape[2], average(family, uniform).settings
        means = over_settings(family.table, mesh.phase, settings)
        jumps = jumps.at[family.variables, :size, :size].add(log_or_zero(means))
        exits = means.sum((2, 3)) * problem.unit[None, None]
        states = states.at[family.variables, :size, 0].add(-exits)
    return fields._replace(jumps=jumps, states=states)


def all_open(problem: Problem) -> Fields:
    return jax.tree.map(lambda zeros: zeros == 0, _zeros(problem))


def as_chains(problem: Problem, fields: Fields, possible: Fields) -> Chains:
    count, mesh = problem.chains, problem.mesh
    initial, own, exits = (jnp.zeros_like(x) for x in (fields.start, *_spans(fields)))
    for family in problem.initial:
        table = family.table.any(1) * 1.0 if family.parents.size else family.table[:, 0]
        initial = initial.at[family.variables, : table.shape[1]].set(table)
    for family in problem.rates:
        table = family.table.any(1) * 1.0 if family.parents.size else family.table[:, 0]
        table, size = table[..., mesh.phase], table.shape[1]
        own = own.at[family.variables, :size, :size].set(table)
        if not family.parents.size:
            exits = exits.at[family.variables, :size].set(table.sum(2))
    eye, allowed = identity(own), mesh.allowed[:count] & possible.states[:, :, 0]
    rates = jnp.where(eye, 0, own)[:, :, :, None] * jnp.exp(fields.jumps) * possible.jumps
    gains = jnp.exp(fields.states[:, :, 1:]) * possible.states[:, :, 1:]
    jump = jnp.where(mesh.jumps[:count, None, None], rates[:, :, :, 1], eye)
    then = eye
    if mesh.forced is not None:
        target = mesh.forced[:, None, None]
        then = jnp.where(target < 0, eye, target == np.arange(eye.shape[1])[None, None, :, None])
    return Chains(
        initial=initial * jnp.exp(fields.start) * possible.start,
        rates=rates[:, :, :, 0] * (allowed[:, :, None] & allowed[:, None]),
        diagonal=fields.states[:, :, 0] / problem.unit[None, None] - exits,
        allowed=allowed,
        length=mesh.length,
        jump=(mesh.before[:count] * gains[:, :, 0])[:, :, None] * jump,
        then=mesh.between[:count, :, None] * then * (mesh.after[:count] * gains[:, :, 1])[:, None],
    )


def update(problem: Problem, found: Posterior) -> tuple[Fields, Float[Array, ""]]:
    """The fields that these chains put on each other, and their expected log-likelihood in all
    the tables that have parents."""
    mesh, (start, _, states) = problem.mesh, _zeros(problem)
    logs, gains = jnp.zeros_like(found.flows), jnp.zeros_like(found.marginals)
    total, after = jnp.zeros((), logs.dtype), states[:, :, 2]
    for mean, flows in _rate_averages(problem, found):
        family, size = mean.family, mean.family.table.shape[2]
        exits = family.table.sum(3, keepdims=True)
        table = jnp.where(identity(family.table[:, 0])[:, None], -exits, log_or_zero(family.table))
        own = over_settings(table, mesh.phase, mean.settings)
        logs = logs.at[family.variables, :size, :size].set(own)
        gains = mean.add_messages(gains, over_jumps(table, mesh.phase, flows))
        total += ((own * flows).sum((0, 1, 2)) * point_weights(mesh)).sum()
    for mean, marginals in _initial_averages(problem, found):
        table = log_or_zero(mean.family.table)
        own = (table * mean.settings[..., None]).sum(1)
        start = start.at[mean.family.variables, : own.shape[1]].add(own)
        start = mean.add_messages(start, (table * marginals[:, None]).sum(2))
        total += (own * marginals).sum()
    for family in problem.derived:
        mean, payoff = average(family, found.edges[..., 1:]), _read(family, log_or_zero(mesh.after))
        after = mean.add_messages(after, payoff)
        total += (mean.settings * payoff).sum()
    eye = identity(logs)
    spans = _over_span(gains + (logs * eye).sum(2)) * problem.unit[None, None]
    jumps = jnp.stack([_over_span(logs), logs[..., 3, :]], 3) * ~eye
    return Fields(start, jumps, jnp.stack([spans, gains[:, :, 3], after], 2)), total


def expected_fields(problem: Problem, fields: Fields, found: Posterior) -> Float[Array, ""]:
    """A chain's entropy and own terms are its log-weight, less what the fields added to that."""
    length = problem.mesh.length
    jumps = _over_span(found.flows) * length[None, None, None], found.flows[..., 3, :]
    times = _over_span(found.marginals) * (length / problem.unit)[None, None]
    states = times, found.marginals[:, :, 3], found.edges[..., 1:]
    amounts = found.edges[..., 0], jnp.stack(jumps, 3), jnp.stack(states, 2)
    return jnp.stack([(x * y).sum() for x, y in zip(fields, amounts, strict=True)]).sum()


def narrow(
    problem: Problem, possible: Fields, found: Posterior
) -> tuple[Fields, Bool[Array, " variable"]]:
    """Close what has no chance whatever the others do. Also gives the variables, derived ones too,
    at which the chains still give some chance to a zero, so that they bound nothing."""
    mesh, (start, jumps, states) = problem.mesh, possible
    span, before, after = (states[:, :, site] for site in range(3))
    counted, broken = point_weights(mesh)[None, None] > 0, jnp.zeros(len(mesh.jumps), bool)
    for mean, flows in _rate_averages(problem, found):
        family, size = mean.family, mean.family.table.shape[2]
        flows, ones = jnp.where(identity(flows), 0, flows), _ones(family.table > 0, flows)
        chance = over_settings(ones, mesh.phase, mean.settings) > 0
        opened = jnp.stack([chance[..., :3, :].any(3), chance[..., 3, :]], 3)
        jumps = jumps.at[family.variables, :size, :size].min(opened)
        weight = over_jumps(ones, mesh.phase, flows) + ~mesh.jumps[family.variables, None, None]
        before &= mean.rule_out(jnp.ones(found.marginals.shape, bool), weight)[:, :, 3]
        zeros = over_jumps(1 - ones, mesh.phase, flows) * mean.settings > 0
        broken = broken.at[family.variables].max((zeros & counted).any((1, 2, 3)))
    for mean, marginals in _initial_averages(problem, found):
        family, ones = mean.family, _ones(mean.family.table > 0, marginals)
        chance = (ones * mean.settings[..., None]).sum(1) > 0
        start = start.at[family.variables, : chance.shape[1]].min(chance)
        start = mean.rule_out(start, (ones * marginals[:, None]).sum(2))
        zeros = (1 - ones) * marginals[:, None] * mean.settings[..., None] > 0
        broken = broken.at[family.variables].max(zeros.any((1, 2)))
    for family in problem.derived:
        sites = (found.marginals[:, :, 1], mesh.allowed), (found.edges[..., 1:], mesh.after > 0)
        means = [(average(family, marginals), _read(family, mask)) for marginals, mask in sites]
        span, after = (m.rule_out(own, w) for own, (m, w) in zip((span, after), means, strict=True))
        for mean, weight in means:
            broken = broken.at[family.variables].max((mean.settings * (1 - weight)).any((1, 2)))
    return Fields(start, jumps, jnp.stack([span, before, after], 2)), broken


def point_weights(mesh: Mesh) -> Float[Array, "point step"]:
    """What a flow at each point is multiplied by, to give an expected time or count."""
    spans = jnp.asarray(WEIGHTS, mesh.length.dtype)[:, None] * mesh.length[None]
    return jnp.concatenate([spans, jnp.ones_like(spans[:1])])


def _rate_averages(problem: Problem, found: Posterior) -> Iterator[tuple[Average, Array]]:
    for family in with_parents(problem.rates):
        size = family.table.shape[2]
        yield average(family, found.marginals), found.flows[family.variables, :size, :size]


def _initial_averages(problem: Problem, found: Posterior) -> Iterator[tuple[Average, Array]]:
    for family in with_parents(problem.initial):
        first = found.edges[..., 0]
        yield average(family, first), first[family.variables, : family.table.shape[2]]


def _read(family: extend.Families, weights: Array) -> Float[Array, "member setting step"]:
    """A derived variable's weights, at each setting of the variables that decide it."""
    return (family.table[..., None] * weights[family.variables, None, :2]).sum(2)


def _zeros(problem: Problem) -> Fields:
    count, (_, width, steps) = problem.chains, problem.mesh.allowed.shape
    shapes = (count, width), (count, width, width, 2, steps), (count, width, 3, steps)
    return Fields(*(jnp.zeros(shape, problem.unit.dtype) for shape in shapes))


def _spans(fields: Fields) -> tuple[Array, Array]:
    return fields.jumps[..., 0, :], fields.states[..., 0, :]


def _over_span(values: Float[Array, "... point step"]) -> Float[Array, "... step"]:
    first, middle, last = (values[..., point, :] * float(w) for point, w in enumerate(WEIGHTS))
    return first + middle + last


def _ones(mask: Array, like: Array) -> Array:
    return mask.astype(like.dtype)


def log_or_zero(values: Array) -> Array:
    """`narrow` sees to it that the zeros are never used."""
    return jnp.log(jnp.where(values > 0, values, 1))
