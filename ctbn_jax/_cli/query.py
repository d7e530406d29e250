"""The probability of each state of some variables at given times, given observations.

examples:
  ctbn query drug Pain --at 0.5,1,2,6 --observe Hungry=no@1 --observe Drowsy=yes@3
  ctbn query drug Pain --at 2 --observe Drowsy=yes@3 --method gibbs --precision 0.005
"""

import argparse
import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import ctbn_jax as ctbn

from .._errors import CTBNError, error_context
from . import arguments as shared
from . import intervals, method_flags
from .output import Columns, columns, figure, print_json, print_marginals, print_table, working


class _Method(NamedTuple):
    read: Callable[[argparse.Namespace], Any]
    flags: tuple[Callable[[argparse.ArgumentParser], None], ...]
    borrowed: tuple[str, ...] = ()


_METHODS = {
    "exact": _Method(method_flags.read_exact, (method_flags.add_exact,)),
    "clique-tree": _Method(method_flags.read_tree, (method_flags.add_tree,)),
    "mean-field": _Method(
        method_flags.read_mean_field, (method_flags.add_mean_field,), borrowed=("tolerance",)
    ),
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
    intervals.add_flags(parser)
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
    if arguments.level and arguments.method != "exact":
        raise CTBNError("--level needs --method exact")
    fit = intervals.saved_fit(arguments) if arguments.method == "exact" else None

    def ask(model: Any) -> "ctbn.Answer":
        return ctbn.infer(
            model,
            times,
            evidence,
            variables=arguments.variables,
            filtered=arguments.filter,
            method=method,
            key=key,
        )

    with error_context(arguments.model), working("computing"):
        answer = ask(model)
        marginals = columns(answer, answer, arguments.variables)
        errors = (
            None if answer.stderr is None else columns(answer, answer.stderr, arguments.variables)
        )
        limits = _limits(arguments, fit, ask, (times, evidence), marginals) if fit else {}
    if arguments.plot:
        from .. import plot

        plot.save(
            plot.marginals(answer, list(marginals), evidence, time_unit=net.time_unit),
            arguments.plot,
        )
    if arguments.json:
        print_json(_document(answer, times, marginals, errors) | limits)
        return
    print_marginals(times, marginals, errors)
    if limits:
        _print_limits(times, limits)
    if evidence.observations and answer.log_evidence is not None:
        error = answer.stderr and answer.stderr.log_evidence
        bound = "at least " * answer.lower_bound
        print(f"\nlog-evidence: {bound}{figure(answer.log_evidence, error)}")
    if answer.diagnostics is not None:
        print(f"\n{_describe_run(answer)}")
    elif answer.approximate:
        state = {None: "", True: ", converged", False: ", NOT CONVERGED"}[_converged(answer)]
        print(f"\nThese figures are approximate ({arguments.method}{state}).")


def _converged(answer: "ctbn.Answer") -> bool | None:
    return None if answer.converged is None else bool(answer.converged)


def _limits(
    arguments: argparse.Namespace,
    fit: "ctbn.Fit",
    ask: Callable[[Any], "ctbn.Answer"],
    question: tuple[Sequence[float], "ctbn.Evidence"],
    marginals: Columns,
) -> dict[str, Any]:
    """Covariates and holds apply to each network that the delta method tries."""
    import numpy as np

    flags = argparse.Namespace(**vars(arguments) | {"notes": []})
    # An automatic step could differ between those networks, and spoil the differences.
    steps = shared.with_growth(fit.network, flags).growing.values()
    flags.growth_step = min((step for step in steps if step < np.inf), default=flags.growth_step)

    def table(net: "ctbn.Network") -> Any:
        answer = ask(shared.over_time(net, flags, *question)[1])
        return np.concatenate([np.asarray(answer.marginal(name)).T for name in marginals])

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ctbn.CTBNWarning)  # the estimate has given them once
        interval = fit.interval(table, "logit", level=arguments.level)
    found: dict[str, Any] = {"level": arguments.level or fit.level}
    for key, rows in (("low", iter(interval.low)), ("high", iter(interval.high))):
        found[key] = {name: {s: next(rows) for s in states} for name, states in marginals.items()}
    return found


def _print_limits(times: Sequence[float], limits: dict[str, Any]) -> None:
    low, high = limits["low"], limits["high"]
    cells = [(name, state) for name, states in low.items() for state in states]

    def text(*ends: float) -> str:
        return "undetermined" if ends[0] != ends[0] else "{:.4g} to {:.4g}".format(*ends)

    rows = [
        [time, *(text(low[name][state][row], high[name][state][row]) for name, state in cells)]
        for row, time in enumerate(times)
    ]
    print(f"\n{100 * limits['level']:.10g}% intervals, from the uncertainty of the fit")
    print_table(["time", *map("=".join, cells)], rows)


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
    if answer.converged is not None:
        document |= {"converged": _converged(answer), "lower_bound": answer.lower_bound}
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
