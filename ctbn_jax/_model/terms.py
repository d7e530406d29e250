"""Rates as sums of products of a network's numbers: how rules become tables, and are fitted.

The *numbers* are the stored tables end to end, and then the parameters.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._errors import TooLargeError
from .._jax.arrays import is_traced, namespace, sum_by
from .._jax.kernels import kernel
from .._jax.memory import format_count, require_host_memory
from .._jax.strictness import lenient
from .._jax.undefined import scaled
from .condition import Evaluator
from .structure import Effect, Structure

MAX_ENTRIES = 2**25
"""In all the tables of one model."""
MAX_PARENTS = 24
"""Of a table."""
_MOST_EXPANDED = 2**21
_MOST_LISTED = 2**16


class Terms(NamedTuple):
    """Each adds to one entry the product of a whole multiple and some of the numbers."""

    entries: Int[np.ndarray, " term"]
    multiples: Int[np.ndarray, " term"]
    factors: Int[np.ndarray, "term factor"]
    """The rate, and then the ratios, with -1 in spare places."""
    rules: Int[np.ndarray, " term"]
    """-1 for a term from a table."""

    def select(self, chosen: np.ndarray) -> "Terms":
        return Terms(*(column[chosen] for column in self))

    @lenient
    def added_up(self, numbers: Any, signs: Any, count: int) -> Float[Any, "*batch entry"]:
        """On the host, unless something is traced."""
        add = _traced_sums if is_traced((self, numbers, signs)) else _sums
        return add(self, numbers, signs, count)


def _sums(terms: Terms, numbers: Any, signs: Any, count: int) -> Any:
    xp = namespace(terms, numbers, signs)
    numbers, signs = (
        xp.concatenate([x, xp.ones((*x.shape[:-1], 1), x.dtype)], -1) for x in (numbers, signs)
    )
    factors = [numbers[..., column] for column in terms.factors.T]
    with np.errstate(all="ignore"):  # a rate that overflows is refused where it is used
        rates = functools.reduce(scaled if xp is jnp else operator.mul, factors)
        rates = xp.where(signs[..., terms.rules] > 0, rates * terms.multiples, 0)
    return sum_by(rates.astype(numbers.dtype), terms.entries, count)


_traced_sums = kernel(static_argnums=3)(_sums)


def joined(parts: Sequence[Terms]) -> Terms:
    parts = [table_terms(np.zeros(0, int), np.zeros(0, int)), *parts]
    width = max(part.factors.shape[1] for part in parts)
    factors = np.full((sum(len(part.entries) for part in parts), width), -1, np.int32)
    for part, end in zip(parts, np.cumsum([len(part.entries) for part in parts]), strict=True):
        factors[end - len(part.entries) : end, : part.factors.shape[1]] = part.factors
    entries, multiples, _, rules = zip(*parts, strict=True)
    entries, multiples, rules = (
        np.concatenate(c, dtype=np.int32) for c in (entries, multiples, rules)
    )
    return Terms(entries, multiples, factors, rules)


def table_terms(entries: np.ndarray, numbers: np.ndarray) -> Terms:
    return Terms(entries, np.ones_like(entries), numbers[:, None], np.full_like(entries, -1))


def terms_at(
    structure: Structure,
    variable: int,
    at: Evaluator,
    entries: Int[np.ndarray, "row state"],
    stopped: Any = False,
) -> Terms:
    """For the jump to each state from some joint states, which has this entry or else -1."""
    own, book, parts = structure.variables[variable], structure.rules, []
    wanted = (entries >= 0) & (at.states(variable)[:, None] != np.arange(own.size))
    wanted &= ~np.reshape(stopped, (-1, 1))
    if structure.has_table(variable):
        family = (*structure.table_parents[variable], variable)
        stored = structure.rate_layout.numbers(variable)[tuple(map(at.states, family))]
        parts.append(table_terms(entries[wanted], stored[wanted]))
    for number in book.by_variable.get(variable, ()) if book else ():
        rule = book.rules[number]  # pyright: ignore[reportOptionalMemberAccess]
        multiples = rule.multiple(at, own) * wanted[:, rule.target]
        rows, first = np.flatnonzero(multiples), structure.rate_layout.size
        ratios = [np.where(at.holds(c)[rows], first + ratio, -1) for c, ratio in rule.ratios]
        factors = np.column_stack([np.full(len(rows), first + rule.rate), *ratios])
        numbers = np.full(len(rows), number)
        parts.append(Terms(entries[rows, rule.target], multiples[rows], factors, numbers))
    return joined(parts)


def is_stopped(structure: Structure, at: Evaluator) -> Any:
    return np.False_ if structure.terminal is None else at.holds(structure.terminal)


def table_size(structure: Structure, variable: int, parents: Sequence[int]) -> int:
    return math.prod(structure.sizes[member] for member in (*parents, variable, variable))


def _work(structure: Structure, variable: int, parents: Sequence[int]) -> int:
    """The entries of a table or, if they are more, the factors of its terms."""
    book, size = structure.rules, structure.sizes[variable]
    rules = book.of(variable) if book else []
    width = max((len(rule.parameters) for rule in rules), default=0)
    factors = width * sum(len(rule.sources) for rule in rules)
    return table_size(structure, variable, parents) // size**2 * max(size**2, factors)


def require_tables(structure: Structure, parents: dict[int, tuple[int, ...]]) -> None:
    """Refuse to write out the tables of these variables, over these parents, if they are large."""
    sizes = {v: table_size(structure, v, own) for v, own in parents.items()}
    largest = max(sizes, key=sizes.__getitem__)
    if (total := sum(sizes.values())) > MAX_ENTRIES or len(parents[largest]) > MAX_PARENTS:
        others = f", and all the tables {format_count(total)}" * (sizes[largest] <= MAX_ENTRIES)
        raise TooLargeError(
            f"this needs the table of {structure.names[largest]}, which with "
            f"{len(parents[largest]):,} parents would have {format_count(sizes[largest])} "
            f"entries{others}; the limits are {MAX_ENTRIES:,} entries and {MAX_PARENTS} parents"
        )
    work = sum(_work(structure, *family) for family in parents.items())
    require_host_memory(48 * work, f"writing rules out as {total:,} entries")


def family_terms(structure: Structure, variable: int, parents: Sequence[int], stops: bool) -> Terms:
    """For one variable's table over these parents. If it `stops`, they decide the terminal too."""
    family = (*parents, variable)
    at = Evaluator.over(family, [structure.sizes[member] for member in family])
    entries = np.arange(table_size(structure, variable, parents), dtype=np.int32)
    entries = entries.reshape(-1, structure.sizes[variable])
    return terms_at(structure, variable, at, entries, stops and is_stopped(structure, at))


def is_wide(structure: Structure) -> bool:
    """Whether its rules stay rules, since the tables would be too large to be worth having."""
    return structure.rules is not None and _entries(structure) > _MOST_EXPANDED


def has_listed_rates(structure: Structure) -> bool:
    """Whether rules stand for so few rates that results can list each."""
    if not structure.rules or not structure.rules.ruled or is_wide(structure):
        return False
    sizes = (table_size(structure, v, structure.parents[v]) for v in structure.rules.ruled)
    return sum(sizes) <= _MOST_LISTED


@functools.lru_cache(maxsize=32)
def _entries(structure: Structure) -> float:
    """How many more the tables would have."""
    total = -structure.rate_layout.size
    for variable in range(len(structure.sizes)):
        parents = structure.all_parents(variable)
        total += math.inf if parents[MAX_PARENTS:] else _work(structure, variable, parents)
        if total > MAX_ENTRIES:
            break
    return total


@functools.lru_cache(maxsize=8)
def as_tables(structure: Structure, stops: bool) -> tuple[Structure, Terms]:
    """With a table for every variable. Unless it `stops` by itself, the terminal stays apart."""
    everyone, book = range(len(structure.sizes)), structure.rules
    assert book is not None
    parents = tuple(map(structure.all_parents, everyone)) if stops else structure.parents
    require_tables(structure, dict(enumerate(parents)))
    if stops or book.terminal is None:
        changes: dict[str, Any] = {"rules": None}
    else:
        changes = {"rules": type(book)((), (), (), book.terminal)}
    if parents != structure.parents:

        def widened(effect: Effect) -> Effect:
            spare = [len(parents[own.variable]) - len(own.case) for own in effect.rates]
            pairs = zip(effect.rates, spare, strict=True)
            return effect._replace(
                rates=tuple(r._replace(case=r.case + (None,) * n) for r, n in pairs)
            )

        changes |= {"cases": (None,) * len(parents), "fixed": (), "tied": ()}
        changes["effects"] = tuple(map(widened, structure.effects))
    tabled, parts = dataclasses.replace(structure, parents=parents, **changes), []
    for variable in everyone:
        terms = family_terms(structure, variable, parents[variable], stops)
        first = tabled.rate_layout.numbers(variable).flat[0]
        parts.append(terms._replace(entries=first + terms.entries))
    return tabled, joined(parts)


@lenient
def traced_table(
    structure: Structure, variable: int, stored: Array, values: Array, signs: Array
) -> Float[Array, "*parents state state"]:
    """For a kernel: a table over `all_parents`, whose terms would be too many to list."""
    family = (*structure.all_parents(variable), variable)
    sizes, own = [structure.sizes[member] for member in family], structure.variables[variable]
    at, book = Evaluator.over(family, sizes, jnp), structure.rules
    assert book is not None
    columns = list(stored[tuple(map(at.states, (*structure.table_parents[variable], variable)))].T)
    for number in book.by_variable.get(variable, ()):
        rule = book.rules[number]
        ratios = [jnp.where(at.holds(c), values[ratio], 1) for c, ratio in rule.ratios]
        multiples = rule.multiple(at, own) * (signs[number] > 0)
        rates = functools.reduce(scaled, ratios, values[rule.rate])
        columns[rule.target] += jnp.where(multiples > 0, rates * multiples, 0)
    stopped = jnp.reshape(is_stopped(structure, at), (-1, 1))
    return jnp.where(stopped, 0, jnp.stack(columns, -1)).reshape(*sizes, own.size)


def solving_structure(structure: Structure) -> Structure:
    """That of the network which methods take."""
    return structure if not structure.rules or is_wide(structure) else as_tables(structure, True)[0]
