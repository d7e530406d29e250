"""The paper's argument against time slices (§1, §7): error and cost against the step size.

The sliced model is the dynamic Bayesian network with the same graph. In one slice each variable
moves by its own exact transition matrix, given its parents' states at the slice's start.
"""

import functools
import json
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax

import ctbn_jax as ctbn
from ctbn_jax._cli.output import print_table
from ctbn_jax._io.files import write_text
from ctbn_jax._jax.tables import spread
from ctbn_jax._plot.canvas import canvas, colour, save_figure
from experiments.settings import start


def filter_in_slices(
    net: ctbn.Network, step: float, times: Sequence[float], evidence: ctbn.Evidence
) -> Callable[[], jax.Array]:
    """The work of filtering with point observations. It returns the joint table at each time."""
    names, bound = list(net.variables), jax.device_get(evidence.bind(net))
    families = tuple(
        (*(names.index(parent.name) for parent in cim.parents), axis)
        for axis, cim in enumerate(net.cims.values())
    )
    matrices = [scipy.linalg.expm(np.asarray(cim.matrix) * step) for cim in net.cims.values()]
    initial = ctbn.infer(net, 0.0).joint(*names)
    weights = [
        spread(row[: bound.observed[v].size], [names.index(bound.observed[v].name)], len(names))
        for v, row in zip(bound.points.variables, bound.points.likelihoods, strict=True)
    ] + [1.0] * len(times)
    slices = np.rint(np.concatenate([bound.points.times, times]) / step).astype(int)
    order = np.argsort(slices, kind="stable")
    weights = np.stack([np.broadcast_to(weights[event], initial.shape) for event in order])
    gaps, rows = np.diff(slices[order], prepend=0), np.argsort(order)[-len(times) :]
    return functools.partial(
        _filter, families, *jax.device_put((matrices, initial, gaps, weights, rows))
    )


@jax.jit(static_argnums=0)
def _filter(
    families: tuple[tuple[int, ...], ...],
    matrices: list[jax.Array],
    initial: jax.Array,
    gaps: jax.Array,
    weights: jax.Array,
    rows: jax.Array,
) -> jax.Array:
    count = len(families)
    factors = []
    for matrix, family in zip(matrices, families, strict=True):
        factors += [matrix, [*family, count + family[-1]]]

    def one_slice(_: Any, joint: jax.Array) -> jax.Array:
        return jnp.einsum(joint, list(range(count)), *factors, list(range(count, 2 * count)))

    def to_event(joint: jax.Array, event: Any) -> tuple[jax.Array, jax.Array]:
        joint = lax.fori_loop(0, event[0], one_slice, joint) * event[1]
        return (joint / joint.sum(),) * 2

    return lax.scan(to_event, initial, (gaps, weights))[1][rows]


def timed(work: Callable[[], jax.Array], repeats: int) -> tuple[np.ndarray, float]:
    """The result, and the seconds of the fastest call after the first."""
    result, seconds = np.asarray(work()), []
    for _ in range(repeats):
        begun = time.perf_counter()
        jax.block_until_ready(work())
        seconds.append(time.perf_counter() - begun)
    return result, min(seconds)


def draw(results: dict[str, Any], unit: str | None) -> Any:
    steps, errors, costs = (
        [row[column] for row in results["sliced"]] for column in ("step", "error", "time (ms)")
    )
    with canvas(8, 3.2) as figure:
        error, cost = figure.subplots(1, 2)
        error.loglog(steps, errors, "o-", color=colour(1))
        error.set(ylabel="total variation distance", title="Error of time slices")
        cost.loglog(steps, costs, "o-", color=colour(1), label="time slices")
        cost.axhline(results["exact (ms)"], color=colour(0), label="exact")
        cost.set(ylabel="time (ms)", title="Cost")
        cost.legend()
        for panel in (error, cost):
            panel.set_xlabel(f"step ({unit})" if unit else "step")
    return figure


def main() -> None:
    settings, out = start("time_slices", __doc__)
    net, evidence = ctbn.load(settings["model"]), ctbn.Evidence.parse(settings["observations"])
    times, steps, repeats = settings["times"], settings["steps"], settings["repeats"]
    exact, exact_seconds = timed(
        lambda: ctbn.infer(net, times, evidence, filtered=True).joint(*net.variables), repeats
    )
    errors, costs = [], []
    for step in steps:
        sliced, seconds = timed(filter_in_slices(net, step, times, evidence), repeats)
        errors.append(float(np.abs(sliced - exact).reshape(len(times), -1).sum(1).max() / 2))
        costs.append(1000 * seconds)
    rows = [
        [step, round(max(times) / step), float(f"{error:.2g}"), float(f"{cost:.2g}")]
        for step, error, cost in zip(steps, errors, costs, strict=True)
    ]
    header = ["step", "slices", "error", "time (ms)"]
    print_table(header, rows)
    print(f"\nexact, in continuous time: {1000 * exact_seconds:.2g} ms")
    results = {
        "sliced": [dict(zip(header, row, strict=True)) for row in rows],
        "exact (ms)": 1000 * exact_seconds,
    }
    write_text(out / "time_slices.json", json.dumps(results, indent=1) + "\n")
    save_figure(draw(results, net.time_unit), out / "time_slices.png")


if __name__ == "__main__":
    main()
