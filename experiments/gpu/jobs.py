"""The main jobs, called as a user would call them. Each returns the work to time."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import ctbn_jax as ctbn
from ctbn_jax._jax.backend import as_accelerator
from experiments.benchmarks.harness import Later
from experiments.gpu import kernels
from experiments.gpu.kernels import event, evidence, panel

_LONG_SECONDS = 1.0  # a warm call this long is not repeated


class Found(NamedTuple):
    """Arrays to compare, with their standard errors if rounding can change which are sampled."""

    values: Any
    errors: Any = None


Work = Callable[[], Found]


def readme(net: ctbn.Network) -> Work:
    ask = kernels.readme(net)[0]
    return lambda: Found(ask(net))


def exact(net: ctbn.Network, engine: Any) -> Work:
    return _inference(net, ctbn.Exact(engine))


def marginals(net: ctbn.Network) -> Work:
    return lambda: Found(kernels.some_marginals(ctbn.infer(net, 1.0)))


def gradient(net: ctbn.Network) -> Work:
    ask = jax.jit(kernels.gradient(net)[0])

    def work() -> Found:
        value, slopes = ask(net)
        return Found((value, slopes.rate_stacks))

    return work


def batch(net: ctbn.Network, networks: int) -> Work:
    scales = np.linspace(0.5, 2, networks)
    nets = jax.jit(jax.vmap(lambda k: ctbn.what_if(net, scale=dict.fromkeys(net.variables, k))))
    function, _, *rest = kernels.smoothing(net)
    ask, scaled = jax.jit(jax.vmap(function, (0, None, None))), nets(scales)
    return lambda: Found(ask(scaled, *rest))


def long_run(net: ctbn.Network) -> Work:
    return lambda: Found(kernels.some_marginals(ctbn.stationary(net)))


def passage(net: ctbn.Network) -> Work:
    return lambda: Found(ctbn.passage(net, f"{event(net, 0)} & {event(net, -1)}").mean())


def simulation(net: ctbn.Network, paths: int, horizon: float, max_events: Any = None) -> Work:
    """With `max_events`, it is under `jit`."""

    def draw(net: ctbn.Network, key: jax.Array) -> ctbn.Paths:
        return ctbn.simulate(net, key, horizon=horizon, paths=paths, max_events=max_events)

    run, key = jax.jit(draw) if max_events else draw, jax.random.key(0)

    def work() -> Found:
        drawn = jax.block_until_ready(run(net, key))

        def mean_of(column: jax.Array) -> Later:
            def mean() -> np.ndarray:
                happened = np.asarray(drawn.movers) >= 0
                return np.mean(np.asarray(column), dtype=float, where=happened)

            return Later(mean)

        counts = Later(lambda: np.mean(np.asarray(drawn.num_events), dtype=float))
        return Found([counts, *map(mean_of, (drawn.times, drawn.movers, drawn.states))])

    return work


def statistics(net: ctbn.Network, paths: int, horizon: float) -> Work:
    def work() -> Found:
        found = ctbn.simulate_statistics(net, jax.random.key(0), horizon=horizon, paths=paths)
        return Found((found.time_stacks, found.count_stacks))

    return work


def likelihood(net: ctbn.Network, subjects: int) -> Work:
    data, ask = panel(net, subjects), jax.jit(jax.value_and_grad(ctbn.log_likelihood))

    def work() -> Found:
        value, slopes = ask(net, data)
        return Found((value, slopes.rate_stacks))

    return work


def clique_tree(net: ctbn.Network) -> Work:
    return _inference(net, ctbn.CliqueTree(every=0.1, check=False))


def mean_field(net: ctbn.Network) -> Work:
    tolerance = 1e-11 if jax.config.jax_enable_x64 else 1e-5  # below that of the comparison
    return _inference(net, ctbn.MeanField(tolerance=tolerance))


def importance(net: ctbn.Network, samples: int) -> Work:
    return _inference(net, ctbn.Importance(samples))


def gibbs(net: ctbn.Network, samples: int, chains: int, warmup: int) -> Work:
    return _inference(net, ctbn.Gibbs(samples, chains=chains, warmup=warmup))


def _inference(net: ctbn.Network, method: ctbn.AbstractMethod) -> Work:
    seen, key = evidence(net), jax.random.key(0)

    def work() -> Found:
        answer = ctbn.infer(net, [0.5, 1.5], seen, method=method, key=key)
        names = kernels.some_names(answer)
        errors = answer.stderr and [answer.stderr.marginal(name) for name in names]
        return Found([answer.marginal(name) for name in names], errors)

    return work


JOBS: dict[str, Callable[..., Work]] = {
    job.__name__: job
    for job in (
        *(readme, exact, marginals, gradient, batch, long_run, passage),
        *(simulation, statistics, likelihood, clique_tree, mean_field, importance, gibbs),
    )
}


def prepare(job: str, network: str, **settings: Any) -> Work:
    return JOBS[job](kernels.network(network), **settings)


class Timing(NamedTuple):
    compile: float
    warm: float
    repeatable: bool
    """Whether every call gave the same bits."""
    found: Found


def measure(
    job: dict[str, Any], precision: str, place: str, repeats: int
) -> Iterator[Timing | None]:
    """The first call, and then the warm ones."""
    if place != "gpu":
        jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", precision == "float64")
    jax.config.update("jax_enable_compilation_cache", False)
    with as_accelerator() if place == "stand-in" else contextlib.nullcontext():
        work, seconds, answers = prepare(**job), [], []
        for call in range(1 + repeats):
            start = time.perf_counter()
            found = jax.block_until_ready(work())
            seconds.append(time.perf_counter() - start)
            answers.append(jax.tree.map(np.asarray, found))
            del found
            if call == 0:
                yield None
            elif seconds[-1] > _LONG_SECONDS:
                break
    bits = {b"".join(x.tobytes() for x in jax.tree.leaves(answer)) for answer in answers}
    warm = min(seconds[1:])
    yield Timing(max(seconds[0] - warm, 0), warm, len(bits) == 1, answers[-1])


def difference(ours: Found, theirs: Found) -> float:
    """In standard errors if there are any, and else relative to the largest entry of each array."""
    pairs = zip(*map(jax.tree.leaves, (ours.values, theirs.values)), strict=True)
    gaps = [np.abs(np.subtract(*pair, dtype=float)) for pair in pairs]
    if ours.errors is None:
        units = [np.abs(value).max() for value in jax.tree.leaves(theirs.values)]
    else:
        units = [*map(np.hypot, *map(jax.tree.leaves, (ours.errors, theirs.errors)))]
    return float(np.max([np.max(gap / unit) for gap, unit in zip(gaps, units, strict=True)]))
