"""The text of one observation: `Hungry=no@1`, `Uptake=yes@0..2`, `Drowsy=no->yes@2.25`."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._errors import CTBNError, quoted
from .._model.variable import Variable, find_state, parse_states, whole_names


class Reading(NamedTuple):
    """What an observation says of the states. Only a transition has `sources`."""

    weights: Float[np.ndarray, " state"]
    sources: Bool[np.ndarray, " state"] | None = None


@dataclasses.dataclass(frozen=True)
class Observation:
    """The text of one observation, split into its parts.

    Its states can only be read against a variable, so they stay as text.

    Args:
        text: The whole observation.
        variable: The variable's name.
        states: What is said of its states.
        time: When it was seen, or when its interval starts.
        end: When its interval ends, or None.
    """

    text: str
    """The whole observation, as it was written."""
    variable: str
    """The text before the first `=`."""
    states: str
    """The text between that and the last `@`."""
    time: float
    """When it was seen, or when its interval starts."""
    end: float | None
    """When its interval ends; None for a point or a transition."""

    @classmethod
    def parse(cls, text: str) -> "Observation":
        """Split the text of one observation.

        Args:
            text: `VARIABLE=STATES@TIME`, or `VARIABLE=STATES@START..END`.

        Returns:
            The observation.

        Raises:
            CTBNError: If the text is malformed, or a time is negative, not finite or out of order.
        """
        name, _, rest = text.partition("=")
        states, at, when = rest.rpartition("@")
        if not (at and name.strip() and states.strip()):
            raise CTBNError("expected VARIABLE=STATE@TIME, as in Hungry=no@1")
        first, dots, last = when.partition("..")
        time, end = parse_time(first), parse_time(last) if dots else None
        if end is not None and end <= time:
            raise CTBNError("an interval must end after it begins")
        return cls(text, name, states, time, end)

    def read(self, variable: Variable) -> Reading:
        if (mask := whole_names(self.states, variable)) is not None:
            return Reading(mask.astype(float))
        if "->" in self.states and not _is_noisy(self.states):
            reading = _transition(self.states, variable)
            if self.time == 0:
                raise CTBNError("a transition cannot happen at time 0, where the path begins")
        elif _is_noisy(self.states):
            reading = Reading(_likelihoods(self.states, variable))
        else:
            return Reading(parse_states(self.states, variable).astype(float))
        if self.end is not None:
            raise CTBNError("a transition or a noisy reading takes one time, not an interval")
        return reading


def parse_time(text: str, what: str = "time") -> float:
    time = _number(text)
    if time is None:
        raise CTBNError(f"the {what} {quoted(text.strip())} is not a number")
    if not math.isfinite(time) or time < 0:
        raise CTBNError(f"the {what} {text.strip()} is {'negative' if time < 0 else 'not finite'}")
    return time + 0.0


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _is_noisy(text: str) -> bool:
    return ":" in text and _number(text.rpartition(":")[2]) is not None


def _transition(text: str, variable: Variable) -> Reading:
    parts = text.split("->")
    splits = [("->".join(parts[:cut]), "->".join(parts[cut:])) for cut in range(1, len(parts))]
    valid = [s for s in splits if all(whole_names(side, variable) is not None for side in s)]
    sources, targets = (parse_states(side, variable) for side in (valid or splits)[0])
    if (sources | targets).sum() == 1:
        raise CTBNError("a transition must change the state")
    return Reading(targets.astype(float), sources)


def _likelihoods(text: str, variable: Variable) -> Float[np.ndarray, " state"]:
    found: dict[int, float] = {}
    pending: list[str] = []
    for part in text.split(","):
        pending.append(part)
        if not _is_noisy(part):  # the comma may be inside a name
            continue
        name, _, number = ",".join(pending).rpartition(":")
        state, pending = find_state(name, variable), []
        if state is None and "," in name:
            raise CTBNError(
                "a noisy reading is STATE:LIKELIHOOD for each state, as in no:0.2,yes:0.9"
            )
        state = variable.index(name.strip()) if state is None else state
        if state in found:
            raise CTBNError(f"the state {quoted(variable.states[state])} is given twice")
        found[state] = float(number)
        if not 0 <= found[state] < math.inf:
            raise CTBNError(f"the likelihood {number.strip()} must be finite and not negative")
    return np.array([found.get(state, 0.0) for state in range(variable.size)])
