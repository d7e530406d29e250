"""Learning the graph."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal, Unpack, final

from ..._data.table import Table
from ..._data.tidy import from_rows
from ..._display import Printable, Summary
from ..._errors import CTBNError, TooLargeError, find, index_of, quoted, warn_caller
from ..._io.table_reader import TableOptions
from ..._jax.memory import format_count
from ..._jax.strictness import lenient
from ..._model.network import Network, check_network
from ..._model.terms import MAX_PARENTS
from ..._model.variable import as_list, names_of
from ..._text import counted
from ..draft.columns import only, read_variables
from ..draft.draft import outline_of
from ..fit.result import Fit
from ..likelihood.dataset import DataSource, as_table, check_options
from ..likelihood.meaning import ExactEntries, Meaning, Observed
from .data import Complete, as_complete, fitted_network
from .ratios import Search, learn_ratios
from .score import SCORES, FamilyScore, Parents, Visits, best_parents, count_sets
from .start import without_arcs

if TYPE_CHECKING:
    from pandas import DataFrame

Arc = str | tuple[str, str]
"""`"A->B"` or `("A", "B")`, where `*` stands for every variable."""

MAX_FAMILY_RATES = 2**20
MAX_SETS = 10**8
_DEFAULT_EXHAUSTIVE = 3
_DEFAULT_WORK = 5e9  # joint states visited, summed over the sets scored: some tens of seconds
_OVERHEAD = 10_000  # of scoring one set, in the same unit


@final
@dataclasses.dataclass(frozen=True, repr=False)
class LearnedGraph(Printable):
    """A graph that was learned from data, with its rates, as `learn` returns it."""

    parents: dict[str, tuple[str, ...]]
    """The parents of each variable."""
    network: Network
    """The graph with its maximum-likelihood rates."""
    score: float
    """The graph's score, on the scale of a log-likelihood. Higher is better."""
    support: dict[tuple[str, str], float]
    """For each arc (parent, child), how far the score falls without it: a log of odds."""
    exhaustive: int
    """Every set of up to this many parents, besides the required ones, was tried. It is 0 after a
    stepwise search."""
    fit: Fit | None = None
    """Where parents act through hazard ratios, the fit of the network; otherwise None. Its
    intervals do not allow for the choice of the graph."""

    def to_frame(self) -> "DataFrame":
        """The arcs as a pandas frame: `parent`, `child` and `support`."""
        arcs = [{"parent": p, "child": c, "support": s} for (p, c), s in self.support.items()]
        return from_rows(arcs, ("parent", "child"), ("support",))

    def _summary(self) -> Summary:
        rows = [[*arc, support] for arc, support in self.support.items()]
        sizes = f"{counted(len(self.parents), 'variables')}, {counted(len(rows), 'arcs')}"
        is_unsure = self.fit is not None and not self.fit.converged
        return Summary(
            f"LearnedGraph: {sizes}, score {self.score:.2f}",
            ["parent", "child", "support"],
            rows,
            notes=["its fit did not converge"] * is_unsure,
        )


@lenient
def learn(
    data: DataSource,
    *,
    score: Literal["bayesian", "bic"] = "bayesian",
    exhaustive: int | None = None,
    max_parents: int | None = None,
    required: Iterable[Arc] = (),
    forbidden: Iterable[Arc] = (),
    prior_count: float = 1.0,
    progress: Callable[[int], object] | None = None,
    variables: str | Iterable[str] | None = None,
    observed: Observed = "complete",
    exact_entry: ExactEntries = (),
    weight: str | None = None,
    true_state: str | None = None,
    row_kind: str | None = None,
    covariates: str | Iterable[str] = (),
    model: Network | None = None,
    **options: Unpack[TableOptions],
) -> LearnedGraph:
    """Learn the graph from data: find each variable's parents, and fit the rates.

    On complete paths, every small set of parents is scored. From the best, parents are added,
    removed and exchanged while the score rises. See Nodelman, Shelton and Koller (2003), *Learning
    Continuous Time Bayesian Networks*.

    On a panel, or with `covariates` or a `weight`, parents act through hazard ratios, which are
    chosen stepwise. The search starts from the `draft` of the data, or for a panel from `model`
    without its arcs.

    Args:
        data: The data: `Paths`, a `Table`, or a file, a frame or a dict of columns for
            `read_table`.
        score: The score to maximise. `"bic"` is the log-likelihood less ½ log n for each parameter.
            `"bayesian"` is the log marginal likelihood, or in a stepwise search BIC, less
            log(number of variables) for each arc.
        exhaustive: Score every set of up to this many parents. By default 3, or fewer where that
            would take minutes. It is not for a stepwise search.
        max_parents: The most parents that a variable may have.
        required: Arcs that must be there. An arc is `"A->B"` or `("A", "B")`, and `*` stands for
            every variable.
        forbidden: Arcs that must not be there.
        prior_count: The weight of the Bayesian score's prior on each rate, in jumps. It is not for
            a stepwise search.
        progress: Called with 1 as each variable is done or, in a stepwise search, at each step of
            the search and of the fit.
        variables: The only variables to use.
        observed: `"panel"` if the rows are snapshots, or `"complete"` if each holds until the next.
        exact_entry: Absorbing states, such as `"state=dead"`, that a panel row records at the very
            time when they were entered.
        weight: A column that says how many times each subject counts.
        true_state: A column with 1 on the rows that are never misclassified.
        row_kind: A column that says what each panel row tells of the gap before it, as for
            `Dataset`.
        covariates: Columns to adjust for. Each has a coefficient on every jump, in every graph.
        model: A network that gives the variables and their states. For a panel, it also gives the
            jumps, starting rates, initial distribution, misclassification and covariates.
        **options: Keywords of `read_table`, such as `id` and `time`.

    Returns:
        The parents, the support for each arc, and the fitted network.

    Examples:
        >>> import jax, ctbn_jax as ctbn
        >>> paths = ctbn.simulate(ctbn.load("drug"), jax.random.key(0), horizon=24.0, paths=2000)
        >>> learn(paths).parents["Pain"]
        ('Concentration', 'Barometer')
    """
    _check_settings(score, exhaustive, max_parents, prior_count)
    check_options(options, learn)
    meaning = Meaning(observed, exact_entry, weight, true_state, row_kind)
    columns = list(dict.fromkeys(as_list(covariates)))
    most = MAX_PARENTS if max_parents is None else min(max_parents, MAX_PARENTS)
    if model is not None:
        check_network(model)
        own = [] if meaning.complete else model.covariates
        data = as_table(data, model, [*own, *columns], meaning, options)
        options = {}
        if variables is not None and not meaning.complete:
            raise CTBNError("on a panel, `model` gives the variables, so leave out `variables`")
    if meaning.complete and not (columns or meaning.columns or exact_entry):
        complete = as_complete(data, variables, options)
        return _learn_tables(
            complete, score, exhaustive, most, required, forbidden, prior_count, progress
        )
    if exhaustive is not None or prior_count != 1:
        raise CTBNError(
            "`exhaustive` and `prior_count` are for complete paths with no covariate or weight"
        )
    if model is not None and isinstance(data, Table):
        table = data if variables is None else only(data, as_list(variables))
    else:
        table, _ = read_variables(data, variables, columns, meaning, options)
    names = names_of(table.variables)
    fixed, free = _constraints(names, required, forbidden, most)
    if model is None or meaning.complete:
        outline, _ = outline_of(table, meaning, columns)
    else:
        outline = without_arcs(model, table, columns)
    search = Search(score, fixed, free, most, progress or (lambda _: None))
    fitted, total, arcs = learn_ratios(outline, table, meaning, search)
    support = {(names[parent], names[child]): value for (parent, child), value in arcs.items()}
    return LearnedGraph(dict(fitted.network.parents), fitted.network, total, support, 0, fitted)


def _learn_tables(
    complete: Complete,
    score: str,
    exhaustive: int | None,
    most: int,
    required: Iterable[Arc],
    forbidden: Iterable[Arc],
    prior_count: float,
    progress: Callable[[int], object] | None,
) -> LearnedGraph:
    names, sizes = names_of(complete.variables), complete.gaps.sizes
    fixed, free = _constraints(names, required, forbidden, most)
    visits = Visits(complete.gaps)
    exhaustive = _exhaustive_limit(exhaustive, most, free, len(visits.time))
    graph, total, support, too_large = [], 0.0, {}, {}
    for child, name in enumerate(names):
        family = FamilyScore(visits, child, score, prior_count)

        def limited(parents: Parents, child: int = child, family: FamilyScore = family) -> float:
            rates = math.prod(sizes[parent] for parent in parents) * sizes[child] ** 2
            if parents and rates > MAX_FAMILY_RATES:
                too_large[names[child]] = True
                return -math.inf
            return family(parents)

        if limited(fixed[child]) == -math.inf:
            raise TooLargeError(
                f"with its required parents, {name} is over the limit of {MAX_FAMILY_RATES:,} rates"
            )
        parents = best_parents(limited, fixed[child], free[child], exhaustive, most)
        graph.append(parents)
        total += (best := family(parents))
        for parent in parents:
            support[names[parent], name] = best - family([p for p in parents if p != parent])
        if progress is not None:
            progress(1)
    if too_large:
        warn_caller(
            f"sets of parents with over {MAX_FAMILY_RATES:,} rates were not tried, for "
            f"{quoted(', '.join(too_large))}"
        )
    found = {name: tuple(names[p] for p in ps) for name, ps in zip(names, graph, strict=True)}
    return LearnedGraph(found, fitted_network(complete, graph), total, support, exhaustive)


def _check_settings(score: str, exhaustive: Any, max_parents: Any, prior_count: Any) -> None:
    index_of(score, SCORES, "a score")
    for value, what in ((exhaustive, "the exhaustive limit"), (max_parents, "the most parents")):
        if value is not None and not (isinstance(value, numbers.Integral) and int(value) >= 0):
            raise CTBNError(f"{what} must be a whole number, 0 or more, not {quoted(value)}")
    if not (isinstance(prior_count, numbers.Real) and 1e-6 <= float(prior_count) <= 1e6):
        raise CTBNError(f"the prior count must be from 1e-6 to 1e6, not {quoted(prior_count)}")


def _exhaustive_limit(asked: int | None, most: int, free: Sequence[Parents], visits: int) -> int:
    def sets(limit: int) -> int:
        return sum(count_sets(len(candidates), limit) for candidates in free)

    limit = min(_DEFAULT_EXHAUSTIVE if asked is None else asked, most)
    while asked is None and limit > 1 and sets(limit) * (visits + _OVERHEAD) > _DEFAULT_WORK:
        limit -= 1
    if sets(limit) > MAX_SETS:
        raise TooLargeError(
            f"an exhaustive search up to {limit} parents has {format_count(sets(limit))} sets, and "
            f"the limit is {MAX_SETS:,}; lower it, and the greedy search goes on from there"
        )
    return limit


def _constraints(
    names: Sequence[str], required: Iterable[Arc], forbidden: Iterable[Arc], most: int
) -> tuple[list[Parents], list[Parents]]:
    """Each variable's required parents, and those that are left to the search."""
    needed, barred = _arcs(required, names), _arcs(forbidden, names)
    for parent, child in sorted(needed & barred):
        raise CTBNError(f"the arc {names[parent]}->{names[child]} is both required and forbidden")
    everyone, decided = range(len(names)), needed | barred
    fixed = [tuple(p for p in everyone if (p, child) in needed) for child in everyone]
    for name, parents in zip(names, fixed, strict=True):
        if len(parents) > most:
            raise CTBNError(f"{name} has more required parents than the limit of {most}")
    free = [tuple(p for p in everyone if p != c and (p, c) not in decided) for c in everyone]
    return fixed, free


def _arcs(listed: Iterable[Arc], names: Sequence[str]) -> set[tuple[int, int]]:
    def meant(name: str) -> Sequence[int]:
        if name == "*" and name not in names:
            return range(len(names))
        return [index_of(name, names, "a variable of the data")]

    arcs = set()
    for arc in as_list(listed):
        parents, children = map(meant, _ends(arc, names))
        if isinstance(parents, list) and parents == children:
            raise CTBNError(f"{names[parents[0]]} cannot be its own parent")
        arcs |= {(parent, child) for parent in parents for child in children if parent != child}
    return arcs


def _ends(arc: Any, names: Sequence[str]) -> tuple[str, str]:
    if isinstance(arc, tuple | list) and len(arc) == 2:
        return arc[0], arc[1]
    pieces = arc.split("->") if isinstance(arc, str) else []
    splits = [
        ("->".join(pieces[:at]).strip(), "->".join(pieces[at:]).strip())
        for at in range(1, len(pieces))
    ]
    if not splits:
        raise CTBNError(f"{quoted(arc)} is not an arc; write 'Parent->Child', with the quotes")
    # A name may have an arrow of its own in it.
    return max(splits, key=lambda ends: sum(find(end, names) is not None for end in ends))
