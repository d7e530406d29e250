"""The cost of a probability's gradient in every rate, against that of the probability."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ctbn_jax as ctbn
from experiments import networks
from experiments.benchmarks.harness import Report, Target, require_agreement


def prepare(ring: int | None, time: float, gradient: bool) -> Callable[[], Any]:
    """On a ring or, without one, on the drug network with the README's evidence."""
    net = ctbn.from_dict(networks.ring(ring)) if ring else ctbn.load("drug")
    seen = None if ring else ctbn.Evidence.parse("Hungry=no@1", "Drowsy=yes@3")
    event = {"X0": "up"} if ring else {"Pain": "yes"}

    def probability(net: ctbn.Network) -> jax.Array:
        return ctbn.infer(net, time, seen, variables=event).prob(event)

    compiled = jax.jit(jax.value_and_grad(probability) if gradient else probability)
    return lambda: compiled(net)


def run(settings: dict[str, Any], out: Path) -> Report:
    report = Report()
    cores = settings["cores"]
    ring = settings["ring"]
    large = settings["large_ring"]
    for name, arguments, repeats in (
        ("drug network", (None, 2.0), 200),
        (f"ring {ring}", (ring, 1.0), 5),
    ):
        value = report.measure(
            f"{name}, value", prepare, *arguments, False, cores=cores, repeats=repeats
        )
        both = report.measure(
            f"{name}, with gradient", prepare, *arguments, True, cores=cores, repeats=repeats
        )
        require_agreement(name, value.value, both.value[0], 1e-9)
        report.targets.append(
            Target(f"{name}: time over the value's", both.warm / value.warm, at_most=5)
        )
    for time in settings["large_times"]:
        name = f"ring {large}, t = {time:g}, with gradient"
        both = report.measure(name, prepare, large, time, True, cores=cores, repeats=0)
        # Scaling every rate is scaling time, whose derivative has a closed form.
        rates = ctbn.from_dict(networks.ring(large)).rate_stacks[0]
        expected = -2 * (1 - np.tanh(1)) * time * (networks.ring_up(time) - 0.5)
        require_agreement(name, np.vdot(both.value[1].rate_stacks[0], rates), expected, 1e-6)
        report.targets.append(Target(f"{name}: GB", both.peak, at_most=2))
    return report
