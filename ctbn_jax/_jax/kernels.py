"""Compiling a function with the options that suit its device and the size of its work."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
from jax.custom_derivatives import SymbolicZero

from .arrays import all_concrete, concrete, is_staged, is_traced
from .devices import current_platform
from .strictness import Arguments, Result, lenient

_Options = tuple[tuple[str, Any], ...]
_WIDE_VECTORS = (("xla_cpu_prefer_vector_width", 512),)
_FEW_LOOPS = (("xla_cpu_use_fusion_emitters", False), ("xla_cpu_parallel_codegen_split_count", 1))
_UNOPTIMISED = (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 0))
_NO_AUTOTUNING = (
    ("xla_gpu_experimental_enable_fusion_autotuner", False),
    ("xla_gpu_enable_triton_gemm", False),
)

_quick = contextvars.ContextVar("quick", default=False)
_reverse_only = contextvars.ContextVar("reverse_only", default=False)


def quickly(wanted: bool) -> contextlib.AbstractContextManager[None]:
    """For small work: on a CPU, kernels compile in a fifth of the time, and run 3 times slower."""
    return _set(_quick, wanted)


def reverse_only(promised: bool) -> contextlib.AbstractContextManager[None]:
    """Around one `grad` of our own code, whose small kernels can then be compiled `quickly` too."""
    return _set(_reverse_only, promised)


def kernel(
    *, wide_vectors: bool = False, few_loops: bool = False, **options: Any
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """`jax.jit`, with compiler options where the call is not part of another.

    Only the outermost `jit` can give them. On a CPU, XLA's vectors stop at 256 bits unless it is
    asked for wide ones, and `few_loops` takes its older code generator, which compiles many small
    steps in under half the time. On a GPU it would compile and time variants of each sum and matrix
    product, which takes a third of the first call and makes no later one faster.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        plain = jax.jit(function, **options)
        optimised = _WIDE_VECTORS * (wide_vectors or few_loops) + _FEW_LOOPS * few_loops

        @functools.cache
        def outermost(wanted: _Options) -> Any:
            known = dict(pair for pair in wanted if _is_option(*pair))
            return jax.jit(function, compiler_options=known, **options)

        @functools.wraps(function)
        def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
            on_cpu = _UNOPTIMISED if _quick.get() else optimised
            wanted = on_cpu if current_platform() == "cpu" else _NO_AUTOTUNING
            if not wanted or is_staged():
                return plain(*arguments, **named)
            if not is_traced((arguments, named)):
                return outermost(wanted)(*arguments, **named)
            if (
                wanted is _UNOPTIMISED
                and _reverse_only.get()
                and not named
                and all_concrete(arguments)
            ):
                return _with_pull_back(outermost(wanted), plain, arguments)
            return plain(*arguments, **named)

        return lenient(call)

    return decorate


def _with_pull_back(quick: Any, plain: Any, arguments: tuple[Any, ...]) -> Any:
    """Under `grad` JAX takes no options, so the value and the pull-back are separate kernels."""
    moving, rest = eqx.partition(
        arguments, lambda leaf: is_traced(leaf) and eqx.is_inexact_array(leaf)
    )
    rest = jax.tree.map(lambda leaf: concrete(leaf) if is_traced(leaf) else leaf, rest)
    arrays, others = eqx.partition(rest, eqx.is_array)
    leaves, structure = jax.tree.flatten(others)

    def value(moving: Any) -> Any:
        return quick(*eqx.combine(moving, rest))

    def forward(wrapped: Any) -> Any:
        moving = jax.custom_derivatives.custom_vjp_primal_tree_values(wrapped)
        return value(moving), moving

    def backward(moving: Any, changes: Any) -> Any:
        changes = [None if isinstance(x, SymbolicZero) else x for x in jax.tree.leaves(changes)]
        with quickly(True):
            return (_pull_back(plain, structure, tuple(leaves), moving, arrays, changes),)

    function = jax.custom_vjp(value)
    function.defvjp(forward, backward, symbolic_zeros=True)
    return function(moving)


@contextlib.contextmanager
def _set(variable: contextvars.ContextVar[bool], value: bool) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@functools.cache
def _is_option(name: str, value: Any) -> bool:
    """Whether this version of XLA knows it."""
    try:
        jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@kernel(static_argnums=(0, 1, 2))
def _pull_back(
    function: Any, structure: Any, leaves: Any, moving: Any, arrays: Any, changes: list[Any]
) -> Any:
    def changed(moving: Any) -> list[Any]:
        results = function(*eqx.combine(moving, arrays, structure.unflatten(leaves)))
        pairs = zip(jax.tree.leaves(results), changes, strict=True)
        return [None if change is None else result for result, change in pairs]

    return jax.vjp(changed, moving)[1](changes)[0]


def jit(
    function: Callable[Arguments, Result], static_argnums: int | tuple[int, ...] = ()
) -> Callable[Arguments, Result]:
    """`jax.jit`, with the compiler options that shorten the first call of many small steps.

    Args:
        function: The function to compile.
        static_argnums: As for `jax.jit`.

    Returns:
        The compiled function. Inside another `jit`, that one's options apply.
    """
    return kernel(few_loops=True, static_argnums=static_argnums)(function)
