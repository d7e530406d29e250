"""The probability of each state of some variables at given times, given observations.

examples:
  ctbn query drug Pain --at 0.5,1,2,6 --observe Hungry=no@1 --observe Drowsy=yes@3
  ctbn query drug Pain --at 2 --observe Drowsy=yes@3 --method gibbs --precision 0.005
"""

import argparse
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import ctbn_jax as ctbn

from .._errors import error_context
from . import arguments as shared
from . import method_flags
from .output import Columns, columns, figure, print_json, print_marginals, working


class _Method(NamedTuple):
    read: Callable[[argparse.Namespace], Any]
    flags: tuple[Callable[[argparse.ArgumentParser], None], ...]
    borrowed: tuple[str, ...] = ()


_METHODS = {
    "exact": _Method(method_flags.read_exact, (method_flags.add_exact,)),
    "clique-tree": _Method(method_flags.read_tree, (method_flags.add_tree,)),
    "importance": _Method(
        method_flags.read_sampler,
        (method_flags.add_sampling, method_flags.add_importance),
        borrowed=("max_steps",),
    ),
    "gibbs": _Method(
        method_flags.read_sampler, (method_flags.add_sampling, method_flags.add_gibbs)
    ),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_model(parser, hold=True, grows=True)
    parser.add_argument("variables", metavar="VAR", nargs="+", help="the variables to ask about")
    shared.add_times(parser)
    shared.add_observations(parser)
    parser.add_argument(
        "--filter", action="store_true", help="use only the observations up to each time"
    )
    parser.add_argument("--method", choices=_METHODS, default="exact", help="default: exact")
    shared.add_plot(parser, "the probabilities over time")
    for add in dict.fromkeys(add for method in _METHODS.values() for add in method.flags):
        add(parser)


def run(arguments: argparse.Namespace) -> None:

    flags = {
        name: dict.fromkeys(method.borrowed) | method_flags.defaults_of(*method.flags)
        for name, method in _METHODS.items()
    }
    method_flags.refuse_foreign_flags(arguments, flags)
    times, evidence = shared.read_times(arguments.at), ctbn.Evidence.parse(*arguments.observe)
    method = _METHODS[arguments.method].read(arguments)  # it may set up devices, so it goes first
    net, model = shared.load_over_time(arguments, times, evidence)
    key = shared.read_key(arguments) if "seed" in flags[arguments.method] else None

    with error_context(arguments.model), working("computing"):
        answer = ctbn.infer(
            model,
            times,
            evidence,
            variables=arguments.variables,
            filtered=arguments.filter,
            method=method,
            key=key,
        )
        marginals = columns(answer, answer, arguments.variables)
        errors = (
            None if answer.stderr is None else columns(answer, answer.stderr, arguments.variables)
        )
    if arguments.plot:
        from .. import plot

        plot.save(
            plot.marginals(answer, list(marginals), evidence, time_unit=net.time_unit),
            arguments.plot,
        )
    if arguments.json:
        print_json(_document(answer, times, marginals, errors))
        return
    print_marginals(times, marginals, errors)
    if evidence.observations and answer.log_evidence is not None:
        error = answer.stderr and answer.stderr.log_evidence
        print(f"\nlog-evidence: {figure(answer.log_evidence, error)}")
    if answer.diagnostics is not None:
        print(f"\n{_describe_run(answer)}")
    elif answer.approximate:
        print(f"\nThese figures are approximate ({arguments.method}).")


def _document(
    answer: "ctbn.Answer", times: Sequence[float], marginals: Columns, errors: Columns | None
) -> dict[str, Any]:
    document = {
        "times": times,
        "marginals": marginals,
        "log_evidence": answer.log_evidence,
        "approximate": answer.approximate,
        "error_bound": answer.error_bound,
    }
    if answer.stderr is not None and (run := answer.diagnostics) is not None:
        document["stderr"] = errors
        document["log_evidence_stderr"] = answer.stderr.log_evidence
        document["diagnostics"] = dataclasses.asdict(run) | {"reliable": run.reliable}
    return document


def _describe_run(answer: "ctbn.Answer") -> str:
    run = answer.diagnostics
    assert run is not None
    kind = "particles in {:,} groups" if run.r_hat is None else "sweeps in {:,} chains"
    text = (
        f"± is one standard error. {run.samples:,} {kind.format(run.groups)}; "
        f"effective sample size {run.effective_samples:,.0f}"
        + ("." if run.r_hat is None else f"; R-hat {run.r_hat:.3f}.")
    )
    return text if run.reliable else f"{text}\nNOT RELIABLE: see the warning."
