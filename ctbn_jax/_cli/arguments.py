"""Arguments that several commands share."""

import argparse
import contextlib
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ctbn_jax as ctbn

from .._errors import CTBNError, CTBNWarning, error_context, index_of, quoted, warn_caller
from .._io.files import check_writable
from .._text import printable

if TYPE_CHECKING:
    from jaxtyping import PRNGKeyArray


_MOST_TIMES = 100_000
_MOST_NAMED = 8

OBSERVATIONS = """observations:
  Hungry=no@1                    in this state at time 1
  Concentration=medium,high@2.5  in one of these states
  Pain=no:0.2,yes:0.9@2          a noisy reading, with its likelihood in each state
  Uptake=yes@0..2                in this state from time 0 until 2
  'Drowsy=no->yes@2.25'          made this jump at this instant (quote the >)"""

CONDITIONS = """conditions:
  Concentration=medium,high            in one of these states
  'Pain=no & Drowsy=no'                both at once
  'Pain=no | Drowsy=no'                either
  '2 of A=down | B=down | C=down'      at least two of these
  'Pain!=no & not (A=up | B=up)'       any other state, negation and brackets"""


def add_model(
    parser: argparse.ArgumentParser,
    *,
    covariate_values: bool = True,
    hold: bool = False,
    grows: bool = False,
) -> None:
    """Commands that read covariates from a table have a `--covariate` of their own."""
    parser.add_argument(
        "model", metavar="MODEL", help="a model file, .bnd or .bnet, or a bundled one such as drug"
    )
    add_set(parser)
    if hold:
        parser.add_argument(
            "--hold",
            metavar="VAR=STATE",
            action="append",
            default=[],
            help="put a variable in a state and keep it there; repeatable",
        )
        parser.add_argument(
            "--start",
            metavar="VAR=STATE",
            action="append",
            default=[],
            help="a variable's state at time 0, in place of the model's initial; repeatable",
        )
    if covariate_values:
        parser.add_argument(
            "--covariate",
            dest="covariate_values",
            metavar="NAME=VALUE",
            action="append",
            default=[],
            help="the value of one of a fitted model's covariates; repeatable",
        )
    if grows:
        parser.add_argument(
            "--grows",
            metavar="COVARIATE",
            action="append",
            default=[],
            help="it rises by 1 in each unit of time, as age does; repeatable",
        )
        parser.add_argument(
            "--growth-step",
            type=float,
            metavar="T",
            help="the longest time for which it is held still (default: the model's, or automatic)",
        )


def add_set(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        metavar="NAME=VALUE",
        action="append",
        default=[],
        help="the value of one of the model's parameters; repeatable",
    )


def load_model(arguments: argparse.Namespace, *, keep_effects: bool = False) -> "ctbn.Network":
    """The model with its flags applied. With `keep_effects`, it need not be given covariates."""
    net = with_parameters(ctbn.load(arguments.model), arguments)
    texts = getattr(arguments, "covariate_values", None)
    if texts or (texts is not None and net.covariates and not keep_effects):
        net = _held_still(net, _covariate_values(net, texts))
    return _with_start_and_holds(net, arguments)


def load_over_time(
    arguments: argparse.Namespace, times: Any, evidence: Any = None, **options: Any
) -> "tuple[ctbn.Network, ctbn.Network | ctbn.Schedule]":
    """The network at time 0, and the model to ask. The other arguments are `over_time`'s."""
    net = ctbn.load(arguments.model)
    found = over_time(net, arguments, times, evidence, **options)
    if is_saved_fit(arguments.model):
        _warn_of_uniform_start(found[0], evidence)
    return found


def is_saved_fit(model: str) -> bool:
    """Without parsing it, so that a plain model does not wait for the code that fits to load."""
    return Path(model).is_file() and b"file_digest" in Path(model).read_bytes()


def _warn_of_uniform_start(net: "ctbn.Network", evidence: Any) -> None:
    """A fit is conditional on first rows, so it leaves a start that nobody chose."""
    import numpy as np

    observed = {own.variable for own in (evidence.observations if evidence else ()) if not own.time}
    uniform = [
        name
        for name, own in net.initial.items()
        if name not in observed and np.ptp(np.asarray(own.probabilities)) == 0
    ]
    if uniform:
        names = ", ".join(map(quoted, uniform[:_MOST_NAMED])) + ", ..." * (
            len(uniform) > _MOST_NAMED
        )
        warn_caller(
            f"every state of {names} is equally likely at time 0; choose with --start VAR=STATE"
        )


def over_time(
    net: "ctbn.Network", arguments: argparse.Namespace, times: Any, evidence: Any, **options: Any
) -> "tuple[ctbn.Network, ctbn.Network | ctbn.Schedule]":
    net = with_growth(with_parameters(net, arguments), arguments)
    values = _covariate_values(net, arguments.covariate_values, moving=True)
    for name in (n for n, levels in net.covariates.items() if not (levels or n in net.growing)):
        arguments.notes.append(f"{quoted(name)} is held still; --grows lets one rise with time")
    if not (net.growing or len(values) < len(net.covariates)):
        net = _with_start_and_holds(_held_still(net, values) if values else net, arguments)
        return net, net
    net = _with_start_and_holds(net, arguments)
    with error_context(arguments.model):
        schedule = ctbn.over_time(net, values, times, evidence, **options)
    return schedule.networks[0], schedule


def with_growth(net: "ctbn.Network", arguments: argparse.Namespace) -> "ctbn.Network":
    with error_context("--grows" if arguments.grows else ""):
        net = net.with_growth(arguments.grows, arguments.growth_step)
    for name, step in net.growing.items():
        steps = f"in steps of at most {step:g}" if step < math.inf else "but has no effect"
        unit = printable(net.time_unit or "unit of time")
        arguments.notes.append(f"{quoted(name)} grows by 1 per {unit}, {steps}")
    return net


def _with_start_and_holds(net: "ctbn.Network", arguments: argparse.Namespace) -> "ctbn.Network":
    if texts := getattr(arguments, "start", None):
        with error_context("--start"):
            what = "a variable of the model that is not derived"
            net = net.replace(initial=_assignments(texts, list(net.variables), what))
    if not (texts := getattr(arguments, "hold", None)):
        return net
    with error_context("--hold"):
        return ctbn.what_if(net, hold=read_holds(texts, net))


def with_parameters(net: "ctbn.Network", arguments: argparse.Namespace) -> "ctbn.Network":
    if not (texts := getattr(arguments, "set", None)):
        return net
    with error_context("--set"):
        names = list(net.parameters)
        texts = [
            text if text.partition("=")[0] in names else text.removeprefix("$") for text in texts
        ]
        values = _assignments(texts, names, "a parameter of the model")
        return ctbn.what_if(net, parameters={n: read_number(v) for n, v in values.items()})


def read_holds(texts: list[str], net: "ctbn.Network") -> dict[str, str]:
    return _assignments(texts, [*net.variables, *net.derived], "a variable of the model")


def _covariate_values(
    net: "ctbn.Network", texts: list[str], *, moving: bool = False
) -> dict[str, Any]:
    """A value for each covariate. With `moving`, a period that is not given is left to time."""
    with error_context("--covariate"):
        values = _assignments(texts, list(net.covariates), "a covariate of the model")
    unset = {
        name: value
        for name, value in net.references.items()
        if name not in values and not (moving and net.change_at and name == "period")
    }
    if values:  # a bad one is refused before the warning
        with error_context("--covariate"), warnings.catch_warnings(action="ignore"):
            net.with_covariates(net.references | values)
    if unset:
        assumed = describe_covariates(unset)
        warn_caller(f"assuming {assumed}; set each with --covariate NAME=VALUE")
    return values | unset


def describe_covariates(values: dict[str, Any]) -> str:
    texts = (f"{n}={v if isinstance(v, str) else f'{v:.15g}'}" for n, v in values.items())
    return printable(", ".join(texts))


def _held_still(net: "ctbn.Network", values: dict[str, Any]) -> "ctbn.Network":
    for name in net.growing:
        warn_caller(f"{quoted(name)} grows with time, but this command holds it still")
    with warnings.catch_warnings(action="ignore", category=CTBNWarning):
        return net.with_covariates(values)


def _assignments(texts: list[str], names: list[str], what: str) -> dict[str, str]:
    values = {}
    for text in texts:
        name, value = split_name(text, names, what)
        if not value:
            raise CTBNError(f"expected NAME=VALUE, not {quoted(text)}")
        if name in values:
            raise CTBNError(f"{quoted(name)} is given twice")
        values[name] = value
    return values


def split_name(text: str, names: list[str], what: str) -> tuple[str, str]:
    """`NAME=REST` or `NAME`, where the name is one of `names` and may itself hold a `=`."""
    exact = [name for name in names if f"{text}=".startswith(f"{name}=")]
    written = max(exact, key=len) if exact else text.partition("=")[0]
    name = written if exact else names[index_of(written.strip(), names, what)]
    return name, text[len(written) + 1 :]


def add_times(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument(
        "--at",
        metavar="TIMES",
        required=required,
        action="append",
        help="times with commas between them; 0:6:0.5 is from 0 to 6 in steps of 0.5",
    )


def read_times(texts: list[str] | None, flag: str = "--at", what: str = "time") -> list[float]:
    """Lists and ranges of numbers that are not negative."""

    times = []
    with error_context(flag):
        for part in (part for text in texts or () for part in text.split(",")):
            numbers = [read_time(number, what) for number in part.split(":")]
            if len(numbers) == 1:
                times += numbers
                continue
            if len(numbers) != 3 or numbers[2] == 0 or numbers[1] < numbers[0]:
                raise CTBNError(f"{part!r} is not FIRST:LAST:STEP, with a positive step")
            first, last, step = numbers
            if (steps := (last - first) / step + 1e-9) > _MOST_TIMES:
                raise CTBNError(f"{part!r} gives more than the limit of {_MOST_TIMES:,} {what}s")
            # Rounding lets 0.1 * 3 meet an observation at 0.3.
            times += [float(f"{first + step * k:.14g}") for k in range(int(steps) + 1)]
    return times


def add_observations(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--observe", metavar="OBS", action="append", default=[], help="an observation; repeatable"
    )
    parser.epilog = OBSERVATIONS


def all_of(conditions: Sequence[str]) -> str:
    several = len(conditions) > 1
    return " & ".join(f"({text})" if several and "|" in text else text for text in conditions)


def add_plot(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("--plot", metavar="FILE", help=f"draw {what} to a .png, .svg or .pdf file")


def whole(text: str) -> int:
    """Also from `1e6`."""
    with contextlib.suppress(ValueError, OverflowError):
        value = int(text) if text.isdecimal() else float(text)
        if value >= 0 and value == int(value):
            return int(value)
    raise argparse.ArgumentTypeError(
        f"must be a whole number that is not negative, not {text[:40]!r}"
    )


def read_number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise CTBNError(f"{quoted(text)} is not a number") from None


def read_time(text: str, what: str = "time") -> float:
    if not 0 <= (time := read_number(text)) < math.inf:
        raise CTBNError(f"the {what} {text.strip()} is {'negative' if time < 0 else 'not finite'}")
    return time + 0.0


def read_key(arguments: argparse.Namespace) -> "PRNGKeyArray":
    import jax

    if not 0 <= (seed := arguments.seed or 0) < 2**63:
        raise CTBNError(f"--seed must be from 0 to 2^63 - 1, not {seed}")
    return jax.random.key(seed)


def check_out(out: str | None, *inputs: str | None) -> None:
    """Refuse a file that cannot be written, or that is one being read, before the work."""
    if out is None:
        return
    if not out:
        raise CTBNError("--out needs the name of a file")
    check_writable(out)
    if Path(out).is_file() and any(
        p and Path(p).is_file() and Path(p).samefile(out) for p in inputs
    ):
        raise CTBNError(f"{out}: this file is being read, and writing would overwrite it")
