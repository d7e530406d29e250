"""The network (paper §3.2)."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._display import Printable, Summary
from .._errors import CTBNError, quoted, warn_caller
from .._jax.arrays import (
    as_numbers,
    concrete,
    from_host,
    matmul,
    namespace,
    to_device,
    to_host,
)
from .._jax.backend import placed_like
from .._jax.undefined import scaled
from .cim import CIM, ArrayOrList, check_intensities, check_shape, off_diagonal, unchecked
from .condition import Evaluator
from .condition_reader import AnyCondition, condition_writer, read_condition
from .covariates import describe_values, design_row, effect_cells, growth_step, with_growing
from .initial import Initial, check_probabilities
from .network_summary import summarise
from .rate_sets import carry_over
from .rule_edits import Edit, with_slots
from .rules import Binder, Rules, as_parameter, parents_of, written
from .stacked import Stacks, View, flatten
from .structure import Structure
from .terms import Terms, as_tables, family_terms, require_tables
from .variable import Variable, as_list, as_mapping, names_of, require_distinct, sizes_of

_INITIAL = "variables to states, probabilities or an Initial, as in {'X': answer.marginal('X')}"
_MATRICES = "variables to matrices"


@final
class Network(Printable, eqx.Module):
    """A continuous time Bayesian network: a CIM for each variable, and an initial distribution.

    Names and graphs are static, and rates and probabilities are arrays, so `jax.jit`, `jax.vmap`
    and `jax.grad` take a network as it is.

    A fitted network may also hold the effects of covariates. Its rates are then those where each
    covariate is at its reference, and `with_covariates` gives the network at other values.

    Args:
        cims: A `CIM`, or `Rules` in its place, for each variable. Their order is the network's.
        initial: For each variable's name, a state, probabilities or an `Initial`. A variable that
            is left out starts uniform.
        misclassification: For some variables' names, a matrix `[true state, recorded state]`.
        name: A label for the model.
        time_unit: The unit that the rates are per, such as `"day"`.
        parameters: The numbers that rules share, by name.
        derived: Conditions on the variables, by name. Each can be observed and asked about, as a
            variable with the states `no` and `yes`.
        terminal: A condition. While it holds, no variable jumps.

    Raises:
        CTBNError: If a name is unknown or repeated, two parts disagree about a variable's states,
            or the initial distribution has a cycle.

    Examples:
        >>> w, z = Variable("W", ["w1", "w2"]), Variable("Z", ["z1", "z2"])
        >>> cims = [CIM(w, [[0, 1], [2, 0]]), CIM(z, [[[0, 5], [6, 0]], [[0, 7], [8, 0]]], [w])]
        >>> Network(cims, initial={"W": "w1"})
        Network of 2 variables
        variable  states  parents  rates   initial
        W         w1, w2           1 to 2  w1
        Z         z1, z2  W        5 to 8  z1: 0.5, z2: 0.5
    """

    structure: Structure = eqx.field(static=True)
    rate_stacks: Stacks
    initial_stacks: Stacks
    misclassification_stacks: Stacks
    log_hazard_ratios: Float[Array, " effect"] | None
    """One for each effect of a covariate; None if there are none."""
    parameter_values: Float[Array, " parameter"] | None
    """The values of `parameters`, in their order; None if the network has no rules."""
    rule_signs: Float[Array, " rule"] | None
    """Negative where a hold has turned a rule off. In a gradient they are zero."""
    outcome_values: Float[Array, " number"] | None
    """The parameters of the distributions of measured outcomes; None if there are none."""
    _initial_residual: Float[Array, " joint"] | None
    """Zeros, whose derivative the initial tables cannot hold: see `restart.py`."""

    def __init__(
        self,
        cims: Iterable[CIM | Rules] | Mapping[str, CIM | Rules],
        initial: Mapping[str, str | ArrayOrList | Initial] | None = None,
        *,
        misclassification: Mapping[str, ArrayOrList] | None = None,
        name: str | None = None,
        time_unit: str | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
        derived: Mapping[str, AnyCondition] | None = None,
        terminal: AnyCondition | None = None,
    ) -> None:
        initial = as_mapping(initial, "`initial`", _INITIAL)
        misclassification = as_mapping(misclassification, "`misclassification`", _MATRICES)
        parts = as_list(cims.values() if isinstance(cims, Mapping) else cims)
        rules = {index: part for index, part in enumerate(parts) if isinstance(part, Rules)}
        tables = [_blank_cim(part.variable) if isinstance(part, Rules) else part for part in parts]
        if not tables or not all(isinstance(c, CIM) and len(c.variables) == 1 for c in tables):
            raise CTBNError("a network needs one CIM for each of its variables, or its Rules")
        variables = tuple(cim.variables[0] for cim in tables)
        require_distinct(names_of(variables), "the variables")
        binder = Binder(variables, parameters, derived)
        book = binder.book(rules, terminal)
        count = len(variables)
        blank = Structure(variables, (), (), (), (), (), None, None)
        given = {blank.index(key): value for key, value in initial.items()}
        starts = [_as_initial(blank, index, given.get(index)) for index in range(count)]
        errors = {blank.index(key): value for key, value in misclassification.items()}
        errors = {index: _as_errors(variables[index], errors[index]) for index in sorted(errors)}
        self.structure = Structure(
            variables,
            tuple(
                parents_of(book, index) if book and index in rules else _locate(blank, cim.parents)
                for index, cim in enumerate(tables)
            ),
            tuple(cim.cases for cim in tables),
            tuple(_locate(blank, start.parents) for start in starts),
            tuple(start.cases for start in starts),
            tuple(errors),
            name,
            time_unit,
            rules=book,
            derived=binder.derived,
            unstated=tuple(index for index in range(count) if given.get(index) is None),
        )
        self.rate_stacks = self.structure.rate_layout.stack([cim.rates for cim in tables])
        self.initial_stacks = self.structure.initial_layout.stack([s.probabilities for s in starts])
        self.misclassification_stacks = self.structure.misclassification_layout.stack(errors)
        self.log_hazard_ratios = self.outcome_values = self._initial_residual = None
        self.parameter_values = book and to_device(binder.values, "the parameters")
        self.rule_signs = book and to_device(np.ones(len(book.rules)), "the rules")

    def _summary(self) -> Summary:
        return summarise(self)

    @property
    def name(self) -> str | None:
        """The model's label, if it has one."""
        return self.structure.name

    @property
    def time_unit(self) -> str | None:
        """The unit that the rates are per, if it is stated."""
        return self.structure.time_unit

    @property
    def variables(self) -> Mapping[str, Variable]:
        """The variables by name, in the network's order."""
        return View(self.structure.positions, self.structure.variables.__getitem__, "a variable")

    @property
    def cims(self) -> Mapping[str, CIM]:
        """Each variable's CIM, by name.

        Rules and a terminal condition are written out, unless the table would be too large.
        """
        structure = self.structure

        def cim(index: int) -> CIM:
            book = structure.rules
            if not book or not (book.terminal or index in book.by_variable):
                return stored_cim(self, index)
            if (signs := concrete(self.rule_signs)) is not None and not signs.all():
                raise CTBNError(
                    "the gradient of a network with rules is in its `parameters`; for one in "
                    "each rate, differentiate in net.as_tables()"
                )
            parents = structure.all_parents(index)
            require_tables(structure, {index: parents})
            shape = sizes_of(structure.select((*parents, index, index)))
            rates = rates_from(
                self, family_terms(structure, index, parents, True), math.prod(shape)
            )
            return unchecked(
                CIM,
                variables=structure.select([index]),
                rates=from_host(rates.reshape((*rates.shape[:-1], *shape))),
                parents=structure.select(parents),
                cases=None,
            )

        return View(structure.positions, cim, "a variable")

    @property
    def parents(self) -> Mapping[str, tuple[str, ...]]:
        """The names of each variable's parents, without any that the terminal condition adds."""
        structure = self.structure
        return View(
            structure.positions,
            lambda i: names_of(structure.select(structure.parents[i])),
            "a variable",
        )

    @property
    def parameters(self) -> Mapping[str, Float[Array, ""]]:
        """The named parameters, and then each number written in a rule, as `X: a->b if Y=on`."""
        values = to_host(self.parameter_values)
        return View(self.structure.parameters, lambda i: from_host(values[..., i]), "a parameter")

    @property
    def rules(self) -> Mapping[str, Rules]:
        """The rules of each variable that has them in place of a table."""
        structure, book = self.structure, self.structure.rules
        values, signs = to_host(self.parameter_values), concrete(self.rule_signs)

        def rules(index: int) -> Rules:
            if book is None or signs is None:
                raise CTBNError("under jit or vmap, the rules of a network cannot be read back")
            own, numbers = structure.variables[index], book.by_variable[index]
            write = condition_writer(structure)
            return Rules(own, [written(book, n, own, values, signs[n] > 0, write) for n in numbers])

        ruled = {structure.names[index]: index for index in (book.ruled if book else ())}
        return View(ruled, rules, "a variable with rules")

    @property
    def derived(self) -> dict[str, str]:
        """The condition of each derived variable."""
        return {v.name: condition_writer(self.structure)(own) for v, own in self.structure.derived}

    @property
    def terminal(self) -> str | None:
        """The condition under which no variable jumps, if there is one."""
        return self.structure.terminal and condition_writer(self.structure)(self.structure.terminal)

    def holds(
        self, condition: AnyCondition, states: Int[ArrayLike, "*batch variable"]
    ) -> Bool[Array, "*batch"]:
        """Test a condition in some joint states.

        Args:
            condition: Text; a mapping, all of which must hold; or a list, of which one must.
            states: The position of every variable's state, as from `Paths.at`.

        Returns:
            Whether it holds in each joint state.
        """
        joint, event = to_host(states), read_condition(self.structure, condition)
        check_shape(joint, (*joint.shape[:-1], len(self.variables)), "the states")
        return from_host(Evaluator(lambda index: joint[..., index]).holds(event))

    def as_tables(self) -> "Network":
        """The same process with a table for each variable, and no rules, parameters or terminal."""
        return tabled(self, stops=True)

    @property
    def initial(self) -> Mapping[str, Initial]:
        """Each variable's initial distribution, by name."""
        structure = self.structure

        def initial(index: int) -> Initial:
            return unchecked(
                Initial,
                variable=structure.variables[index],
                probabilities=structure.initial_layout.take(self.initial_stacks, index),
                parents=structure.select(structure.initial_parents[index]),
                cases=structure.initial_cases[index],
            )

        return View(structure.positions, initial, "a variable")

    @property
    def misclassification(self) -> Mapping[str, Float[Array, "true recorded"]]:
        """The matrix `[true state, recorded state]` of each variable that can be misrecorded."""
        structure = self.structure
        return View(
            {structure.names[index]: index for index in structure.misclassified},
            lambda i: structure.misclassification_layout.take(self.misclassification_stacks, i),
            "a variable with misclassification",
        )

    @property
    def covariates(self) -> dict[str, tuple[str, ...]]:
        """The levels of each covariate; a numeric one has none."""
        return {own.name: own.levels for own in self.structure.covariates}

    @property
    def references(self) -> dict[str, float | str]:
        """The value of each covariate that the rates refer to: a first level, or by default 0."""
        listed = self.structure.covariates
        return {own.name: own.levels[0] if own.levels else own.reference for own in listed}

    @property
    def change_at(self) -> tuple[float, ...]:
        """The times at which the covariate `period` takes its next level, if it goes by time."""
        return self.structure.changes

    @property
    def growing(self) -> dict[str, float]:
        """The covariates that grow with time, and the longest step for which each is held still."""
        structure = self.structure
        return {name: growth_step(structure, self.log_hazard_ratios) for name in structure.growing}

    def with_growth(
        self, grows: str | Iterable[str] = (), growth_step: float | None = None
    ) -> "Network":
        """The network in which these covariates, such as age, rise by 1 in each unit of time.

        Args:
            grows: The names of numeric covariates.
            growth_step: The longest step for which each is held at its midpoint. By default, no
                rate changes by more than about 2.5% in a step.

        Returns:
            A new network, in which those that already grew still do.
        """
        listed = with_growing(self.structure, grows, growth_step)
        return with_fields(self, structure=dataclasses.replace(self.structure, covariates=listed))

    def with_covariates(
        self, values: Mapping[str, ArrayLike | str] | None = None, /, **named: ArrayLike | str
    ) -> "Network":
        """The plain network of a subject with these values: each rate times exp(β · x).

        Every covariate needs a value: a number, which may be traced, or the name of a level. All
        are held still; `over_time` lets them move.

        Args:
            values: The value of each covariate, by name.
            **named: More values, as keywords.

        Returns:
            A network with no covariates.

        Raises:
            CTBNError: If a covariate has no value, or a rate overflows.
        """
        values = as_mapping(values, "the argument of with_covariates", "covariates to values")
        plain = at_covariates(self, {**values, **named})
        for name in self.structure.growing:
            warn_caller(f"{quoted(name)} grows with time, but is held still here; see `over_time`")
        return plain

    def replace(
        self,
        *cims: CIM | Rules,
        initial: Mapping[str, str | ArrayOrList | Initial] | None = None,
        misclassification: Mapping[str, ArrayOrList] | None = None,
    ) -> "Network":
        """A network with these parts in place of those of the same variables.

        Args:
            *cims: New CIMs or rules.
            initial: New initial distributions, as for `Network`.
            misclassification: New matrices `[true state, recorded state]`.

        Returns:
            A new network. This one is unchanged.
        """
        for stray in (cim for cim in cims if not isinstance(cim, CIM | Rules)):
            raise CTBNError(f"replace takes CIMs, one by one, not {quoted(stray)}")
        initial = as_mapping(initial, "`initial`", _INITIAL)
        misclassification = as_mapping(misclassification, "`misclassification`", _MATRICES)
        if self._initial_residual is not None and 0 < len(initial) < len(self.variables):
            raise CTBNError(
                "a restarted network has one joint start, so `initial` must name every variable; "
                "to put only some in a state, use `what_if` with `hold`"
            )
        own, book = on_host(self), self.structure.rules
        parts = {name: stored_cim(own, index) for name, index in self.structure.positions.items()}
        new = {(c.variable if isinstance(c, Rules) else c.variables[0]).name: c for c in cims}
        values: Any = own.parameter_values
        net = Network(
            {**parts, **own.rules, **new},
            {**own.initial, **initial},
            misclassification={**own.misclassification, **misclassification},
            name=self.name,
            time_unit=self.time_unit,
            parameters=book and {name: values[i] for i, name in enumerate(book.declared)},
            derived=self.derived,
            terminal=self.terminal,
        )
        unstated = {*self.structure.unstated} - {*self.structure.indices(initial)}
        parts = carry_over(self.structure, net.structure)
        unstated = tuple(sorted(unstated.union(net.structure.unstated)))
        outcomes, old = self.structure.outcomes, self.structure.variables
        for lost in (
            own for own in outcomes if net.structure.variables[own.variable] != old[own.variable]
        ):
            raise CTBNError(
                f"the outcome {quoted(lost.column)} needs its variable's states to stay"
            )
        net = with_fields(net, outcome_values=self.outcome_values)
        if not initial and net.structure.variables == old:
            net = with_fields(net, _initial_residual=self._initial_residual)
        return annotated(net, self.log_hazard_ratios, unstated=unstated, outcomes=outcomes, **parts)


def at_covariates(net: Network, values: Mapping[str, Any]) -> Network:
    structure, edits = net.structure, []
    row, plain = design_row(structure, values), annotated(net, None, covariates=(), effects=())
    plain = with_fields(plain, rate_stacks=structure.rate_layout.unflatten(rates_at(net, row)))
    for number, (name, level, acted_on, _) in enumerate(structure.effects):
        if ruled := [own for own in acted_on if not structure.has_table(own.variable)]:
            log = row[structure.terms.index((name, level))] * net.log_hazard_ratios[number]  # pyright: ignore[reportOptionalSubscript]
            edits.append(Edit(ruled, jnp.exp(log), True))
    _, changed = with_slots(plain.structure, net.parameter_values, net.rule_signs, edits)
    plain = with_fields(plain, **changed)
    if (known := concrete(rate_numbers(plain))) is not None and not np.isfinite(known).all():
        raise CTBNError("a rate overflows at these values of the covariates")
    return plain


def stored_cim(net: Network, index: int) -> CIM:
    """A variable's table as it was given."""
    structure = net.structure
    return unchecked(
        CIM,
        variables=structure.select([index]),
        rates=structure.rate_layout.take(net.rate_stacks, index),
        parents=structure.select(structure.table_parents[index]),
        cases=structure.cases[index],
    )


def _blank_cim(variable: Variable) -> CIM:
    rates = np.zeros((variable.size, variable.size))
    return unchecked(CIM, variables=(variable,), rates=rates, parents=(), cases=None)


def rate_leaves(net: Network) -> tuple[Any, ...]:
    """All that a schedule may change."""
    return net.rate_stacks, net.parameter_values, net.rule_signs


def with_rate_leaves(net: Network, leaves: tuple[Any, ...]) -> Network:
    return with_fields(net, rate_stacks=leaves[0], parameter_values=leaves[1], rule_signs=leaves[2])


def rate_numbers(net: Network) -> Float[Array, "*batch number"]:
    """The stored tables end to end, and then the parameters. NumPy's, unless they are traced."""
    stacks, values, _ = to_host(rate_leaves(net))
    batch = stacks[0].shape[: -1 - len(net.structure.rate_layout.shapes[0])]
    parts = [off_diagonal(stack).reshape(*batch, -1) for stack in stacks]
    return namespace(stacks, values).concatenate(parts + [values] * (values is not None), -1)


def with_rate_numbers(net: Network, numbers: Float[Any, "*batch number"]) -> Network:
    layout, signs = net.structure.rate_layout, to_host(net.rule_signs)
    stacks, values = layout.unflatten(numbers), numbers[..., layout.size :]
    if signs is None:
        return with_fields(net, rate_stacks=stacks)
    signs = namespace(signs).broadcast_to(signs, (*numbers.shape[:-1], signs.shape[-1]))
    return with_rate_leaves(net, (stacks, values, signs))


def rates_from(net: Network, terms: Terms, count: int) -> Float[Any, "*batch entry"]:
    """Some terms, added up at this network's numbers."""
    return terms.added_up(rate_numbers(net), to_host(net.rule_signs), count)


def tabled(net: Network, *, stops: bool = True) -> Network:
    """With a table for every variable. Unless it `stops` by itself, the terminal stays apart."""
    if net.structure.rules is None:
        return net
    structure, terms = as_tables(net.structure, stops)
    stacks = structure.rate_layout.unflatten(rates_from(net, terms, structure.rate_layout.size))
    stacks = tuple(placed_like(from_host(stack), net) for stack in stacks)
    nothing = structure.rules and to_device([], "no parameters")
    return with_rate_leaves(with_fields(net, structure=structure), (stacks, nothing, nothing))


def with_fields(net: Network, **fields: Any) -> Network:
    own = {field.name: getattr(net, field.name) for field in dataclasses.fields(net)}
    if "initial_stacks" in fields and (stale := net._initial_residual) is not None:
        own["_initial_residual"] = from_host(np.zeros(stale.shape, stale.dtype))
    return unchecked(Network, **own | fields)


def annotated(net: Network, log_hazard_ratios: Any, **parts: Any) -> Network:
    """The network with other `fixed`, `tied`, `covariates` or `effects` in its structure."""
    structure = dataclasses.replace(net.structure, **parts)
    values = to_device(log_hazard_ratios, "the log hazard ratios") if structure.effects else None
    return with_fields(net, structure=structure, log_hazard_ratios=values)


def on_host(net: Network) -> Network:
    """The network with NumPy arrays where they are not traced. Its views then compile nothing."""
    return to_host(net)


def warn_if_unset(*networks: Network) -> None:
    """For whatever reads the rates as they stand, with no table to give the covariates' values."""
    if assumed := {name: value for net in networks for name, value in net.references.items()}:
        advice = "; set each covariate with net.with_covariates(NAME=VALUE)"
        if any(net.structure.growing or net.change_at for net in networks):
            advice = " at all times; `over_time` sets the covariates, and lets them move"
        warn_caller(f"assuming {describe_values(assumed)}{advice}")


def rates_at(net: Network, design: Float[Array, "*row term"]) -> Float[Array, "*row cell"]:
    """Every rate, at each row of covariate values."""
    rates = jnp.asarray(flatten(net.rate_stacks))
    if net.log_hazard_ratios is None:
        return jnp.broadcast_to(rates, (*design.shape[:-1], len(rates)))
    effects, terms, cells = effect_cells(net.structure)
    gradient = jnp.zeros((design.shape[-1], net.structure.rate_layout.size))
    gradient = gradient.at[terms, cells].add(jnp.asarray(net.log_hazard_ratios)[effects])
    return scaled(rates, jnp.exp(matmul(design, gradient)))


def batch_size(net: Network) -> int | None:
    """How many networks this is, if it is a batch."""
    stack = net.rate_stacks[0]
    return len(stack) if stack.ndim > len(net.structure.rate_layout.shapes[0]) + 1 else None


def is_valid(net: Network) -> Bool[Array, ""]:
    """Are the numbers usable? A gradient step or `tree.map` may have spoiled them."""
    xp, net = namespace(net), on_host(net)
    rows = (*net.initial_stacks, *net.misclassification_stacks)
    tables = [*map(off_diagonal, net.rate_stacks), *rows]
    tables += [] if net.parameter_values is None else [net.parameter_values]
    checks = [xp.all((table >= 0) & xp.isfinite(table)) for table in tables]
    return xp.all(xp.stack(checks + [xp.all(row.sum(-1) > 0) for row in rows]))


def check_network(net: Network) -> None:
    """For the boundary: raise on a batch, or on a bad rate whose value is known, and name it."""
    if not isinstance(net, Network):
        raise CTBNError(f"expected a Network, not {quoted(net)}; `load` reads one from a file")
    structure = net.structure
    layout = structure.rate_layout
    for stack, shape, members in zip(net.rate_stacks, layout.shapes, layout.members, strict=True):
        if stack.ndim != len(shape) + 1:
            raise CTBNError("this is a batch of networks; map over it with jax.vmap")
        if (known := concrete(stack)) is None:
            continue
        known = np.where(np.eye(shape[-1], dtype=bool), 0, known)
        for row, *_ in np.argwhere(~(np.isfinite(known) & (known >= 0))):
            index = members[row]
            variables = structure.select([index])
            parents = structure.select(structure.table_parents[index])
            check_intensities(known[row], variables, parents, f"{structure.names[index]}: ")
    if (values := concrete(net.parameter_values)) is not None:
        for bad in np.flatnonzero(~(np.isfinite(values) & (values >= 0))):
            as_parameter(values[bad], f"the parameter {quoted(list(structure.parameters)[bad])}")


def _locate(structure: Structure, variables: Iterable[Variable]) -> tuple[int, ...]:
    positions = []
    for variable in variables:
        positions.append(structure.index(variable.name))
        own = structure.variables[positions[-1]]
        if own != variable:
            raise CTBNError(f"{own.name} has the states {own.states} and also {variable.states}")
    return tuple(positions)


def _as_initial(structure: Structure, index: int, value: Any) -> Initial:
    variable = structure.variables[index]
    if not isinstance(value, Initial):
        return Initial(
            variable, np.full(variable.size, 1 / variable.size) if value is None else value
        )
    if value.variable != variable:
        raise CTBNError(f"the initial distribution given for {variable.name} is another variable's")
    # A file does not list initial parents, so they are kept in the one order that it can imply.
    order = [int(axis) for axis in np.argsort(_locate(structure, value.parents))]
    if order == sorted(order):
        return value
    return Initial(
        variable,
        value.probabilities.transpose(*order, len(order)),
        [value.parents[axis] for axis in order],
        cases=value.cases and [tuple(case[axis] for axis in order) for case in value.cases],
    )


def _as_errors(variable: Variable, matrix: Any) -> Float[Array, "true recorded"]:
    what = f"the misclassification probabilities of {variable.name}"
    matrix = as_numbers(matrix, what)
    check_shape(matrix, (variable.size, variable.size), what)
    if (known := concrete(matrix)) is not None:
        check_probabilities(known, what, [variable])
    return matrix
