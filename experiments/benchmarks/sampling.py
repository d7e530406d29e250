"""How long Gibbs sampling takes to reach a precision on every marginal of a large ring."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks.harness import Report, Target, require_agreement
from experiments.networks import ring
from experiments.spin_evidence import spin_observations

_MOST_STANDARD_ERRORS = 4


def run(settings: dict[str, Any], out: Path) -> Report:
    report, cores = Report(), settings["cores"]
    small, large = settings["small_variables"], settings["variables"]
    exact, sampled = (
        report.measure(
            f"{name}, {small}-ring", _ring, settings, small, name, cores=cores, repeats=0
        )
        for name in ("Exact", "Gibbs")
    )
    scores = (sampled.value["up"] - exact.value["up"]) / sampled.value["stderr"]
    require_agreement("Gibbs, in standard errors", scores, 0, _MOST_STANDARD_ERRORS)
    timed = report.measure(
        f"Gibbs, {large}-ring", _ring, settings, large, "Gibbs", cores=cores, repeats=1
    )
    found = timed.value
    report.targets += [
        Target(
            f"{small}-ring: standard errors from exact",
            np.abs(scores).max(),
            at_most=_MOST_STANDARD_ERRORS,
        ),
        Target(
            f"{large}-ring: largest standard error",
            found["stderr"].max(),
            at_most=settings["precision"],
        ),
        Target(
            f"{large}-ring: R-hat, after {found['samples']:,} sweeps",
            float(found["r_hat"]),
            at_most=1.1,
        ),
        Target(f"{large}-ring: seconds, warm", timed.warm, at_most=settings["most_seconds"]),
        Target(
            f"{large}-ring: seconds, compiling too", timed.first, at_most=settings["most_seconds"]
        ),
    ]
    return report


def _ring(settings: dict[str, Any], count: int, name: str) -> Callable[[], Any]:
    import jax

    import ctbn_jax as ctbn

    method = ctbn.Exact()
    if name == "Gibbs":
        jax.config.update("jax_num_cpu_devices", settings["cores"])
        method = ctbn.Gibbs(
            settings["round_samples"],
            precision=settings["precision"],
            chains=settings["chains"],
            warmup=settings["warmup"],
            devices=jax.devices(),
        )
    net = ctbn.from_dict(ring(count))
    each = max(2, round(count * settings["observed_share"]))
    evidence = ctbn.Evidence.parse(spin_observations(count, each, settings["observed_at"]))

    def work() -> dict[str, Any]:
        answer = ctbn.infer(net, settings["times"], evidence, method=method, key=jax.random.key(0))
        found = {
            "up": np.array([np.asarray(answer.marginal(name))[:, 1] for name in net.variables])
        }
        if answer.stderr is None or (run := answer.diagnostics) is None:
            return found
        errors = np.array(
            [np.asarray(answer.stderr.marginal(name))[:, 1] for name in net.variables]
        )
        return found | {"stderr": errors, "r_hat": run.r_hat, "samples": run.samples}

    return work
