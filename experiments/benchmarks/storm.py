"""A transient probability, the long run and a mean passage time, against the model checker Storm.

Storm is under the GPL, so nothing installs it for you: `pip install stormpy`. It runs with its
default solvers, on a matrix that is already built. Our times include all that a query does.
"""

import itertools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ctbn_jax as ctbn
from experiments import networks
from experiments.benchmarks import peers, scipy_peer
from experiments.benchmarks.harness import Report, Target, require_agreement

_AGREEMENT = 1e-5  # relative; Storm's solvers stop at 1e-6

Event = dict[str, str]


def ours(question: str, model: networks.Model, event: Event, time: float) -> Callable[[], Any]:
    net = ctbn.from_dict(model)
    return {
        "transient": lambda: ctbn.infer(net, time, variables=event).prob(event),
        "long run": lambda: ctbn.stationary(net, variables=event).prob(event),
        "mean passage": lambda: ctbn.passage(net, event).mean(),
    }[question]


def storm(question: str, model: networks.Model, event: Event, time: float) -> Callable[[], Any]:
    import stormpy  # pyright: ignore[reportMissingImports]

    formula = {
        "transient": f'P=? [F[{time},{time}] "event"]',
        "long run": 'LRA=? ["event"]',
        "mean passage": 'T=? [F "event"]',
    }[question]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "model.sm")
        file.write_text(as_prism(model, event))
        program = stormpy.parse_prism_program(str(file))
    properties = stormpy.parse_properties(formula, program)
    chain = stormpy.build_model(program, properties)
    (start,) = chain.initial_states

    def work() -> float:
        result = stormpy.model_checking(chain, properties[0], only_initial_states=True)
        return result.get_value(start)

    return work


def as_prism(model: networks.Model, event: Event) -> str:
    """In the PRISM language, with the label "event". Each variable must start in one state."""
    variables, sizes = model["variables"], scipy_peer.sizes_of(model)
    lines = ["ctmc", "module network"]
    for index, own in enumerate(variables.values()):
        lines.append(
            f"v{index}: [0..{sizes[index] - 1}] init {own['states'].index(own['initial'])};"
        )
    for index, (parents, tables) in enumerate(scipy_peer.rate_tables(model)):
        cases = itertools.product(*(range(sizes[parent]) for parent in parents))
        for case, rates in zip(cases, tables, strict=True):
            given = "".join(f" & v{p}={state}" for p, state in zip(parents, case, strict=True))
            lines += [
                f"<> v{index}={old}{given} -> {rates[old, new]:.17g}: (v{index}'={new});"
                for old, new in zip(*rates.nonzero(), strict=True)
            ]
    tests = (
        f"v{list(variables).index(name)}={variables[name]['states'].index(state)}"
        for name, state in event.items()
    )
    return "\n".join([*lines, "endmodule", f'label "event" = {" & ".join(tests)};', ""])


def run(settings: dict[str, Any], out: Path) -> Report:
    report, model, cores = Report(), networks.ring(settings["ring"]), settings["cores"]
    if not peers.installed("stormpy"):
        return report

    def compare(label: str, question: str, event: Event, least: float) -> None:
        name, problem = (
            f"ring {settings['ring']}, {label}",
            (question, model, event, settings["time"]),
        )
        own = report.measure(name, ours, *problem, cores=cores, repeats=settings["repeats"])
        other = report.measure(
            f"{name}, Storm", storm, *problem, cores=cores, repeats=settings["storm_repeats"]
        )
        require_agreement(name, own.value, other.value, _AGREEMENT * abs(own.value))
        report.targets.append(
            Target(f"{name}: times faster than Storm", other.warm / own.warm, at_least=least)
        )

    # Two spins, since by symmetry one is up for half of the long run at any coupling.
    for question in ("transient", "long run"):
        compare(question, question, {"X0": "up", "X1": "up"}, 1)
    for count in settings["spins_down"]:
        event = {f"X{index}": "down" for index in range(count)}
        compare(f"mean passage to {count} spins down", "mean passage", event, 8)
    return report
