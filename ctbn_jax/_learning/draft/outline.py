"""A model as jumps with one rate each, and the network of rules that it makes with any ratios."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from ..._model.condition import Is
from ..._model.condition_reader import condition_writer
from ..._model.network import Network, annotated
from ..._model.rules import Rule, Rules
from ..._model.structure import Effect, Structure
from ..._model.ties import with_effects
from ..._model.variable import Variable, names_of


class Jump(NamedTuple):
    variable: int
    source: int
    target: int


class Ratio(NamedTuple):
    """It multiplies the rate of a jump while a parent is in a state."""

    jump: Jump
    parent: int
    state: int


@dataclasses.dataclass(frozen=True)
class Outline:
    variables: tuple[Variable, ...]
    rates: dict[Jump, float]
    levels: Mapping[str, Sequence[str]]
    """Of each covariate; a number has none. Each acts on every jump, with its own coefficient."""
    parts: dict[str, Any]
    """The other arguments of `Network`."""
    known: Structure | None = None
    """A model of the same variables, whose covariates act on only the jumps that it says."""

    def names(self, ratios: Iterable[Ratio] = ()) -> dict[Jump | Ratio, str]:
        """Such as `bili_low_to_mid`, and `hepato_yes_on_bili_low_to_mid`."""
        names: dict[Jump | Ratio, str] = {}
        taken = set(names_of(self.variables))
        for key in (*self.rates, *ratios):
            own = self.variables[key.variable if isinstance(key, Jump) else key.parent]
            if isinstance(key, Jump):
                name = f"{own.name}_{own.states[key.source]}_to_{own.states[key.target]}"
            else:
                name = f"{own.name}_{own.states[key.state]}_on_{names[key.jump]}"
            names[key] = _unused(name, taken)
            taken.add(names[key])
        return names

    def network(self, ratios: Mapping[Ratio, float]) -> Network:
        names, values = self.names(ratios), {**self.rates, **ratios}
        write = condition_writer(Structure(self.variables, (), (), (), (), (), None, None))
        factors: dict[Jump, dict[str, str]] = {jump: {} for jump in self.rates}
        for ratio in ratios:
            parent = self.variables[ratio.parent]
            states = tuple(state == ratio.state for state in range(parent.size))
            factors[ratio.jump][write(Is(ratio.parent, parent, states))] = names[ratio]
        rules: list[list[Rule]] = [[] for _ in self.variables]
        for jump, own in factors.items():
            ends = self.variables[jump.variable].states
            rule = Rule(ends[jump.source], ends[jump.target], names[jump], ratios=own or None)
            rules[jump.variable].append(rule)
        net = Network(
            map(Rules, self.variables, rules),
            parameters={names[key]: value for key, value in values.items()},
            **self.parts,
        )
        if self.known is not None:
            net = _with_effects_of(self.known, net)
        return with_effects(net, dict.fromkeys(self.levels), self.levels)


def _with_effects_of(known: Structure, net: Network) -> Network:
    """Each starts at 0, and acts whatever the states of the parents."""

    def widened(effect: Effect) -> Effect:
        parents = net.structure.parents
        rates = (own._replace(case=(None,) * len(parents[own.variable])) for own in effect.rates)
        return effect._replace(rates=tuple(dict.fromkeys(rates)))

    effects = tuple(dict.fromkeys(map(widened, known.effects)))
    return annotated(net, [0.0] * len(effects), covariates=known.covariates, effects=effects)


def _unused(name: str, taken: Collection[str]) -> str:
    spare = (f"{name}_{number}" for number in range(2, len(taken) + 3))
    return next(own for own in spare if own not in taken) if name in taken else name
