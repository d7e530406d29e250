"""The network (paper §3.2)."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._errors import CTBNError, quoted, warn_caller
from .._jax.arrays import as_numbers, concrete, matmul, namespace, to_device, to_host
from .._jax.undefined import scaled
from .cim import CIM, check_intensities, check_shape, off_diagonal, unchecked
from .covariates import design_row, effect_cells
from .initial import Initial, check_probabilities
from .rate_sets import carry_over
from .stacked import Stacks, View, flatten
from .structure import Structure
from .variable import Variable, as_list, as_mapping, names_of, require_distinct

_INITIAL = "variables to states, probabilities or an Initial, as in {'X': answer.marginal('X')}"
_MATRICES = "variables to matrices"


@final
class Network(eqx.Module):
    """A continuous time Bayesian network: a CIM for each variable, and an initial distribution.

    Names and graphs are static, and rates and probabilities are arrays, so `jax.jit`, `jax.vmap`
    and `jax.grad` take a network as it is. `initial` maps a variable's name to a state, to
    probabilities or to an `Initial`; a variable left out starts uniform. `misclassification` maps
    a name to a matrix [true state, recorded state].

    A fitted network may also hold the effects of covariates. Its rates are then those where each
    covariate is 0 or at its first level, and `with_covariates` gives the network at other values.

    >>> w, z = Variable("W", ["w1", "w2"]), Variable("Z", ["z1", "z2"])
    >>> net = Network(
    ...     [CIM(w, [[0, 1], [2, 0]]), CIM(z, [[[0, 5], [6, 0]], [[0, 7], [8, 0]]], parents=[w])],
    ...     initial={"W": "w1"},
    ... )
    >>> net.cims["Z"].rates.shape
    (2, 2, 2)
    """

    structure: Structure = eqx.field(static=True)
    rate_stacks: Stacks
    initial_stacks: Stacks
    misclassification_stacks: Stacks
    log_hazard_ratios: Float[Array, " effect"] | None

    def __init__(
        self,
        cims: Iterable[CIM] | Mapping[str, CIM],
        initial: Mapping[str, Any] | None = None,
        *,
        misclassification: Mapping[str, Any] | None = None,
        name: str | None = None,
        time_unit: str | None = None,
    ) -> None:
        initial = as_mapping(initial, "`initial`", _INITIAL)
        misclassification = as_mapping(misclassification, "`misclassification`", _MATRICES)
        cims = as_list(cims.values() if isinstance(cims, Mapping) else cims)  # pyright: ignore[reportAssignmentType]
        if not cims or not all(isinstance(c, CIM) and len(c.variables) == 1 for c in cims):
            raise CTBNError("a network needs one CIM for each of its variables")
        variables = tuple(cim.variables[0] for cim in cims)
        require_distinct(names_of(variables), "the variables")
        count = len(variables)
        blank = Structure(variables, (), (), (), (), (), None, None)
        given = {blank.index(key): value for key, value in initial.items()}
        starts = [_as_initial(blank, index, given.get(index)) for index in range(count)]
        errors = {blank.index(key): value for key, value in misclassification.items()}
        errors = {index: _as_errors(variables[index], errors[index]) for index in sorted(errors)}
        self.structure = Structure(
            variables,
            tuple(_locate(blank, cim.parents) for cim in cims),
            tuple(cim.cases for cim in cims),
            tuple(_locate(blank, start.parents) for start in starts),
            tuple(start.cases for start in starts),
            tuple(errors),
            name,
            time_unit,
            unstated=tuple(index for index in range(count) if given.get(index) is None),
        )
        self.rate_stacks = self.structure.rate_layout.stack([cim.rates for cim in cims])
        self.initial_stacks = self.structure.initial_layout.stack([s.probabilities for s in starts])
        self.misclassification_stacks = self.structure.misclassification_layout.stack(errors)
        self.log_hazard_ratios = None

    @property
    def name(self) -> str | None:
        return self.structure.name

    @property
    def time_unit(self) -> str | None:
        return self.structure.time_unit

    @property
    def variables(self) -> Mapping[str, Variable]:
        return View(self.structure.positions, self.structure.variables.__getitem__, "a variable")

    @property
    def cims(self) -> Mapping[str, CIM]:
        structure = self.structure

        def cim(index: int) -> CIM:
            return unchecked(
                CIM,
                variables=structure.select([index]),
                rates=structure.rate_layout.take(self.rate_stacks, index),
                parents=structure.select(structure.parents[index]),
                cases=structure.cases[index],
            )

        return View(structure.positions, cim, "a variable")

    @property
    def initial(self) -> Mapping[str, Initial]:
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
        structure = self.structure
        return View(
            {structure.names[index]: index for index in structure.misclassified},
            lambda i: structure.misclassification_layout.take(self.misclassification_stacks, i),
            "a variable with misclassification",
        )

    @property
    def covariates(self) -> dict[str, tuple[str, ...]]:
        """The levels of each covariate; a numeric one has none."""
        return dict(self.structure.covariates)

    def with_covariates(
        self, values: Mapping[str, Any] | None = None, /, **named: Any
    ) -> "Network":
        """The plain network of a subject with these values: each rate times exp(β · x).

        Every covariate needs a value: a number, which may be traced, or the name of a level.
        """
        values = as_mapping(values, "the argument of with_covariates", "covariates to values")
        row = design_row(self.structure, {**values, **named})
        rates = rates_at(self, row)
        if (known := concrete(rates)) is not None and not np.isfinite(known).all():
            raise CTBNError("a rate overflows at these values of the covariates")
        plain = annotated(self, None, covariates=(), effects=())
        return with_fields(plain, rate_stacks=self.structure.rate_layout.unflatten(rates))

    def replace(
        self,
        *cims: CIM,
        initial: Mapping[str, Any] | None = None,
        misclassification: Mapping[str, Any] | None = None,
    ) -> "Network":
        """A network with these parts in place of those of the same variables."""
        for stray in (cim for cim in cims if not isinstance(cim, CIM)):
            raise CTBNError(f"replace takes CIMs, one by one, not {quoted(stray)}")
        initial = as_mapping(initial, "`initial`", _INITIAL)
        misclassification = as_mapping(misclassification, "`misclassification`", _MATRICES)
        own = on_host(self)
        net = Network(
            {**own.cims, **{cim.variables[0].name: cim for cim in cims}},
            {**own.initial, **initial},
            misclassification={**own.misclassification, **misclassification},
            name=self.name,
            time_unit=self.time_unit,
        )
        unstated = {*self.structure.unstated} - {*self.structure.indices(initial)}
        parts = carry_over(self.structure, net.structure)
        unstated = tuple(sorted(unstated.union(net.structure.unstated)))
        return annotated(net, self.log_hazard_ratios, unstated=unstated, **parts)


def with_fields(net: Network, **fields: Any) -> Network:
    own = {field.name: getattr(net, field.name) for field in dataclasses.fields(net)}
    return unchecked(Network, **own | fields)


def annotated(net: Network, log_hazard_ratios: Any, **parts: Any) -> Network:
    """The network with other `fixed`, `tied`, `covariates` or `effects` in its structure."""
    structure = dataclasses.replace(net.structure, **parts)
    values = to_device(log_hazard_ratios, "the log hazard ratios") if structure.effects else None
    return with_fields(net, structure=structure, log_hazard_ratios=values)


def on_host(net: Network) -> Network:
    """The network with NumPy arrays where they are not traced. Its views then compile nothing."""
    return to_host(net)


def rates_of(net: Network, index: int) -> Float[Array, "*parents state state"]:
    """One variable's rates, ready for use in a kernel."""
    return off_diagonal(net.structure.rate_layout.take(net.rate_stacks, index))


def warn_if_unset(*networks: Network) -> None:
    """For whatever reads the rates as they stand, with no table to give the covariates' values."""
    assumed = {
        name: (levels or ["0"])[0] for net in networks for name, levels in net.structure.covariates
    }
    if assumed:
        listed = ", ".join(f"{name}={value}" for name, value in assumed.items())
        shown = listed if listed.isprintable() else ascii(listed)
        warn_caller(f"assuming {shown}; set each covariate with net.with_covariates(NAME=VALUE)")


def rates_at(net: Network, design: Float[Array, "*row term"]) -> Float[Array, "*row cell"]:
    """Every rate, at each row of covariate values."""
    rates = jnp.asarray(flatten(net.rate_stacks))
    if net.log_hazard_ratios is None:
        return jnp.broadcast_to(rates, (*design.shape[:-1], len(rates)))
    effects, terms, cells = effect_cells(net.structure)
    gradient = jnp.zeros((design.shape[-1], net.structure.rate_layout.size))
    gradient = gradient.at[terms, cells].add(jnp.asarray(net.log_hazard_ratios)[effects])
    return scaled(rates, jnp.exp(matmul(design, gradient)))


def is_valid(net: Network) -> Bool[Array, ""]:
    """Are the numbers usable? A gradient step or `tree.map` may have spoiled them."""
    xp, net = namespace(net), on_host(net)
    rows = (*net.initial_stacks, *net.misclassification_stacks)
    tables = (*map(off_diagonal, net.rate_stacks), *rows)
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
            parents = structure.select(structure.parents[index])
            check_intensities(known[row], variables, parents, f"{structure.names[index]}: ")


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
