"""A homogeneous Markov process and its subsystems (paper §2)."""

from collections.abc import Iterable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._ctmc.engine import Engine, run_solve
from .._ctmc.expm.dense import transition_matrix
from .._ctmc.linear import as_jumps
from .._ctmc.long_run import is_usable, limit
from .._errors import CTBNError, quoted
from .._jax.arrays import as_times, divide, float_type, matmul
from .._jax.backend import follows_device
from .._jax.memory import require_memory
from .._jax.status import Status, first_failure, nan_on_failure, raise_on_failure
from .amalgamate import amalgamate
from .cim import CIM, off_diagonal, unchecked, with_diagonal
from .initial import Initial, normalised
from .initial_joint import initial_joint
from .network import Network, check_network
from .phase_type import PhaseType, arrival_states, first_passage, square_matrix
from .variable import Variable, as_list, require_distinct

Chosen = int | str | Iterable[int | str]
"""A state or several, each by its position or its name."""


@final
class MarkovProcess(eqx.Module):
    """One Markov process: an intensity matrix, and a distribution at time 0 (uniform by default).

    Each diagonal entry of `intensities` is 0, or minus the rest of its row. `states` names the
    states; they can always be given by position too (Nodelman, Shelton and Koller 2002, §2).

    >>> pressure = MarkovProcess(
    ...     [[-0.21, 0.2, 0.01], [0.05, -0.1, 0.05], [0.01, 0.2, -0.21]],
    ...     initial="steady",
    ...     states=["falling", "steady", "rising"],
    ... )
    >>> [round(p, 4) for p in pressure.stationary().tolist()]
    [0.1667, 0.6667, 0.1667]
    """

    variable: Variable = eqx.field(static=True)
    rates: Float[Array, "state state"]
    initial: Float[Array, " state"]

    def __init__(
        self, intensities: Any, initial: Any = None, *, states: Iterable[object] | None = None
    ) -> None:
        intensities = square_matrix(intensities, "the intensities")
        size = len(intensities)
        self.variable = Variable("the process", range(size) if states is None else states)
        self.rates = CIM(self.variable, intensities).rates
        initial = np.full(size, 1 / size) if initial is None else initial
        self.initial = Initial(self.variable, initial).probabilities

    @classmethod
    def of(cls, net: Network) -> "MarkovProcess":
        """A network's joint process. The states of several variables are named by position."""
        check_network(net)
        variables, rates = net.structure.variables, amalgamate(net).rates
        names = variables[0].states if len(variables) == 1 else None
        return cls(rates, initial_joint(net, range(len(variables))), states=names)

    @property
    def matrix(self) -> Float[Array, "state state"]:
        return with_diagonal(self.rates)

    def holding_rates(self) -> Float[Array, " state"]:
        """The diagonal of M in Q = M (P_E − I). A stay in a state lasts 1 / this, on average."""
        return off_diagonal(self.rates).sum(-1)

    def embedded_chain(self) -> Float[Array, "state state"]:
        """P_E: where each state's next jump goes. An absorbing state stays where it is."""
        exit_rates = self.holding_rates()
        return divide(off_diagonal(self.rates), exit_rates[:, None]) + jnp.diag(exit_rates == 0)

    @follows_device
    def transition(self, times: Any) -> Float[Array, "*time state state"]:
        """exp(Q t): P(X(s + t) = to | X(s) = from)."""
        times, size = as_times(times, "the times"), self.variable.size
        needed = (2 * times.size + 14) * size**2 * float_type().itemsize
        require_memory(needed, f"{times.size:,} transition matrices over {size:,} states")
        matrices, status = _transitions(self, times)
        raise_on_failure(status, {Status.STEP_LIMIT: "rate × time is above the limit of 1e18"})
        return matrices

    def distribution(self, times: Any) -> Float[Array, "*time state"]:
        """P(X(t)) = P⁰ exp(Q t)."""
        return matmul(normalised(self.initial), self.transition(times))

    def joint(self, first: Any, second: Any) -> Float[Array, "*time state state"]:
        """P(X(first), X(second)). Either time may be the earlier."""
        first, second = as_times(first, "the first time"), as_times(second, "the second time")
        first, second = jnp.broadcast_arrays(first, second)
        in_order = first <= second
        early, late = jnp.where(in_order, first, second), jnp.where(in_order, second, first)
        table = self.distribution(early)[..., None] * self.transition(late - early)
        return jnp.where(in_order[..., None, None], table, table.mT)

    def stationary(self) -> Float[Array, " state"]:
        """The limit of `distribution`. It depends on `initial` only if the chain is reducible."""
        jumps = as_jumps(off_diagonal(self.rates))
        return run_solve(Engine(), limit, jumps.size, jumps, normalised(self.initial)).value

    def passage(self, states: Chosen) -> PhaseType:
        """The time until the process is first in one of these states."""
        return first_passage(self.rates, normalised(self.initial), _mask(self, self._find(states)))

    def subsystem(self, states: Chosen) -> "Subsystem":
        """The process within these states, in the order given."""
        return unchecked(Subsystem, process=self, states=self._find(states))

    def _find(self, states: Chosen) -> tuple[int, ...]:
        found, size = [], self.variable.size
        for state in as_list(states):
            state = self.variable.index(state) if isinstance(state, str) else state
            if isinstance(state, bool) or not isinstance(state, int | np.integer):
                raise CTBNError(f"a state is given by its name or position, not by {quoted(state)}")
            if not 0 <= state < size:
                raise CTBNError(f"there is no state {state}; the positions are 0 to {size - 1}")
            found.append(int(state))
        if not found:
            raise CTBNError("at least one state is needed")
        require_distinct((self.variable.states[state] for state in found), "the chosen states")
        return tuple(found)


@final
class Subsystem(eqx.Module):
    """A process within some of its states (paper §2.2). `MarkovProcess.subsystem` makes one.

    Where an `entrance` distribution is left out, it is that of the process's first visit.
    """

    process: MarkovProcess
    states: tuple[int, ...] = eqx.field(static=True)

    @property
    def matrix(self) -> Float[Array, "inside inside"]:
        """U: the entries of the intensity matrix among these states."""
        return self.process.matrix[np.ix_(self.states, self.states)]

    def complement(self) -> "Subsystem":
        return self.process.subsystem(np.flatnonzero(~_mask(self.process, self.states)))

    def entrance(self) -> Float[Array, " inside"]:
        """The first state inside, at time 0 or later, given that there is one."""
        return arrival_states(self.process.passage(self.states))[0][np.array(self.states)]

    def duration(self, entrance: Any = None) -> PhaseType:
        """The time from entering to leaving."""
        process = self.process
        allowed = Variable("the subsystem", [process.variable.states[s] for s in self.states])
        entrance = self.entrance() if entrance is None else Initial(allowed, entrance).probabilities
        initial = jnp.zeros_like(process.initial).at[np.array(self.states)].set(entrance)
        return first_passage(process.rates, normalised(initial), ~_mask(process, self.states))

    def exit(self, entrance: Any = None) -> Float[Array, " outside"]:
        """The first state outside, in the order of `complement`, given that there is one."""
        return arrival_states(self.duration(entrance))[0][~_mask(self.process, self.states)]


def _mask(process: MarkovProcess, states: tuple[int, ...]) -> Bool[np.ndarray, " state"]:
    return np.isin(np.arange(process.variable.size), states)


@jax.jit
def _transitions(process: MarkovProcess, times: Array) -> tuple[Array, Array]:
    rates, flat = off_diagonal(process.rates), times.reshape(-1)
    matrices = jax.lax.map(lambda time: transition_matrix(rates, time), flat)
    status = first_failure(
        (~is_usable(as_jumps(rates), jnp.append(flat, process.initial)), Status.INVALID_INPUT),
        (jnp.isnan(matrices).any(), Status.STEP_LIMIT),
    )
    return nan_on_failure(matrices.reshape(*times.shape, *rates.shape), status), status
