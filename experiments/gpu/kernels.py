"""The main kernels, each as a function for `jit` and its arguments, on any network."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import ctbn_jax as ctbn
from ctbn_jax._model.terms import solving_structure
from ctbn_jax._simulate import stream
from ctbn_jax._simulate.recorders import StatisticsRecorder
from ctbn_jax._simulate.sampler import state_bits
from ctbn_jax._simulate.simulate import prepare
from ctbn_jax._simulate.summaries import Flows
from experiments import networks

_EXACT = ctbn.Exact()
Traceable = tuple[Any, ...]
"""A function, and then its arguments."""


def network(name: str) -> ctbn.Network:
    """A bundled model, `ring 20`, `chain 200`, or `random 2x10 3x4`: ten of 2 states, four of 3."""
    family, *counts = name.split()
    if not counts:
        return ctbn.load(family)
    if family != "random":
        return ctbn.from_dict(getattr(networks, family)(*map(int, counts)))
    sizes = np.repeat(*np.array([count.split("x") for count in counts], int).T)
    mixed = np.random.default_rng(0).permutation(sizes)
    return ctbn.from_dict(networks.random_network(mixed.tolist()))


def event(net: ctbn.Network, place: int) -> str:
    """That the variable at this place is in its first state."""
    variable = list(net.variables.values())[place]
    return f"{variable.name}={variable.states[0]}"


def evidence(net: ctbn.Network) -> ctbn.BoundEvidence:
    """An instant and an interval."""
    return ctbn.Evidence.parse(f"{event(net, 0)}@1", f"{event(net, -1)}@2..2.25").bind(net)


def panel(net: ctbn.Network, subjects: int, visits: int = 5) -> ctbn.Dataset:
    """Random snapshots at uneven times, from the last states on. A third of them are blank."""
    rng, rows = np.random.default_rng(0), subjects * visits
    table = {
        "id": np.repeat(np.arange(subjects), visits),
        "time": rng.uniform(0.2, 1.5, (subjects, visits)).cumsum(1).ravel(),
    }
    for name, variable in net.variables.items():
        states = rng.choice(variable.states, rows)
        states[::visits] = variable.states[-1]
        table[name] = np.where(rng.random(rows) < 1 / 3, "", states)
    return ctbn.Dataset(net, table, observed="panel")


def some_names(answer: ctbn.Answer) -> list[str]:
    """The first variable, the last, and one between."""
    return [answer.variables[place].name for place in (0, len(answer.variables) // 2, -1)]


def some_marginals(answer: ctbn.Answer) -> list[jax.Array]:
    return [answer.marginal(name) for name in some_names(answer)]


def readme(net: ctbn.Network) -> Traceable:
    seen, times = ctbn.Evidence.parse("Hungry=no@1", "Drowsy=yes@3"), [0.5, 1, 2, 3, 4, 5, 6]
    return lambda net: ctbn.infer(net, times, seen, variables="Pain").marginal("Pain"), net


def marginals(net: ctbn.Network) -> Traceable:
    return lambda net: [*map(ctbn.infer(net, 1.0).marginal, net.variables)], net


def smoothing(net: ctbn.Network, method: ctbn.AbstractMethod = _EXACT) -> Traceable:
    def ask(net: ctbn.Network, seen: ctbn.BoundEvidence, key: jax.Array) -> Any:
        return some_marginals(ctbn.infer(net, [1.5], seen, method=method, key=key))

    return ask, net, evidence(net), jax.random.key(0)


def implicit(net: ctbn.Network) -> Traceable:
    return lambda net: some_marginals(ctbn.infer(net, 1.0, method=ctbn.Exact("implicit"))), net


def conditional(net: ctbn.Network) -> Traceable:
    """Up to 16 variables out of order, given one more."""
    first, *others = np.random.default_rng(0).permutation([*net.variables])[:17].tolist()
    given = {first: net.variables[first].states[0]}
    return lambda net: ctbn.infer(net, [1.0, 2.0]).joint(*others, given=given), net


def held(net: ctbn.Network) -> Traceable:
    name, state = event(net, 1).split("=")
    schedule = ctbn.what_if(net, hold={name: state}, at=0.5)
    return lambda schedule: some_marginals(ctbn.infer(schedule, 1.0)), schedule


def _probability(net: ctbn.Network, method: ctbn.AbstractMethod = _EXACT) -> jax.Array:
    name = next(iter(net.variables))
    return ctbn.infer(net, 1.0, method=method).marginal(name)[0]


def gradient(net: ctbn.Network) -> Traceable:
    return jax.value_and_grad(_probability), net


def implicit_gradient(net: ctbn.Network) -> Traceable:
    return jax.grad(lambda net: _probability(net, ctbn.Exact("implicit"))), net


def batch(net: ctbn.Network) -> Traceable:
    return jax.vmap(_probability), jax.tree.map(lambda x: np.stack([x] * 3), net)


def batch_gradient(net: ctbn.Network) -> Traceable:
    return jax.vmap(jax.grad(_probability)), batch(net)[1]


def evidence_gradient(net: ctbn.Network) -> Traceable:
    def log_evidence(net: ctbn.Network, seen: ctbn.BoundEvidence) -> Any:
        return ctbn.infer(net, 0.0, seen, filtered=True).log_evidence

    return jax.grad(log_evidence), net, evidence(net)


def expected(net: ctbn.Network) -> Traceable:
    return lambda net: ctbn.expected_statistics(net, 1.0), net


def reward(net: ctbn.Network) -> Traceable:
    return lambda net: ctbn.expected_reward(net, {event(net, 0): 1.0}, discount=0.1), net


def long_run(net: ctbn.Network) -> Traceable:
    return lambda net: some_marginals(ctbn.stationary(net)), net


def long_run_gradient(net: ctbn.Network) -> Traceable:
    return jax.grad(lambda net: some_marginals(ctbn.stationary(net))[0][0]), net


def _wait(net: ctbn.Network) -> ctbn.PhaseType:
    return ctbn.passage(net, f"{event(net, 0)} & {event(net, -1)}")


def passage(net: ctbn.Network) -> Traceable:
    return lambda net: _wait(net).mean(), net


def passage_of_many(net: ctbn.Network) -> Traceable:
    """A target that names every variable, and so makes every family wide."""
    target = "3 of " + " | ".join(event(net, place) for place in range(len(net.variables)))
    return lambda net: ctbn.passage(net, target).mean(), net


def passage_curve(net: ctbn.Network) -> Traceable:
    return lambda net: _wait(net).cdf([1.0, 2.0]), net


def passage_gradient(net: ctbn.Network) -> Traceable:
    return jax.grad(passage(net)[0]), net


def clique_tree(net: ctbn.Network) -> Traceable:
    return smoothing(net, ctbn.CliqueTree(every=0.25))


def clique_tree_gradient(net: ctbn.Network) -> Traceable:
    return jax.grad(lambda net: _probability(net, ctbn.CliqueTree("subsystem", every=0.25))), net


def mean_field(net: ctbn.Network) -> Traceable:
    return smoothing(net, ctbn.MeanField())


def mean_field_gradient(net: ctbn.Network) -> Traceable:
    return jax.grad(lambda net: _probability(net, ctbn.MeanField())), net


def importance(net: ctbn.Network) -> Traceable:
    return smoothing(net, ctbn.Importance())


def gibbs(net: ctbn.Network) -> Traceable:
    return smoothing(net, ctbn.Gibbs())


def posterior_paths(net: ctbn.Network) -> Traceable:
    def draw(net: ctbn.Network, key: jax.Array) -> ctbn.Paths:
        seen = ctbn.Evidence.parse(f"{event(net, 0)}@1")
        return ctbn.posterior_paths(net, key, seen, horizon=2.0, paths=1000)

    return draw, net, jax.random.key(0)


def likelihood(net: ctbn.Network) -> Traceable:
    return ctbn.log_likelihood, net, panel(net, 20)


def likelihood_gradient(net: ctbn.Network) -> Traceable:
    return jax.value_and_grad(ctbn.log_likelihood), net, panel(net, 20)


def cohort_gradient(net: ctbn.Network) -> Traceable:
    """284,600 rows of one variable, whose last state absorbs and is timed exactly."""
    (variable,), rng, shape = net.variables.values(), np.random.default_rng(0), (56_920, 5)
    states = rng.choice(variable.states[:-1], shape)
    states[::2, -1] = variable.states[-1]
    table = {
        "id": np.repeat(np.arange(shape[0]), shape[1]),
        "time": rng.uniform(0.1, 18, shape).cumsum(1).ravel(),
        variable.name: states.ravel(),
    }
    death = {variable.name: variable.states[-1]}
    data = ctbn.Dataset(net, table, observed="panel", exact_entry=death)
    return jax.value_and_grad(ctbn.log_likelihood), net, data


def simulation(net: ctbn.Network) -> Traceable:
    def draw(net: ctbn.Network, key: jax.Array) -> Any:
        paths = ctbn.simulate(net, key, horizon=2.0, paths=100_000, max_events=256)
        return paths.at(1.0), paths.statistics(net)

    return draw, net, jax.random.key(0)


def _streamed(net: ctbn.Network, recorder: Any, events: bool = False) -> Traceable:
    """One batch of a million paths, as it is drawn outside `jit`."""
    plan, count, _ = prepare(net, jax.random.key(0), 10.0, 10**6, 0)
    shape = stream.batch_shape(plan, recorder, count, 0)
    rows = stream.batch_room(shape, shape.lanes, 0, np.zeros(0), 1)[0] * events
    draw = functools.partial(stream.draw_part, shape, rows, state_bits(plan.structure.sizes).dtype)
    own = np.zeros(1, np.uint32), *np.zeros((3, 1), np.int32)
    return draw, own, plan.tables, np.zeros(2, np.uint32), recorder


def streamed_paths(net: ctbn.Network) -> Traceable:
    return _streamed(net, None, events=True)


def streamed_marginals(net: ctbn.Network) -> Traceable:
    everyone: Any = tuple(range(len(net.variables))), np.linspace(0, 10, 101)
    return _streamed(net, Flows(net.structure, *everyone))


def streamed_statistics(net: ctbn.Network) -> Traceable:
    return _streamed(net, StatisticsRecorder(solving_structure(net.structure)))


def path_gradient(net: ctbn.Network) -> Traceable:
    def estimate(schedule: ctbn.Schedule, key: jax.Array) -> Any:
        paths = ctbn.simulate(schedule, key, horizon=2.0, paths=10_000, max_events=256)
        return ctbn.likelihood_ratio_gradient(schedule, paths, paths.num_events)

    return estimate, ctbn.Schedule([net, net], [1.0]), jax.random.key(0)


def marginalization(net: ctbn.Network) -> Traceable:
    def reduce(net: ctbn.Network) -> Any:
        joint, first = ctbn.amalgamate(net), next(iter(net.variables))
        start = np.full(len(joint.rates), 1 / len(joint.rates))
        settings = {"linear": {}, "subsystem": {"t_star": 0.5}, "occupancy": {"duration": 0.5}}
        return [ctbn.marginalize(joint, first, start, m, **more) for m, more in settings.items()]

    return reduce, net


KERNELS: dict[str, Callable[[ctbn.Network], Traceable]] = {
    kernel.__name__: kernel
    for kernel in (
        *(readme, marginals, smoothing, implicit, conditional, held, expected, reward),
        *(gradient, implicit_gradient, batch, batch_gradient, evidence_gradient),
        *(long_run, long_run_gradient, passage, passage_of_many, passage_curve, passage_gradient),
        *(clique_tree, clique_tree_gradient, importance, gibbs, posterior_paths, marginalization),
        *(mean_field, mean_field_gradient),
        *(likelihood, likelihood_gradient, cohort_gradient, simulation, path_gradient),
        *(streamed_paths, streamed_marginals, streamed_statistics),
    )
}
