"""Independent particle filters, each of which may have a twin on the raised model."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ..sampling.groups import map_groups
from ..sampling.problem import Problem
from ..sampling.rare import Raised
from ..sampling.records import Record
from .clusters import Clusters
from .particles import Filtered, ParticleFilter
from .proposal import Proposal


def run_filters(
    problem: Problem,
    clusters: Clusters,
    raised: Raised | None,
    keys: PRNGKeyArray,
    size: int,
    max_steps: int,
    times: int,
    filtered: bool,
    blank_record: Callable[[Array], Record],
) -> Filtered:
    """A group for each key. With a raised model, its second half of particles is from that."""

    def run(problem: Problem, keys: PRNGKeyArray, size: int) -> Filtered:
        particles = ParticleFilter(
            problem, Proposal(problem, clusters, filtered), max_steps, raised
        )
        return map_groups(
            lambda key: particles.run(key, size, times, filtered, blank_record), size, keys
        )

    if raised is None:
        return run(problem, keys, size)

    def half(number: Array) -> Filtered:
        own = jax.vmap(jax.random.fold_in, (0, None))(keys, number)
        return run(raised.problem(number == 1), own, -(-size // 2))

    both = lax.map(half, jnp.arange(2))
    states, logs = (jnp.concatenate(list(part), 2) for part in (both.states, both.log_weights))
    record, marks = jax.tree.map(lambda x: jnp.concatenate(list(x), 1), (both.record, both.marks))
    return Filtered(states, logs, record, marks, both.finished.all(0))
