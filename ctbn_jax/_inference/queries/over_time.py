"""One subject's rates as time passes: through periods, and with covariates that grow."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from ..._ctmc.classes import closed_classes
from ..._ctmc.generator import AbstractJumps, Generator
from ..._data.evidence import AnyEvidence, bind_with_labels, event_times
from ..._errors import CTBNError, TooLargeError, error_context, index_of, quoted
from ..._jax.arrays import as_numbers, concrete, is_traced, to_device
from ..._jax.backend import follows_device
from ..._jax.kernels import kernel
from ..._model.condition_reader import AnyCondition, read_condition
from ..._model.covariates import PERIOD, chosen_step, growth_step, steepest_growth
from ..._model.network import Network, at_covariates, check_network, with_fields
from ..._model.phase_type import first_passage
from ..._model.schedule import Schedule
from ..._model.solving import for_solving
from ..._model.stages import advance
from ..._model.variable import as_mapping, names_of
from ..exact.filtered_start import asked_names, filtered_start
from ..exact.method import EXACT, Exact

_MOST_STEPS, _MOST_CUTS = 2000, 200
_NEGLIGIBLE = 1e-10
_FARTHEST = 30.0
"""How far a log rate may move, in the search for a time by which the process has stopped."""


@follows_device
def over_time(
    net: Network,
    covariates: Mapping[str, Float[ArrayLike, ""] | str] | None = None,
    times: Float[ArrayLike, "*time"] | Sequence[float] = math.inf,
    evidence: AnyEvidence = None,
    *,
    until: AnyCondition | None = None,
    variables: str | Iterable[str] | None = None,
    method: Exact = EXACT,
) -> Schedule:
    """The schedule of one subject's rates, as covariates grow and periods pass.

    A covariate that grows, such as age, is held at its midpoint value for steps of time. Periods
    follow one another, unless the covariate `"period"` is given a level.

    Args:
        net: A network with covariates, such as that of a fit.
        covariates: The value of each covariate at time 0: a number, or the name of a level.
        times: The times that will be asked about. If a covariate grows, steps end at these and at
            the times of the `evidence`, and the schedule refuses any question past the last. An
            infinite time, as for a life expectancy, makes it go on until the `variables` have
            stopped for good, with probability 1 − 1e-10 given the evidence.
        evidence: The observations that later questions will be given.
        until: With an infinite time, a condition: the schedule goes on only until it has held. That
            is enough for `passage` to this target, and for nothing else.
        variables: With an infinite time, the names of the variables that must have stopped. The
            default is all, or those of `until`.
        method: The settings of the exact inference that finds when they have stopped.

    Returns:
        A schedule, which queries and simulation take in place of a network.

    Raises:
        CTBNError: If a time is infinite, a covariate grows, and the process may never stop.
        TooLargeError: If the schedule would take over 2,000 steps.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> rates = [[0, 1e-4], [0, 0]]
        >>> life = {"states": ["alive", "dead"], "initial": "alive", "intensities": rates}
        >>> age = {"grows": True, "effects": [{"rates": ["X"], "log_hazard_ratio": 0.08}]}
        >>> net = ctbn.from_dict({"variables": {"X": life}, "covariates": {"age": age}})
        >>> round(float(ctbn.infer(over_time(net, {"age": 60}, 5), 5).prob(X="dead")), 3)
        0.072
    """
    check_network(net)
    given = as_mapping(covariates, "`covariates`", "covariates to values")
    names = list(net.covariates)
    values = {names[index_of(n, names, "a covariate of the model")]: v for n, v in given.items()}
    asked = concrete(as_numbers(times, "`times`"))
    if asked is None or not asked.size or not (asked >= 0).all():
        raise CTBNError(f"`times` must be known numbers that are not negative, not {quoted(times)}")
    subject, structure = _Subject(net, values), net.structure
    if math.isinf(subject.step):  # nothing grows, or nothing comes of it
        return subject.schedule(np.array([0, *subject.changes, subject.changes.max(initial=0) + 1]))
    seen = [concrete(own) for own in event_times(bind_with_labels(evidence, net)[0])]
    cuts = np.concatenate([[0], asked.ravel(), *(own for own in seen if own is not None)])
    cuts = np.unique(cuts[np.isfinite(cuts)])
    bounds = subject.bounds(cuts if len(cuts) <= _MOST_CUTS else cuts[[0, -1]])
    if np.isfinite(asked).all():
        return subject.schedule(bounds, float(cuts[-1]))
    if is_traced((net, values)):
        raise CTBNError("under jit, grad or vmap, `over_time` needs finite `times`")
    target = None if until is None else read_condition(structure, until)
    wanted = () if target and variables is None else asked_names(structure, variables)
    wanted = (*wanted, *(names_of(target.variables) if target else ()))
    # A wait that starts at the last of the cuts outlasts any that starts before.
    start = filtered_start(subject.schedule(bounds), wanted, evidence, method, bounds[-1])
    jumps_at, vector = start.space.jumps, start.distribution
    in_target = target and start.space.where(target, flat=False)

    def stopped(jumps: AbstractJumps) -> AbstractJumps:
        return (
            first_passage(jumps, vector, in_target, start.engine).chain.jumps if target else jumps
        )

    moving, is_endless = map(np.asarray, _moving(stopped(start.jumps), vector))
    steepest = steepest_growth(structure, np.asarray(net.log_hazard_ratios))
    edges = bounds.tolist()
    while np.asarray(vector) @ moving > _NEGLIGIBLE:
        if is_endless or steepest * (edges[-1] - bounds[-1]) > _FARTHEST:
            raise CTBNError(
                f"{quoted(', '.join(structure.growing))} grows without end, and the process may "
                "never stop, so there is no answer over all time; ask about a finite time"
            )
        subject.require_steps(len(edges), edges[-1])
        now, later = edges[-1], subject.changes[subject.changes > edges[-1]]
        edges.append(later.min(initial=now + subject.step))
        jumps = stopped(jumps_at(for_solving(subject.between(now, edges[-1]))))
        vector = advance(start.engine, jumps, vector, to_device(edges[-1] - now, "a step"))
    return subject.schedule(np.array(edges))


class _Subject:
    def __init__(self, net: Network, values: dict[str, Any]) -> None:
        structure = net.structure
        if structure.growing and is_traced(net.log_hazard_ratios) and not chosen_step(structure):
            raise CTBNError("under jit, grad or vmap, a covariate that grows needs a `growth_step`")
        self.net, self.values = net, values
        self.step = growth_step(structure, net.log_hazard_ratios)
        changes = np.array(() if PERIOD in values else structure.changes, float)
        self.changes, self._networks = changes[changes > 0], {}
        self.between(0, 0)  # a bad value is refused before any work

    def between(self, start: float, end: float) -> Network:
        """The network at the midpoint."""
        net, values, middle = self.net, dict(self.values), (start + end) / 2
        if middle not in self._networks:
            for name in (name for name in net.structure.growing if name in values):
                values[name] = as_numbers(values[name], f"the covariate {quoted(name)}") + middle
            if net.change_at and PERIOD not in values:
                passed = np.searchsorted(net.change_at, middle, "right")
                values[PERIOD] = net.covariates[PERIOD][passed]
            with error_context(f"at time {middle:g}" if middle else ""):
                self._networks[middle] = at_covariates(net, values)
        return self._networks[middle]

    def bounds(self, cuts: Float[np.ndarray, " cut"]) -> Float[np.ndarray, " bound"]:
        """Equal steps from each cut or change to the next."""
        cuts = np.union1d(cuts, self.changes[self.changes < cuts[-1]])
        counts = np.maximum(np.ceil(np.diff(cuts) / self.step - 1e-9), 1)
        self.require_steps(counts.sum(), cuts[-1])
        spans = zip(cuts, cuts[1:], counts.astype(int), strict=False)
        return np.concatenate([*(np.linspace(*span, endpoint=False) for span in spans), cuts[-1:]])

    def require_steps(self, count: float, end: float) -> None:
        if count > _MOST_STEPS:
            raise TooLargeError(
                f"reaching time {end:g} takes over {_MOST_STEPS:,} steps of {self.step:g}; raise "
                "`growth_step`"
            )

    def schedule(
        self, bounds: Float[np.ndarray, " bound"], horizon: float | None = None
    ) -> Schedule:
        networks = [*map(self.between, bounds, bounds[1:])] or [self.between(0, 0)]
        structure = dataclasses.replace(networks[0].structure, horizon=horizon)
        return Schedule([with_fields(own, structure=structure) for own in networks], bounds[1:-1])


@kernel()
def _moving(jumps: AbstractJumps, vector: Any) -> tuple[Any, Any]:
    """The states that can be left, and whether the process may move among them for ever."""
    moving = jumps.exit_rates() > 0
    endless = moving & closed_classes(jumps).recurrent & Generator(jumps).closure(vector > 0)
    return moving, endless.any()
