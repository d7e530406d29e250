"""A homogeneous Markov process and its subsystems (paper §2)."""

from collections.abc import Iterable, Sequence
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._ctmc.engine import Engine, run_solve
from .._ctmc.expm.dense import transition_matrix
from .._ctmc.linear import as_jumps
from .._ctmc.long_run import is_usable, limit
from .._display import MOST_ROWS, Printable, Summary
from .._errors import CTBNError, quoted
from .._jax.arrays import as_times, divide, float_type, matmul
from .._jax.backend import follows_device
from .._jax.memory import require_memory
from .._jax.readable import is_readable
from .._jax.status import Status, first_failure, nan_on_failure, raise_on_failure
from .amalgamate import amalgamate
from .cim import CIM, ROUNDING, off_diagonal, with_diagonal
from .initial import Initial, normalised
from .initial_joint import initial_joint
from .network import Network, check_network
from .phase_type import PhaseType, arrival_states, first_passage, square_matrix
from .variable import Variable, as_list, require_distinct

_MOST_COLUMNS = 8  # of a matrix that is printed


@final
class MarkovProcess(Printable, eqx.Module):
    """One homogeneous Markov process: an intensity matrix, and a distribution at time 0.

    This is a continuous time Markov chain (Nodelman, Shelton and Koller 2002, §2).

    Args:
        intensities: Q, with the axes `[from, to]`. Each diagonal entry is 0, or minus the rest of
            its row.
        initial: P⁰: the name of the state at time 0, or the probability of each. The default is
            uniform.
        states: The names of the states, by default their positions. Methods take either.

    Examples:
        >>> pressure = MarkovProcess(
        ...     [[-0.21, 0.2, 0.01], [0.05, -0.1, 0.05], [0.01, 0.2, -0.21]],
        ...     initial="steady",
        ...     states=["falling", "steady", "rising"],
        ... )
        >>> [round(p, 4) for p in pressure.stationary().tolist()]
        [0.1667, 0.6667, 0.1667]
    """

    variable: Variable = eqx.field(static=True)
    """The variable that holds the names of the states."""
    rates: Float[Array, "state state"]
    """The rate of each jump, with the axes `[from, to]` and a diagonal of zeros."""
    initial: Float[Array, " state"]
    """P⁰, the distribution at time 0."""

    def __init__(
        self,
        intensities: Float[ArrayLike, "state state"] | Sequence[Sequence[float]],
        initial: str | Float[ArrayLike, " state"] | Sequence[float] | None = None,
        *,
        states: Iterable[object] | None = None,
    ) -> None:
        matrix = square_matrix(intensities, "the intensities")
        size = len(matrix)
        self.variable = Variable("the process", range(size) if states is None else states)
        self.rates = CIM(self.variable, matrix).rates
        initial = np.full(size, 1 / size) if initial is None else initial
        self.initial = Initial(self.variable, initial).probabilities

    @classmethod
    def of(cls, net: Network) -> "MarkovProcess":
        """The joint process of a small network.

        Args:
            net: The network.

        Returns:
            A process over its joint states, with the last variable changing fastest. They are named
            by position, unless there is only one variable.
        """
        check_network(net)
        variables, rates = net.structure.variables, amalgamate(net).rates
        names = variables[0].states if len(variables) == 1 else None
        return cls(rates, initial_joint(net, range(len(variables))), states=names)

    @property
    def matrix(self) -> Float[Array, "state state"]:
        """The intensity matrix Q, whose rows sum to zero."""
        return with_diagonal(self.rates)

    def holding_rates(self) -> Float[Array, " state"]:
        """The rate of leaving each state: the diagonal of M in Q = M (P_E − I).

        A stay in a state lasts 1 / this, on average.
        """
        return off_diagonal(self.rates).sum(-1)

    def embedded_chain(self) -> Float[Array, "state state"]:
        """P_E, the distribution of each state's next jump. An absorbing state stays where it is."""
        exit_rates = self.holding_rates()
        return divide(off_diagonal(self.rates), exit_rates[:, None]) + jnp.diag(exit_rates == 0)

    @follows_device
    def transition(
        self, times: Float[ArrayLike, "*time"] | Sequence[float]
    ) -> Float[Array, "*time state state"]:
        """The transition matrix, exp(Q t).

        Args:
            times: A duration t, or an array of them.

        Returns:
            P(X(s + t) = to | X(s) = from), with the axes `[*time, from, to]`.
        """
        times, size = as_times(times, "the times"), self.variable.size
        needed = (2 * times.size + 14) * size**2 * float_type().itemsize
        require_memory(needed, f"{times.size:,} transition matrices over {size:,} states")
        matrices, status = _transitions(self, times)
        raise_on_failure(status, {Status.STEP_LIMIT: "rate × time is above the limit of 1e18"})
        return matrices

    def distribution(
        self, times: Float[ArrayLike, "*time"] | Sequence[float]
    ) -> Float[Array, "*time state"]:
        """The distribution of the state at a time, P(X(t)) = P⁰ exp(Q t).

        Args:
            times: A time t, or an array of them.

        Returns:
            Probabilities with the axes `[*time, state]`.
        """
        return matmul(normalised(self.initial), self.transition(times))

    def joint(
        self,
        first: Float[ArrayLike, "*time"] | Sequence[float],
        second: Float[ArrayLike, "*time"] | Sequence[float],
    ) -> Float[Array, "*time state state"]:
        """The joint distribution of the states at two times. Either time may be the earlier.

        Args:
            first: A time, or an array of them.
            second: Another, which broadcasts against `first`.

        Returns:
            P(X(first), X(second)), with the axes `[*time, state at first, state at second]`.
        """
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

    def passage(self, states: int | str | Iterable[int | str]) -> PhaseType:
        """The first passage time: the wait until the process is first in one of some states.

        Args:
            states: A state or several, each by its name or its position.

        Returns:
            The distribution of the wait, which starts at time 0.
        """
        return first_passage(self.rates, normalised(self.initial), _mask(self, self._find(states)))

    def subsystem(self, states: int | str | Iterable[int | str]) -> "Subsystem":
        """The process within some of its states.

        Args:
            states: A state or several, each by its name or its position.

        Returns:
            The subsystem, with its states in the order given.
        """
        return Subsystem(self, self._find(states))

    def _find(self, states: int | str | Iterable[int | str]) -> tuple[int, ...]:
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

    def _summary(self) -> Summary:
        title = f"MarkovProcess(states={self.variable.size:,})"
        if (rates := _printed_rates(self, range(self.variable.size))) is None:
            return Summary(title)
        initial = np.asarray(self.initial)[:MOST_ROWS]
        return _matrix_summary(title, self, range(self.variable.size), rates, "initial", initial)


@final
class Subsystem(Printable, eqx.Module):
    """A Markov process within some of its states (Nodelman, Shelton and Koller 2002, §2.2).

    Make one with `MarkovProcess.subsystem`, which takes names and checks them.
    """

    process: MarkovProcess
    """The whole process."""
    states: tuple[int, ...] = eqx.field(static=True)
    """The positions, in the whole process, of the states inside."""

    @property
    def matrix(self) -> Float[Array, "inside inside"]:
        """U, the entries of the intensity matrix among these states."""
        return self.process.matrix[np.ix_(self.states, self.states)]

    def complement(self) -> "Subsystem":
        """The subsystem of all the other states, in the process's order."""
        return self.process.subsystem(np.flatnonzero(~_mask(self.process, self.states)))

    def entrance(self) -> Float[Array, " inside"]:
        """The distribution of the first state inside, from time 0 on, given that there is one."""
        return arrival_states(self.process.passage(self.states))[0][np.array(self.states)]

    def duration(
        self, entrance: str | Float[ArrayLike, " inside"] | Sequence[float] | None = None
    ) -> PhaseType:
        """The time from entering the subsystem to leaving it.

        Args:
            entrance: The name of the state that is entered, or the probability of each state
                inside. The default is `entrance()`, that of the process's first visit.

        Returns:
            The distribution of that time.
        """
        process = self.process
        allowed = Variable("the subsystem", [process.variable.states[s] for s in self.states])
        entrance = self.entrance() if entrance is None else Initial(allowed, entrance).probabilities
        initial = jnp.zeros_like(process.initial).at[np.array(self.states)].set(entrance)
        return first_passage(process.rates, normalised(initial), ~_mask(process, self.states))

    def exit(
        self, entrance: str | Float[ArrayLike, " inside"] | Sequence[float] | None = None
    ) -> Float[Array, " outside"]:
        """The distribution of the first state outside, given that there is one.

        Args:
            entrance: The name of the state that is entered, or the probability of each state
                inside. The default is `entrance()`, that of the process's first visit.

        Returns:
            Probabilities in the order of `complement`.

        Raises:
            CTBNError: If the process can never leave.
        """
        return arrival_states(self.duration(entrance))[0][~_mask(self.process, self.states)]

    def _summary(self) -> Summary:
        process = self.process
        title = f"Subsystem(states={len(self.states):,} of {process.variable.size:,})"
        if (rates := _printed_rates(process, self.states)) is None:
            return Summary(title)
        exits = rates[:, ~_mask(process, self.states)].sum(1)
        return _matrix_summary(title, process, self.states, rates, "to outside", exits)


def _printed_rates(
    process: MarkovProcess, states: Sequence[int]
) -> Float[np.ndarray, "row state"] | None:
    """The rates out of the first few states, or None if the arrays do not describe a process."""
    size, rates, initial = process.variable.size, process.rates, process.initial
    if not is_readable(rates, initial) or (rates.shape, initial.shape) != ((size, size), (size,)):
        return None
    first, initial = np.array(states[:MOST_ROWS], int), np.asarray(initial)
    rates = np.where(first[:, None] == np.arange(size), 0, np.asarray(rates)[first])
    is_valid = all(((part >= 0) & np.isfinite(part)).all() for part in (rates, initial))
    return rates if is_valid and abs(initial.sum() - 1) <= ROUNDING else None


def _matrix_summary(
    title: str,
    process: MarkovProcess,
    states: Sequence[int],
    rates: Float[np.ndarray, "row state"],
    label: str,
    column: Float[np.ndarray, " row"],
) -> Summary:
    """The intensity matrix among the states (if wide, only the exit rates), and a last column."""
    names = [process.variable.states[state] for state in states[:MOST_ROWS]]
    header, cells = ["exit rate"], rates.sum(1, keepdims=True)
    if len(states) <= _MOST_COLUMNS:
        header, cells = [f"to {name}" for name in names], rates[:, states] - np.diag(cells[:, 0])
    rows = [(name, *own, last) for name, own, last in zip(names, cells, column, strict=True)]
    return Summary(title, ("state", *header, label), rows, len(states))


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
