"""A function with a rule of its own for each mode of differentiation, which nest in any order.

`jax.custom_vjp` has no forward mode, and neither it nor `custom_jvp` can be reversed twice if its
rules hold loops of unknown length. Here a tangent map and an adjoint are primitives like the
function itself, and each is the other's transpose. Mixed derivatives commute, so the adjoint of
either is a forward derivative of the adjoint: no loop is ever reversed by JAX.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from .strictness import lenient

Leaves = list[Any]
"""Arrays. Among tangents and cotangents, None stands for zero."""
_Linear = Callable[[Leaves, Leaves, Leaves], Leaves]


def with_derivatives(
    value: Callable[..., Any],
    pull: Callable[..., Any],
    push: Callable[..., Any] | None = None,
    *,
    forward: Callable[..., Any] | None = None,
    refresh: Callable[..., Any] | None = None,
) -> Callable[..., Any]:
    """`value(static, *inputs)`, with these rules. None of them may close over a traced array.

    `pull(static, inputs, saved, cotangent)` is the adjoint, and `push(static, inputs, saved,
    tangents)` the tangent map, by default `jax.jvp` of `value`. Both must take forward mode.

    Under differentiation `forward(static, *inputs)` gives the value and `saved`, which has no
    derivative. If it should have, `refresh(static, inputs, saved)` finds it again from the inputs.
    """

    def call(static: Any, *inputs: Any) -> Any:
        leaves, given = jax.tree.flatten(inputs)
        trees: dict[str, Any] = {"saved": jax.tree.structure(None)}

        def flat(name: str, tree: Any) -> Leaves:
            leaves, trees[name] = jax.tree.flatten(tree)
            return leaves

        def apply(rule: Callable[..., Any], x: Leaves, saved: Leaves, *more: Any) -> Any:
            return rule(static, given.unflatten(x), trees["saved"].unflatten(saved), *more)

        def flat_value(x: Leaves) -> Leaves:
            return flat("result", value(static, *given.unflatten(x)))

        def flat_forward(x: Leaves) -> tuple[Leaves, Leaves]:
            assert forward is not None
            result, saved = forward(static, *given.unflatten(x))
            return jax.tree.leaves(result), flat("saved", saved)

        def flat_push(x: Leaves, saved: Leaves, tangents: Leaves) -> Leaves:
            if push is None:
                return _jvp(flat_value, x, tangents)
            found = apply(push, x, saved, given.unflatten(_filled(tangents, x)))
            return _filled(_aligned(found, trees["result"]), operation.results)

        def flat_pull(x: Leaves, saved: Leaves, cotangents: Leaves) -> Leaves:
            cotangent = trees["result"].unflatten(_filled(cotangents, operation.results))
            return _filled(_aligned(apply(pull, x, saved, cotangent), given), x)

        def flat_refresh(x: Leaves, saved: Leaves) -> Leaves:
            return _aligned(apply(refresh, x, saved), trees["saved"]) if refresh else saved

        operation = _Operation(
            _types(leaves), flat_value, flat_push, flat_pull, forward and flat_forward, flat_refresh
        )
        results = operation(leaves)
        return trees["result"].unflatten(results)

    return call


def push_forward(function: Callable[..., Any], inputs: Any, tangents: Any) -> Any:
    """The tangent of `function(inputs)`. An input whose tangent is None stands still."""
    leaves, tree = jax.tree.flatten(inputs)
    return _jvp(lambda x: function(tree.unflatten(x)), leaves, _aligned(tangents, tree))


@dataclasses.dataclass(eq=False, repr=False)
class _Operation:
    """As `with_derivatives`, on lists of arrays of known types. Each part is traced on demand."""

    inputs: Leaves
    value: Callable[[Leaves], Leaves]
    push: _Linear
    pull: _Linear
    forward: Callable[[Leaves], tuple[Leaves, Leaves]] | None = None
    refresh: Callable[[Leaves, Leaves], Leaves] = lambda _, saved: saved
    transpose: Callable[[Leaves, Leaves], Leaves] | None = None
    """For a tangent map or an adjoint, which is linear in its last inputs."""
    known_results: Leaves | None = None
    batches: dict[Any, Any] = dataclasses.field(default_factory=dict)

    def __call__(self, inputs: Sequence[Any], saves: bool = False) -> Leaves:
        return _primitive.bind(*inputs, operation=self, saves=saves and self.forward is not None)

    @property
    def results(self) -> Leaves:
        return self.known_results or self._plain.out_avals

    def traced(self, saves: bool) -> ClosedJaxpr:
        """If it `saves`, that follows the results."""
        return self._saving if saves else self._plain

    def run(self, *inputs: Any, saves: bool) -> Leaves:
        return jaxpr_as_fun(self.traced(saves))(*inputs)

    @functools.cached_property
    def _plain(self) -> ClosedJaxpr:
        return jax.make_jaxpr(lenient(self.value))(self.inputs)

    @functools.cached_property
    def _saving(self) -> ClosedJaxpr:
        assert self.forward is not None
        return jax.make_jaxpr(lenient(self.forward))(self.inputs)


def _derivative(of: _Operation, x: Leaves, saved: Leaves, changes: Leaves, pushed: bool) -> Leaves:
    """The tangent map if `pushed`, or else the adjoint, applied to `changes`."""
    along, against = (of.push, of.pull) if pushed else (of.pull, of.push)
    targets = of.results if pushed else of.inputs
    leaves, tree = jax.tree.flatten((x, saved, changes))
    present, count = [change is not None for change in changes], len(saved)

    def spread(floats: Leaves) -> Leaves:
        remaining = iter(floats)
        return [next(remaining) if _is_float(target) else None for target in targets]

    def in_changes(found: Leaves) -> Leaves:
        return [None] * count + [own for own, used in zip(found, present, strict=True) if used]

    def value(leaves: Leaves) -> Leaves:
        return jax.tree.leaves(along(*tree.unflatten(leaves)))

    def afresh(rule: _Linear, x: Leaves, saved: Leaves, changes: Leaves) -> Leaves:
        return rule(x, of.refresh(x, saved), changes)

    def push(leaves: Leaves, _: Leaves, tangents: Leaves) -> Leaves:
        return _jvp(
            lambda own: jax.tree.leaves(afresh(along, *tree.unflatten(own))), leaves, tangents
        )

    def pull(leaves: Leaves, _: Leaves, weights: Leaves) -> Leaves:
        (x, saved, changes), weights = tree.unflatten(leaves), spread(weights)
        tangents, cotangents = (changes, weights) if pushed else (weights, changes)
        curvature = _jvp(lambda x: afresh(of.pull, x, saved, cotangents), x, tangents)
        return _filled(curvature + in_changes(afresh(against, x, saved, weights)), leaves)

    def transpose(leaves: Leaves, weights: Leaves) -> Leaves:
        x, saved, _ = tree.unflatten(leaves)
        return [None] * len(x) + in_changes(_derivative(of, x, saved, spread(weights), not pushed))

    # With its results known, a tangent map that is only transposed is never traced.
    results = (
        [target.to_tangent_aval() for target in targets if _is_float(target)] if pushed else None
    )
    operation = _Operation(
        _types(leaves), value, push, pull, transpose=transpose, known_results=results
    )
    return spread(operation(leaves))


def _batched(of: _Operation, inputs: Leaves, axes: list[int | None]) -> tuple[_Operation, Leaves]:
    """The operation on a batch, and its results' axes. Counts and flags may stay out of it."""
    result_axes: list[int | None] = []

    def shared(results: Leaves) -> Leaves:
        return [
            own if axis == 0 else own[0] for own, axis in zip(results, result_axes, strict=True)
        ]

    def summed(cotangents: Leaves) -> Leaves:
        pairs = zip(cotangents, axes, strict=True)
        return [own if axis == 0 or own is None else own.sum(0) for own, axis in pairs]

    def member(*x: Any) -> Leaves:
        results = of.run(*x, saves=False)
        result_axes[:] = [0 if _is_float(own) or _is_batched(own) else None for own in results]
        return results

    def forward(x: Leaves) -> tuple[Leaves, Leaves]:
        both = jax.vmap(functools.partial(of.run, saves=True), axes)(*x)
        return shared(both[: len(result_axes)]), both[len(result_axes) :]

    operation = _Operation(
        _types(inputs),
        lambda x: shared(jax.vmap(member, axes)(*x)),
        jax.vmap(of.push, (axes, 0, axes), axis_size=len(inputs[axes.index(0)])),
        lambda *arguments: summed(jax.vmap(of.pull, (axes, 0, 0))(*arguments)),
        of.forward and forward,
        jax.vmap(of.refresh, (axes, 0)),
        of.transpose and (lambda *both: summed(jax.vmap(of.transpose, (axes, 0))(*both))),  # pyright: ignore[reportArgumentType]
    )
    operation.traced(saves=False)
    return operation, result_axes


def _is_batched(array: Any) -> bool:
    found = []

    def note(_: int, batched: list[bool], array: Any) -> tuple[Any, bool]:
        found.extend(batched)
        return array, batched[0]

    probe = jax.custom_batching.custom_vmap(lambda array: array)
    probe.def_vmap(note)
    probe(array)
    return any(found)


def _jvp(function: Callable[[Leaves], Any], x: Leaves, tangents: Leaves) -> Any:
    """The tangents of a tree of results, with None for those that are not floats."""
    moving = [index for index, tangent in enumerate(tangents) if tangent is not None]

    def moved(*values: Any) -> Any:
        new = dict(zip(moving, values, strict=True))
        results = function([new.get(index, own) for index, own in enumerate(x)])
        return jax.tree.map(lambda own: own if _is_float(own) else None, results)

    return jax.jvp(moved, [x[i] for i in moving], [tangents[i] for i in moving])[1]


def _types(leaves: Leaves) -> Leaves:
    return [jax.typeof(leaf) for leaf in leaves]


def _is_float(array: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(getattr(array, "dtype", array)), jnp.floating)


def _filled(changes: Leaves, like: Leaves) -> Leaves:
    """An array for each float, and None for the rest."""
    return [
        (jnp.zeros(own.shape, own.dtype) if change is None else change) if _is_float(own) else None
        for change, own in zip(changes, like, strict=True)
    ]


def _aligned(tree: Any, structure: Any) -> Leaves:
    """The leaves of a tree of this structure, in which None may stand for any part."""
    leaves: Leaves = []
    jax.tree.map(
        lambda own, part: leaves.extend([own] * len(jax.tree.leaves(part))),
        tree,
        structure.unflatten(range(structure.num_leaves)),
        is_leaf=lambda own: own is None,
    )
    return leaves


def _run(*inputs: Any, operation: _Operation, saves: bool) -> Leaves:
    return operation.run(*inputs, saves=saves)


def _result_types(*_: Any, operation: _Operation, saves: bool) -> Leaves:
    return operation.traced(saves).out_avals if saves else operation.results


def _differentiate(
    inputs: Leaves, tangents: Leaves, *, operation: _Operation, saves: bool
) -> tuple[Leaves, Leaves]:
    both, count = operation(inputs, saves=True), len(operation.results)
    changes = [None if isinstance(own, ad.Zero) or not _is_float(own) else own for own in tangents]
    found = _derivative(operation, list(inputs), both[count:], changes, pushed=True)
    results = both if saves else both[:count]
    found += [None] * (len(results) - count)
    return results, [
        ad.Zero(jax.typeof(result).to_tangent_aval()) if own is None else own
        for result, own in zip(results, found, strict=True)
    ]


def _transpose(cotangents: Leaves, *inputs: Any, operation: _Operation, saves: bool) -> Leaves:
    assert operation.transpose is not None
    linear = [ad.is_undefined_primal(own) for own in inputs]
    known = [
        jnp.zeros(own.aval.shape, own.aval.dtype) if unknown else own
        for own, unknown in zip(inputs, linear, strict=True)
    ]
    found = operation.transpose(known, [ad.instantiate_zeros(own) for own in cotangents])
    return [own if unknown else None for own, unknown in zip(found, linear, strict=True)]


def _batch(
    inputs: Leaves, places: Leaves, *, operation: _Operation, saves: bool
) -> tuple[Leaves, Leaves]:
    pairs = zip(inputs, places, strict=True)
    inputs = [own if place is None else jnp.moveaxis(own, place, 0) for own, place in pairs]
    axes: list[int | None] = [None if place is None else 0 for place in places]
    key = (*axes, len(inputs[axes.index(0)]))
    if key not in operation.batches:
        operation.batches[key] = _batched(operation, inputs, axes)
    batched, result_axes = operation.batches[key]
    results = batched(inputs, saves)
    return results, result_axes + [0] * (len(results) - len(result_axes))


_primitive = Primitive("with_derivatives")
_primitive.multiple_results = True
_primitive.def_impl(_run)
_primitive.def_abstract_eval(_result_types)
mlir.register_lowering(_primitive, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_primitive] = _differentiate
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
