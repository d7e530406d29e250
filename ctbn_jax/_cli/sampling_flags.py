"""The flags of `--method importance` and `--method gibbs`."""

import argparse
from typing import TYPE_CHECKING, Any

from .._errors import CTBNError
from .arguments import blamed

if TYPE_CHECKING:
    from jaxtyping import PRNGKeyArray

    from .._inference.sampling.sampler import AbstractSampler

_COMMON = ("samples", "precision", "max_samples")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_common(parser)
    add_importance(parser)
    add_gibbs(parser)


def add_common(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("sampling")
    group.add_argument(
        "--samples", type=int, metavar="N", help="particles (default: 10000) or sweeps (20000)"
    )
    group.add_argument("--seed", type=int, metavar="S", help="default: 0")
    group.add_argument(
        "--precision", type=float, metavar="E", help="sample until no standard error is above this"
    )
    group.add_argument(
        "--max-samples", type=int, metavar="N", help="where to give up on the precision"
    )


def add_importance(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("importance sampling")
    group.add_argument(
        "--groups", type=int, metavar="N", help="independent particle filters (default: 32)"
    )
    group.add_argument(
        "--lookahead",
        type=int,
        metavar="N",
        help="joint states of the ancestors that an observation steers (default: 64)",
    )


def add_gibbs(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("Gibbs sampling")
    group.add_argument("--chains", type=int, metavar="N", help="default: 32")
    group.add_argument(
        "--warmup", type=int, metavar="N", help="sweeps that each chain discards (default: 100)"
    )
    group.add_argument(
        "--block",
        metavar="VAR",
        nargs="+",
        action="append",
        help="redraw these variables together; repeatable",
    )


def read_method(arguments: argparse.Namespace) -> "AbstractSampler":
    from .._inference.sampling.gibbs import Gibbs
    from .._inference.sampling.importance import Importance

    def given(*names: str) -> dict[str, Any]:
        values = {name: getattr(arguments, name, None) for name in names}
        return {name: value for name, value in values.items() if value is not None}

    if arguments.max_samples is not None and arguments.precision is None:
        raise CTBNError("--max-samples limits a run to a precision, so it needs --precision")
    with blamed(f"--method {arguments.method}"):
        if arguments.method == "gibbs":
            return Gibbs(**given(*_COMMON, "chains", "warmup"), blocks=arguments.block or ())
        return Importance(**given(*_COMMON, "groups", "lookahead", "max_steps"))


def read_key(arguments: argparse.Namespace) -> "PRNGKeyArray":
    import jax

    seed = arguments.seed or 0
    if not 0 <= seed < 2**63:
        raise CTBNError(f"--seed must be from 0 to {2**63 - 1}, not {seed}")
    return jax.random.key(seed)
