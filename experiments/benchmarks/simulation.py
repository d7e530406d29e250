"""Simulation against a Numba loop, causal-hub and pyAgrum, and its cost against size.

Every contender keeps every event. Each is checked against the exact expected number of jumps.
"""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.linalg

import ctbn_jax as ctbn
from ctbn_jax._cli.output import print_table, progress
from ctbn_jax._plot.canvas import canvas, colour, save_figure
from ctbn_jax._simulate import tables
from experiments import networks
from experiments.benchmarks import peers
from experiments.benchmarks.harness import Later, Report, Target, require_agreement

Work = Callable[[], Any]


def _devices() -> list[Any]:
    jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)))
    return jax.devices()


def _jumps(paths: ctbn.Paths) -> Later:
    if not np.all(np.asarray(paths.complete)):
        raise SystemExit("a path outgrew max_events")
    return Later(lambda: np.bincount(np.asarray(paths.movers).ravel().astype(int) + 1)[1:])


def ours(model: networks.Model, paths: int, horizon: float) -> Work:
    devices, net, key = _devices(), ctbn.from_dict(model), jax.random.key(0)
    return lambda: _jumps(ctbn.simulate(net, key, horizon=horizon, paths=paths, devices=devices))


def ours_by_tree(model: networks.Model, paths: int, horizon: float) -> Work:
    """The method for large networks on a small one, to show how its own cost grows."""
    tables.fits_joint_table = lambda structure: False
    return ours(model, paths, horizon)


def ours_jitted(model: networks.Model, paths: int, horizon: float, max_events: int) -> Work:
    net, key = ctbn.from_dict(model), jax.random.key(0)
    draw = jax.jit(ctbn.simulate, static_argnames=("paths", "max_events"))
    return lambda: _jumps(draw(net, key, horizon=horizon, paths=paths, max_events=max_events))


def ours_streamed(model: networks.Model, paths: int, horizon: float) -> Work:
    devices, net, key = _devices(), ctbn.from_dict(model), jax.random.key(0)

    def work() -> Any:
        with progress("simulating", paths, " paths") as advance:
            total = ctbn.simulate_statistics(
                net, key, horizon=horizon, paths=paths, devices=devices, progress=advance
            )
        return np.array([np.sum(counts) for counts in jax.device_get(total).counts.values()])

    return work


def numba(model: networks.Model, paths: int, horizon: float) -> Work:
    from experiments.benchmarks.numba_sampler import numba_sampler

    draw = numba_sampler(model)

    def work() -> Later:
        events = draw(paths, horizon)
        return Later(lambda: np.bincount(events[1]))

    return work


def causal_hub(model: networks.Model, paths: int, horizon: float) -> Work:
    theirs = peers.to_causal_hub(ctbn.from_dict(model))

    def count(drawn: Any) -> Any:
        jumps = sum((np.diff(path.values(), axis=0) != 0).sum(0) for path in drawn.values())
        return [jumps[list(drawn.labels()).index(name)] for name in model["variables"]]

    def work() -> Later:
        drawn = theirs.sample(n=paths, max_time=horizon, seed=1, parallel=False)
        return Later(lambda: count(drawn))

    return work


def pyagrum(model: networks.Model, paths: int, horizon: float) -> Work:
    from pyagrum.ctbn import ForwardSamplingInference

    theirs = peers.to_pyagrum(ctbn.from_dict(model))

    def draw() -> list[Any]:
        sampler = ForwardSamplingInference(theirs)
        sampler.makeInference(horizon, 0)
        return sampler.trajectory

    def work() -> Later:
        movers = [name for _ in range(paths) for time, name, _ in draw() if 0 < time < horizon]
        return Later(lambda: [movers.count(name) for name in model["variables"]])

    return work


def expected_jumps(model: networks.Model, horizon: float) -> np.ndarray:
    with jax.enable_x64(True):
        expected = jax.device_get(ctbn.expected_statistics(ctbn.from_dict(model), horizon))
    return np.array([np.sum(counts) for counts in expected.counts.values()])


def ring_jumps(size: int, horizon: float) -> np.ndarray:
    """Expected jumps of each spin, from the linear equations for correlations (Glauber, 1963)."""
    # With c[d] the correlation at distance d, a spin jumps at the rate 1 − tanh(1) c[1].
    coupling, inner = np.tanh(1), size - 1
    system = np.zeros((inner + 2, inner + 2))  # c[1:], then the constant 1, then the jumps
    system[:inner, :inner] = 2 * coupling * (np.eye(inner, k=1) + np.eye(inner, k=-1)) - 4 * np.eye(
        inner
    )
    system[[0, inner - 1], inner] = 2 * coupling
    system[-1, [0, inner]] = -coupling, 1
    return np.full(size, scipy.linalg.expm(system * horizon)[-1, :-1].sum())


def run(settings: dict[str, Any], out: Path) -> Report:
    report, speed, repeats = Report(), {}, settings["repeats"]

    def measure(
        name: str, expected: Any, work: Any, model: Any, paths: int, *rest: Any, **how: Any
    ) -> None:
        found = report.measure(
            name, work, model, paths, *rest, **{"cores": 1, "repeats": repeats} | how
        )
        # In units of a Poisson count's deviation. These counts vary by up to about twice that.
        unit = np.sqrt(paths * expected)
        require_agreement(name, found.value / unit, paths * expected / unit, 10)
        speed[name] = found.value.sum() / found.warm / 1e6
        print(f"  {speed[name]:.3g} million events a second", file=sys.stderr, flush=True)

    drug = ctbn.to_dict(ctbn.load("drug"))
    paths, horizon = settings["drug"]["paths"], settings["drug"]["horizon"]
    expected = expected_jumps(drug, horizon)
    measure("drug", expected, ours, drug, paths, horizon)
    measure("drug, Numba", expected, numba, drug, paths, horizon)
    measure("drug, two cores", expected, ours, drug, paths, horizon, cores=2)
    measure(
        "drug, under jit",
        expected,
        ours_jitted,
        drug,
        paths,
        horizon,
        settings["drug"]["max_events"],
        repeats=3,
    )
    uniform = peers.from_uniform_start(drug)
    for name, work, model in (("causal-hub", causal_hub, drug), ("pyAgrum", pyagrum, uniform)):
        if peers.installed(work.__name__):
            expected, count = expected_jumps(model, horizon), settings["slow_peers"][name]
            measure(f"drug, {name}", expected, work, model, count, horizon, repeats=1)
    paths, horizon = settings["short"]["paths"], settings["short"]["horizon"]
    expected = expected_jumps(drug, horizon)
    measure("short paths", expected, ours, drug, paths, horizon, repeats=4)
    measure("short paths, Numba", expected, numba, drug, paths, horizon, repeats=4)
    paths, horizon = settings["streamed"]["paths"], settings["streamed"]["horizon"]
    expected = expected_jumps(drug, horizon)
    for name, count in (("streamed", 1), ("streamed, two cores", 2)):
        measure(name, expected, ours_streamed, drug, paths, horizon, cores=count, repeats=2)

    sizes, events = settings["rings"], settings["ring_events"]
    for size in sizes:
        model, horizon = networks.ring(size), events["path"] * np.cosh(1) / size
        paths, expected = events["all"] // events["path"], ring_jumps(size, horizon)
        measure(f"ring {size}", expected, ours, model, paths, horizon, repeats=4)
        measure(f"ring {size}, Numba", expected, numba, model, paths // 4, horizon, repeats=2)
        if size == sizes[0]:
            measure(
                f"ring {size}, by tree", expected, ours_by_tree, model, paths, horizon, repeats=4
            )
    print_table(
        ["work", "million events a second"], [[n, float(f"{s:.3g}")] for n, s in speed.items()]
    )
    _draw(sizes, speed, out)

    measured, small, large = report.measurements, f"ring {sizes[0]}", f"ring {sizes[-1]}"
    both = "streamed, two cores"
    report.targets += [
        Target("drug: times the Numba loop", speed["drug"] / speed["drug, Numba"], at_least=2),
        Target("drug: two cores over one", speed["drug, two cores"] / speed["drug"], at_least=1.7),
        Target(f"{large}: cost of an event over {small}", speed[small] / speed[large], at_most=4),
        Target(
            f"{large}: compile time over {small}",
            measured[large].compile / measured[small].compile,
            at_most=3,
        ),
        Target("streamed: two cores over one", speed[both] / speed["streamed"], at_least=1.7),
        Target("streamed: peak memory (GB)", measured[both].peak, at_most=1),
    ]
    return report


def _draw(sizes: list[int], speed: dict[str, float], out: Path) -> None:
    with canvas(5.5, 3.5) as figure:
        panel = figure.subplots()
        for index, (label, suffix) in enumerate((("ctbn-jax", ""), ("Numba loop", ", Numba"))):
            costs = [1e3 / speed[f"ring {size}{suffix}"] for size in sizes]
            panel.loglog(sizes, costs, "o-", color=colour(index), label=label)
        panel.set(xlabel="variables in the ring", ylabel="nanoseconds for each event")
        panel.legend()
    save_figure(figure, out / "simulation.png")
