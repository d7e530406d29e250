"""The clique tree as a method of `infer`."""

import math
import numbers
from collections.abc import Iterable
from typing import Any, final

import equinox as eqx
from jaxtyping import ArrayLike, PRNGKeyArray

from ..._data.evidence import AnyEvidence, bind_with_labels
from ..._errors import CTBNError, quoted
from ..._jax.arrays import is_traced
from ..._model.condition import Condition
from ..._model.marginalize import Marginalization, check_marginalization
from ..._model.network import Network
from ..._model.phase_type import PhaseType
from ..._model.schedule import Schedule, as_schedule
from ..._model.variable import as_name_lists, names_of
from ..answer import Answer
from ..asking import prepare_query
from ..exact.filtered_start import start_time
from ..method import AbstractMethod
from ..query import Query, observed_derived, with_tables
from .belief import TreeBelief
from .check import check
from .passage import wait_in_clique
from .run import model_for, plan_for, run


@final
class CliqueTree(AbstractMethod):
    """Approximate inference whose cost follows the cliques of the graph.

    Each clique runs a Markov process, made of its own CIMs and of messages in which its neighbours
    have eliminated their other variables (Nodelman, Shelton and Koller 2002, §5). The messages are
    recalculated at each observation and change of rates, and at the multiples of `every`. The
    answer has no error bound. With one clique, it is exact.

    Args:
        marginalize: How a message eliminates variables: `"occupancy"`, `"linear"` or `"subsystem"`.
            The function `marginalize` describes each.
        every: The time between recalculations of the messages. By default there are only those at
            observations and changes of rates.
        t_star: For `"subsystem"`, how far into each segment the entrance distribution is taken. The
            default is 0.
        horizon: The end of the last segment: by default, the latest query or observation. Where
            those times are traced and no horizon is given, there is capacity for at least 200
            multiples of `every`, and needing more is a failure.
        together: Lists of variables' names. Each list is kept in one clique.
        max_states: Each clique takes in variables of its neighbours, up to this many joint states.
            Larger cliques cost more and approximate less. By default none grows.
        check: Whether to put the query to a tree of larger cliques too, and give a `CTBNWarning` if
            the two disagree. Under `jit`, `vmap` or `grad` there is no check.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> answer = ctbn.infer(ctbn.load("drug"), 2.0, method=CliqueTree(every=0.1))
        >>> round(float(answer.prob(Pain="yes")), 2), answer.approximate
        (0.52, True)
    """

    # Equinox prints only the fields that differ from these defaults.
    marginalize: Marginalization = eqx.field(static=True, default="occupancy")
    """How a message eliminates variables."""
    every: float | None = eqx.field(static=True, default=None)
    """The time between recalculations of the messages."""
    t_star: float | None = eqx.field(static=True, default=None)
    """When in each segment the subsystem method takes its entrance distribution. None is 0."""
    horizon: float | None = eqx.field(static=True, default=None)
    """The end of the last segment."""
    together: tuple[tuple[str, ...], ...] = eqx.field(static=True, default=())
    """The sets of variables that are each kept in one clique."""
    max_states: int | None = eqx.field(static=True, default=None)
    """The number of joint states that cliques may grow to."""
    check: bool = eqx.field(static=True, default=True)
    """Whether each answer is compared with that of larger cliques."""

    def __init__(
        self,
        marginalize: Marginalization = "occupancy",
        *,
        every: float | None = None,
        t_star: float | None = None,
        horizon: float | None = None,
        together: Iterable[Iterable[str]] = (),
        max_states: int | None = None,
        check: bool = True,
    ) -> None:
        check_marginalization(marginalize, t_star)
        self.marginalize = marginalize
        self.every, self.horizon = _time(every, "every"), _time(horizon, "the horizon")
        self.t_star = _time(t_star, "t_star") or None
        if self.every == 0:
            raise CTBNError("every must be more than 0")
        self.together = as_name_lists(together, "together")
        if max_states is not None and (
            not isinstance(max_states, numbers.Integral) or max_states < 2
        ):
            raise CTBNError(f"max_states must be a whole number from 2, not {quoted(max_states)}")
        if check not in (True, False):
            raise CTBNError(f"check must be True or False, not {quoted(check)}")
        self.max_states, self.check = max_states and int(max_states), bool(check)

    def cliques(
        self, net: Network | Schedule, variables: str | Iterable[str] | None = None
    ) -> list[tuple[str, ...]]:
        """The cliques that a query would use.

        Args:
            net: The network, or a schedule of networks.
            variables: The names of the variables that are asked about or observed. The default is
                all.

        Returns:
            The names of each clique's variables. A clique comes after its parent in the tree.

        Examples:
            >>> import ctbn_jax as ctbn
            >>> CliqueTree().cliques(ctbn.load("drug"), "Concentration")
            [('Eating', 'Stomach', 'Hungry'), ('Stomach', 'Uptake', 'Concentration')]
        """
        query, _ = prepare_query(net, 0.0, None, variables, False)
        tree, _ = plan_for(_for_tree(query), self.together, self.max_states)
        return [tuple(tree.structure.names[v] for v in clique) for clique in tree.cliques]

    def answer(self, query: Query, key: PRNGKeyArray | None) -> Answer:
        """Answer a query. This is what `infer` calls.

        Args:
            query: The model, the times, the evidence and the variables asked about.
            key: Not used.

        Returns:
            The approximate distributions and log-evidence.
        """
        query = _for_tree(query)
        tree, layout = plan_for(query, self.together, self.max_states)
        model = model_for(query, layout, self.marginalize, self.t_star)
        solution = run(query, model, self.every, self.horizon)
        if self.check:
            check(query, tree, solution, self.every)
        return Answer(
            query,
            TreeBelief(tree, layout.cliques, solution.marginals),
            solution.log_evidence,
            status=solution.status,
            culprit=solution.culprit,
        )

    def passage(
        self,
        net: Network | Schedule,
        target: Condition,
        evidence: AnyEvidence,
        after: ArrayLike | None,
    ) -> PhaseType:
        """The wait in the process of a clique that holds the target. This is what `passage` calls.

        The clique's rates are calculated where the wait starts, and then kept. The occupancy method
        averages them from there to the `horizon`.

        Args:
            net: The network, or a schedule of networks.
            target: The condition that ends the wait.
            evidence: What was observed before the wait.
            after: When the wait starts, or None for the time of the last observation.

        Returns:
            The distribution of the wait.
        """
        names = names_of(target.variables)
        bound, _ = bind_with_labels(evidence, as_schedule(net).networks[0])
        query, _ = prepare_query(net, start_time(bound, after), evidence, names, True)
        query = _for_tree(query)
        tree, layout = plan_for(query, (*self.together, names), self.max_states)
        model = model_for(query, layout, self.marginalize, self.t_star)
        return wait_in_clique(query, target, tree, model, self.every, self.horizon, self.check)


def _for_tree(query: Query) -> Query:
    for place in observed_derived(query):
        raise CTBNError(
            f"the clique tree cannot observe {query.evidence.observed[place].name}, which is "
            "derived; use `Exact()`, `Importance()` or `Gibbs()`"
        )
    return with_tables(query)


def _time(value: Any, what: str) -> float | None:
    if value is None:
        return None
    number = value.item() if getattr(value, "shape", None) == () and not is_traced(value) else value
    if not isinstance(number, numbers.Real) or not 0 <= float(number) < math.inf:
        raise CTBNError(
            f"{what} must be a plain number, finite and not negative, not {quoted(value)}"
        )
    return float(number)
