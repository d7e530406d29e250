"""The sufficient statistics of paths: time in each state, and counts of each jump."""

import dataclasses
import operator
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._display import MOST_ROWS, Printable, Summary
from .._errors import CTBNError
from .._jax.readable import is_readable
from .._jax.strictness import lenient
from .._model.flat import rate_cells
from .._model.stacked import Stacks, View
from .._model.structure import Structure
from .._model.variable import describe_setting
from .._text import counted
from .diagnostics import Diagnostics
from .tidy import batch_columns, from_arrays, require_untraced, texts

if TYPE_CHECKING:
    from pandas import DataFrame


class RuleStatistics(NamedTuple):
    """For each of some rules. With no ratios and no rival, `counts / time` estimates its rate."""

    time: Float[Array, "*batch rule"]
    """The time for which it applied, multiplied by how many of its `per` held."""
    counts: Float[Array, "*batch rule"]
    """The jumps that it could have made. One that several rules could make counts for each."""


@final
class Statistics(Printable, eqx.Module):
    """For each variable and setting of its parents, the time in each state and the jumps made.

    They may be simulated, observed or expected. `counts[name] / time[name][..., None]` is the
    maximum-likelihood estimate of the rates. The statistics of two sets of paths add with `+`.

    In a wide network, a variable with rules has no axes for its parents, and is in `rules` too.
    """

    structure: Structure = eqx.field(static=True)
    time_stacks: Stacks
    count_stacks: Stacks
    stderr: "Statistics | None" = None
    """If a sampling method estimated them: the standard error of each. A sum has none."""
    diagnostics: Diagnostics | None = None
    """If a sampling method estimated them: how far they can be trusted."""
    rule_totals: "RuleStatistics | None" = None
    converged: Bool[Array, ""] | None = None
    """If a method that iterates estimated them: whether it converged."""

    @property
    def time(self) -> Mapping[str, Float[Array, "*parents state"]]:
        """For each variable, the time in each state, in each setting of its parents."""
        cells = rate_cells(self.structure)
        return View(
            self.structure.positions,
            lambda i: cells.unstacked(self.time_stacks, i, per_cell=True),
            "a variable",
        )

    @property
    def counts(self) -> Mapping[str, Float[Array, "*parents state state"]]:
        """For each variable, the jumps from each state to each other, likewise."""
        cells = rate_cells(self.structure)
        return View(
            self.structure.positions, lambda i: cells.unstacked(self.count_stacks, i), "a variable"
        )

    @property
    def rules(self) -> Mapping[str, RuleStatistics]:
        """In a wide network, the totals of each variable's rules."""
        book, names = self.structure.rules, self.structure.names

        def own(index: int) -> RuleStatistics:
            assert book is not None
            numbers = np.array(book.by_variable[index], int)
            return jax.tree.map(lambda totals: totals[..., numbers], self.rule_totals)

        ruled = {names[index]: index for index in (book.ruled if book else ())}
        return View(ruled, own, "a variable with rules in a wide network")

    def to_frame(self) -> "DataFrame":
        """A row for each jump in each setting of the parents, even if its rate is zero.

        The columns are `variable`, `given`, `from`, `to`, `count`, and the `time` in `from`, which
        the jumps out of it share. Sampled statistics add `count_stderr` and `time_stderr`. Those
        from `vmap` or `per_path` have a `batch` column in front.
        """
        require_untraced(self)
        found = jax.device_get(self)
        return from_arrays(map(found._jumps, range(len(self.structure.names))))

    def _summary(self) -> Summary:
        structure, title = (
            self.structure,
            f"Statistics of {counted(len(self.structure.names), 'variables')}",
        )
        totals = self.time_stacks, self.count_stacks
        if not is_readable(*jax.tree.leaves(totals)):
            return Summary(title)
        shown = jax.device_get(dataclasses.replace(self, stderr=None, diagnostics=None))
        variables = structure.variables[:MOST_ROWS]
        first = variables[0].name
        if shown.time[first].ndim != len(structure.table_parents[0]) + 1:
            return Summary(f"{title}, in a batch")
        rows = [
            [own.name, state, time, jumps]
            for own in variables
            for state, time, jumps in zip(
                own.states,
                shown.time[own.name].reshape(-1, own.size).sum(0),
                shown.counts[own.name].reshape(-1, own.size, own.size).sum((0, 2)),
                strict=True,
            )
        ]
        notes = ["Summed over the parents' states."] * any(structure.table_parents)
        notes += ["Sampled: see `stderr`."] * (self.stderr is not None)
        if is_readable(self.converged):
            notes.append("Approximate; converged." if self.converged else "NOT CONVERGED.")
        header = "variable", "state", "time", "jumps out"
        return Summary(title, header, rows, sum(structure.sizes), notes)

    def _jumps(self, index: int) -> dict[str, Any]:
        variable = self.structure.variables[index]
        parents = self.structure.select(self.structure.table_parents[index])
        given = texts(describe_setting(parents, s) for s in np.ndindex(*(p.size for p in parents)))
        sources, targets = np.nonzero(~np.eye(variable.size, dtype=bool))
        batch, states = self.time[variable.name].shape[: -1 - len(parents)], texts(variable.states)
        columns: dict[str, Any] = batch_columns(batch, 2) | {"variable": texts([variable.name])}
        columns |= {"given": given[:, None], "from": states[sources], "to": states[targets]}
        for ending, own in (("", self), ("_stderr", self.stderr)):
            if own is not None:
                shape = (*batch, len(given), variable.size)
                counts = own.counts[variable.name].reshape(*shape, variable.size)
                columns[f"count{ending}"] = counts[..., sources, targets]
                columns[f"time{ending}"] = own.time[variable.name].reshape(shape)[..., sources]
        return columns

    @lenient
    def __add__(self, other: "Statistics") -> "Statistics":
        """Pool two sets of statistics.

        Args:
            other: Statistics of the same network.

        Returns:
            The sums, with no standard errors.
        """
        if not isinstance(other, Statistics):
            return NotImplemented
        if other.structure != self.structure:
            raise CTBNError("these statistics are of different networks, and cannot be added")
        parts = ((part.time_stacks, part.count_stacks, part.rule_totals) for part in (self, other))
        time, counts, rules = jax.tree.map(operator.add, *parts)
        return Statistics(self.structure, time, counts, rule_totals=rules)


def from_flat(
    structure: Structure, time: Float[Any, "*batch cell"], counts: Float[Any, "*batch entry"]
) -> Statistics:
    """The totals of any rules come last in both."""
    cells = rate_cells(structure)
    rules = structure.rules and RuleStatistics(
        time[..., cells.count :], counts[..., cells.entries :]
    )
    return Statistics(structure, *cells.stacks(time, counts), rule_totals=rules)
