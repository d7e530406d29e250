"""What a model expects of each subject, given only its first row."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..._errors import NumericalError
from ..._inference.exact.method import EXACT
from ..._inference.exact.solve import engine_of
from ..._jax.arrays import float_type, to_device
from ..._jax.status import Status, raise_on_failure
from ..._model.condition import Derived
from ..._model.network import Network
from ..._model.state_space import FEWEST_TO_PRUNE
from ..likelihood.gaps import Gaps
from ..likelihood.inputs import numbers_of
from ..likelihood.log_likelihood import TOO_STIFF
from ..likelihood.packing import Packing, lane_limit, nameless
from .decode import Decoder
from .forecast import carry_forward, forecast, joint_over, members_of

Marginals = list[Float[np.ndarray, "*at state"]]


class Onward:
    """It only goes forward, so both of its answers share one small kernel."""

    def __init__(self, net: Network, gaps: Gaps, wanted: Sequence[int | Derived]) -> None:
        self.net, self.gaps, self.wanted = net, gaps, wanted
        structure, members = gaps.structure, members_of(wanted)
        numbers, valid = numbers_of(net, to_device(gaps.design, "a covariate"))
        raise_on_failure(Status.OK if valid else Status.INVALID_INPUT)
        self.rates, firsts = np.asarray(numbers.rates), gaps.take(gaps.table.starts[:-1])
        self.plan = Packing(nameless(structure, False), structure.ancestors(members))
        self.carried, self.start = Packing(structure, ()), np.ones((len(firsts.first), 1))
        is_known = firsts.certain[:, list(self.plan.hidden)].all()
        if not is_known or self.plan.size > FEWEST_TO_PRUNE:
            firsts = dataclasses.replace(firsts, carries_all=not is_known, weights=None)
            if hidden := firsts.hidden(members):
                numbers = numbers.with_measurements(structure, firsts.measurements)
                decoder = Decoder(net, firsts, hidden, EXACT, False)
                self.carried, self.start = decoder.plan, decoder.posterior(numbers)
        self.firsts = firsts

    def at_times(self, times: Float[np.ndarray, " time"]) -> Marginals:
        """[subject, time, state], with the covariates of the first row."""
        start = (self.firsts, self.carried, self.start, self.net, self.rates)
        return forecast(*start, times, self.wanted, EXACT)

    def at_rows(self) -> Marginals:
        """[row, state], with each row's covariates."""
        gaps, plan, carried, varied = self.gaps, self.plan, self.carried, len(self.rates) > 1
        if carried.listed:
            plan = Packing(plan.structure, carried.hidden, listed=carried.listed)
        starts, lengths = gaps.table.starts[:-1], np.diff(gaps.table.starts)
        lanes = min(lane_limit(plan.size ** (1 + varied)), 1 << (len(starts) - 1).bit_length())
        engine, order = engine_of(EXACT).batched(plan.size, lanes, varied), np.argsort(lengths)
        sizes = [2 if isinstance(v, Derived) else gaps.structure.sizes[v] for v in self.wanted]
        found = [np.zeros((len(gaps.first), size)) for size in sizes]
        for first in range(0, len(order), lanes):
            chosen = order[np.minimum(np.arange(first, first + lanes), len(order) - 1)]
            joint = self.start[chosen]
            if not plan.listed:
                joint = joint_over(plan.hidden, self.firsts, carried.hidden, joint, chosen)
            joint = joint.T[None].astype(float_type())
            for step in range(lengths[chosen].max()):
                rows = starts[chosen] + np.minimum(step, lengths[chosen] - 1)
                if step:
                    rates = self.rates[gaps.patterns[rows - 1]] if varied else self.rates
                    duration = gaps.durations[rows] * (step < lengths[chosen])
                    joint, finished = carry_forward(
                        plan, engine, rates, joint, duration.astype(float_type())
                    )
                    if not finished:
                        raise NumericalError(TOO_STIFF)
                table = np.asarray(joint)[0].T
                for marginal, own in zip(found, self.wanted, strict=True):
                    marginal[rows] = plan.marginal(table, own)
        return found
