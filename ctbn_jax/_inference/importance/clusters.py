"""Small networks that stand in for the large one when a particle looks ahead.

Each observed variable is owned by one cluster: itself and its nearest ancestors. A parent outside
the cluster is averaged over its states, so whatever the network can do, the cluster can do too.
"""

import copy
import math
from collections import deque

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import lookup, matmul
from ..._model.circuit import RuleNumbers
from ..._model.state_list import evaluator_at
from ..._model.structure import reachable
from ..query import Query
from ..sampling.problem import Addresses, Problem, Scope, Segments, allowed_rows, flat_problem
from ..sampling.short_axis import total

Masks = Bool[Array, "cluster joint"]
Matrices = Float[Array, "cluster joint joint"]

_PROOF_ENTRIES = 2**22  # in all the clusters' matrices, when looking for impossible evidence


class Clusters:
    """The layout, in NumPy, padded to the largest cluster. Spare members have a stride of 0."""

    def __init__(self, scope: Scope, limit: int) -> None:
        self.scope = scope
        self.groups, owners = _group(scope, limit)
        extra = [[d for d in scope.derived if owners.get(d) == n] for n in range(len(self.groups))]
        shape = (len(extra), max(1, *(len(a + b) for a, b in zip(self.groups, extra, strict=True))))
        sizes = np.ones(shape, np.int32)
        self.members, self.strides = np.zeros(shape, np.int32), np.zeros(shape, np.int32)
        self.owned = np.full(shape, scope.spare, np.int32)
        homes: list[list[tuple[int, int]]] = [[] for _ in scope.kept]
        for cluster, group in enumerate(self.groups):
            for place, variable in enumerate(group):
                stride = int(sizes[cluster].prod())
                sizes[cluster, place] = scope.sizes[variable]
                self.members[cluster, place], self.strides[cluster, place] = variable, stride
                homes[variable].append((cluster, stride))
                if owners.get(variable) == cluster:
                    self.owned[cluster, place] = variable
        self.size = int(sizes.prod(1).max())
        joint = np.arange(self.size, dtype=np.int32)
        self.real = joint < sizes.prod(1)[:, None]
        self.values = joint[:, None] // np.maximum(self.strides, 1)[:, None] % sizes[:, None]
        for cluster, (group, derived) in enumerate(zip(self.groups, extra, strict=True)):
            states = self.values[cluster, :, : len(group)]
            at = evaluator_at([scope.kept[member] for member in group], states)
            for place, own in enumerate(derived, len(group)):  # a spare member holds its states
                self.values[cluster, :, place] = at.holds(scope.derived[own])
                self.owned[cluster, place] = own
        self.unowned = [own for own in scope.derived if own not in owners]
        most = max(1, *map(len, homes))
        table = np.array([row + [(0, 0)] * (most - len(row)) for row in homes], np.int32)
        self.homes, self.home_strides = table[..., 0], table[..., 1]

    def conditioned(self) -> tuple["Clusters", Int[np.ndarray, " copy"]]:
        """For the chance of each cluster's evidence, given that on members which earlier ones own.

        That is a ratio. Here each cluster owns both parts, and is followed by a copy that owns only
        the given part, if there is one. Also returns the cluster of each copy.
        """
        spare = self.scope.spare
        ranks = np.full(spare + 1, spare)
        ranks[self.owned] = self.owned.min(1, keepdims=True)
        ranks[spare] = spare
        earlier = (ranks[self.members] < self.owned.min(1, keepdims=True)) & (self.strides > 0)
        given = np.where(earlier, self.members, spare).astype(np.int32)
        copied = np.flatnonzero(earlier.any(1))
        rows, both = np.append(np.arange(len(given)), copied), copy.copy(self)
        both.groups = [self.groups[row] for row in rows]
        both.members, both.strides = self.members[rows], self.strides[rows]
        both.real, both.values = self.real[rows], self.values[rows]
        both.owned = np.concatenate([np.minimum(self.owned, given), given[copied]])
        return both, copied

    def unsteered(self) -> Bool[np.ndarray, " variable"]:
        """The members and the ancestors of every cluster that leaves an ancestor out."""
        scope = self.scope
        everyone = range(len(scope.kept))
        links = [[*scope.family(v), *scope.initial.family(v)] for v in everyone]
        cut = [group for group in self.groups if any(set(links[v]) - set(group) for v in group)]
        cut += map(scope.family, self.unowned)
        return np.isin(everyone, reachable(links, [v for group in cut for v in group]))

    def locate(self, state: Int[Array, " variable"]) -> Int[Array, " cluster"]:
        """Each cluster's joint state, as a position in a flattened `[cluster, joint]` table."""
        within = total(lookup(state, self.members) * self.strides, -1)
        return within + self.size * np.arange(len(self.members), dtype=np.int32)

    def rates(self, problem: Problem) -> Float[Array, "phase cluster joint joint"]:
        moves = self._averaged(self.scope.rates, problem.rates.transpose(1, 2, 0))
        if problem.rules is not None:
            moves = self._with_rules(problem.rules, moves)
        cluster, source, _, state = np.ix_(*map(np.arange, moves.shape[:-1]))
        targets = source + (state - self.values[..., None]) * self.strides[:, None, :, None]
        blank = jnp.zeros((len(self.members), self.size, self.size, len(problem.rates)))
        return jnp.moveaxis(blank.at[cluster, source, targets].add(moves, mode="drop"), -1, 0)

    def initial(self, problem: Problem) -> Float[Array, "cluster joint"]:
        """The log-probability of each joint state."""
        factors = jnp.log(self._averaged(self.scope.initial, problem.initial))
        logs = jnp.sum(factors, -1, where=self.strides[:, None] > 0)
        return jnp.where(self.real, logs, -jnp.inf)

    def allowed(self, segment: Segments) -> Masks:
        """The joint states that the intervals in force allow."""
        rows = allowed_rows(self.scope)[self.owned][:, None]
        return segment.allowed[rows, self.values].all(-1) & self.real

    def confines(self, segment: Segments) -> Bool[Array, ""]:
        return jnp.any(self.allowed(segment) != self.real)

    def instant(self, segment: Segments, rates: Matrices) -> Matrices:
        """The weight of going from one joint state to another in the segment's instant."""
        mine = self.owned == segment.variable
        values = jnp.sum(self.values * mine[:, None], -1)
        moved = rates * (values[:, :, None] != values[:, None, :])
        still = jnp.eye(self.size)
        if segment.forced is not None:
            targets = segment.forced[self.members][:, None]
            shifts = jnp.where(targets < 0, 0, targets - self.values) * self.strides[:, None]
            still = jax.nn.one_hot(np.arange(self.size) + shifts.sum(-1), self.size)
        matrix = segment.before[values][:, :, None] * jnp.where(segment.jumps, moved, still)
        return jnp.where(
            mine.any(-1)[:, None, None], matrix * segment.after[values][:, None], still
        )

    def first_impossible(self, problem: Problem) -> Int[Array, ""]:
        """The first observation that no path of its cluster can meet, or -1, by reachability."""
        all_rates = jnp.sign(self.rates(problem))

        def reach(support: Masks, matrices: Matrices) -> Masks:
            return matmul(support[:, None].astype(float), matrices)[:, 0] > 0

        def step(support: Masks, segment: Segments) -> tuple[Masks, Array]:
            rates, allowed = all_rates[segment.phase], self.allowed(segment)

            def grow(carry: tuple[Masks, Array]) -> tuple[Masks, Array]:
                reached = (carry[0] | reach(carry[0], rates)) & allowed
                return reached, jnp.any(reached != carry[0])

            support &= allowed | (segment.duration == 0)  # a forcing may have broken an interval
            support = lax.while_loop(lambda c: c[1], grow, (support, segment.duration > 0))[0]
            support = reach(support, jnp.sign(self.instant(segment, rates)))
            return support, support.any(-1).all()

        possible = lax.scan(step, self.initial(problem) > -jnp.inf, problem.segments)[1]
        return jnp.where(possible.all(), -1, problem.segments.observation[jnp.argmin(possible)])

    def _with_rules(
        self, numbers: RuleNumbers, moves: Float[Array, "cluster joint member state phase"]
    ) -> Array:
        """A condition on a variable outside the cluster may hold or not."""
        scope, circuit, everyone = self.scope, self.scope.circuit, np.arange(len(self.scope.kept))
        assert circuit is not None

        def of_cluster(own: tuple[Array, ...]) -> Array:
            members, is_member, real, values, tables = own
            inside = (members == everyone[:, None]) & is_member
            states = jnp.sum(inside[:, None] * (values + 1), -1) - 1
            reading = circuit.guess(states)
            rates = jax.vmap(lambda own: circuit.rule_rates(own, reading), out_axes=-1)(numbers)
            rates = circuit.by_jump(rates, len(everyone), scope.width)[members]
            rates = jnp.moveaxis(rates, 2, 0) * (real[:, None] & is_member)[..., None, None]
            return rates + tables * reading.moving[:, None, None, None]

        return lax.map(of_cluster, (self.members, self.strides > 0, self.real, self.values, moves))

    def _averaged(self, addresses: Addresses, table: Array) -> Array:
        """The table's row for each [cluster, joint state, member], over its outside parents."""
        places, cells, shares = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
        numbers = np.arange(self.values.size).reshape(self.values.shape)
        for cluster, group in enumerate(self.groups):
            values = self.values[cluster, self.real[cluster]]
            for place, variable in enumerate(group):
                own = np.full((len(values), 1), addresses.offsets[variable])
                for member, stride in addresses.family(variable).items():
                    if member in group:
                        own = own + stride * values[:, [group.index(member)]]
                    else:
                        settings = stride * np.arange(self.scope.sizes[member])
                        own = (own[:, :, None] + settings).reshape(len(values), -1)
                places.append(numbers[cluster, : len(values), place].repeat(own.shape[1]))
                cells.append(own.ravel())
                shares.append(np.full(own.size, 1 / own.shape[1]))
        weights = jnp.asarray(np.concatenate(shares), table.dtype)
        rows = table[np.concatenate(cells)] * weights.reshape(-1, *[1] * (table.ndim - 1))
        sums = jax.ops.segment_sum(rows, np.concatenate(places), numbers.size)
        return sums.reshape(*numbers.shape, *table.shape[1:])


def impossible_observation(query: Query) -> int:
    """The number of an observation that provably cannot hold, or -1."""
    return int(_impossible_observation(query))


@jax.jit
def _impossible_observation(query: Query) -> Int[Array, ""]:
    scope = Scope(query)
    whole = math.prod(scope.sizes.tolist()) ** 2 <= _PROOF_ENTRIES
    limit = math.isqrt(_PROOF_ENTRIES // (1 if whole else max(1, len(scope.observed))))
    return Clusters(scope, limit).first_impossible(flat_problem(query, scope))


def _group(scope: Scope, limit: int) -> tuple[list[list[int]], dict[int, int]]:
    """The members of each cluster, and the cluster that owns each observed variable."""
    seeds = {v: scope.family(v) if v in scope.derived else [v] for v in scope.observed.tolist()}
    # A derived variable that would not fit in a cluster has none, and does not steer.
    seeds = {v: own for v, own in seeds.items() if own == [v] or _size(scope, own) <= limit}
    candidates = {
        variable: _nearest_ancestors(scope, own, limit) for variable, own in seeds.items()
    }
    together = _nearest_ancestors(scope, [v for own in seeds.values() for v in own], math.inf)
    if _size(scope, together) <= limit:
        return [together], dict.fromkeys(seeds, 0)
    groups, owners = [], {}
    # A cluster that already holds a variable's parents takes it over, and so sees both together.
    for seed in sorted(seeds, key=lambda variable: -len(candidates[variable])):
        if seed not in owners:
            group, owners[seed] = candidates[seed], len(groups)
            for variable in group:
                if variable in candidates and set(scope.family(variable)) <= set(group):
                    owners.setdefault(variable, len(groups))
            groups.append(group)
    return groups, owners


def _size(scope: Scope, members: list[int]) -> int:
    return math.prod(scope.sizes[members].tolist())


def _nearest_ancestors(scope: Scope, seeds: list[int], limit: float) -> list[int]:
    found, pending = dict.fromkeys(seeds), deque(seeds)
    size = _size(scope, list(found))
    while pending:
        variable = pending.popleft()
        for parent in (*scope.family(variable), *scope.initial.family(variable)):
            if parent not in found and size * int(scope.sizes[parent]) <= limit:
                size *= int(scope.sizes[parent])
                found[parent] = None
                pending.append(parent)
    return list(found)
