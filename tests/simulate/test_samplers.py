"""Each way to draw a jump, and what is added up as it runs, against an oracle and kept paths."""

import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import ctbn_jax as ctbn
from ctbn_jax._jax.backend import as_accelerator
from ctbn_jax._model.count_cells import count_cells
from ctbn_jax._model.network import rate_numbers
from ctbn_jax._model.switches import switches_of
from ctbn_jax._simulate import gather, stream
from ctbn_jax._simulate.simulate import prepare
from experiments import networks
from tests.inference.test_rules_inference import KEY, NAMES, within
from tests.rule_oracle import JOINT, PARAMETERS, STATES, RandomModel, slope
from tests.simulate.test_rules_simulation import chance
from tests.simulate.test_simulation import events, only_v3

RATIOS = {"SwitchSampler": 0, "TreeSampler": 10, "RuleSampler": 24}
each_sampler = pytest.mark.parametrize("sampler", RATIOS)


def drawn_by(sampler, model):
    net = model.network(True, RATIOS[sampler])
    assert type(prepare(net, KEY, 1.0, 1, 0)[0].tables.samplers).__name__ == sampler
    return net


def joint_states(net):
    """Those of the oracle, as `[variable, joint]`, with the rest in their first state."""
    states = np.zeros((len(net.variables), len(JOINT)), np.int32)
    states[: len(STATES)] = [[STATES[name].index(x[name]) for x in JOINT] for name in STATES]
    return states


def as_generator(states, joint, movers, targets, rates):
    """From jumps out of these joint states."""
    after, generator = states[: len(STATES), joint], np.zeros((len(JOINT),) * 2)
    after[movers, np.arange(len(joint))] = targets
    np.add.at(generator, (joint, np.ravel_multi_index(after, [*map(len, STATES.values())])), rates)
    return generator - np.diag(generator.sum(1))


@pytest.mark.parametrize("seed", range(6))
def test_the_cells_of_counts_hold_the_rates_of_the_rules(seed):
    model = RandomModel(seed, terminal=seed % 2)
    net = model.network(True, 3)
    cells, states = count_cells(net.structure), joint_states(net)
    rates = cells.terms.added_up(rate_numbers(net), np.asarray(net.rule_signs), cells.entries)
    where = np.asarray(jax.jit(cells.links.locate)(states))
    assert_array_equal(cells.own_states[where], states)
    is_in = (cells.sources == where[..., None]) & (rates > 0)
    movers, joint, entries = np.nonzero(is_in)
    targets = entries - cells.first_entries[cells.sources[entries]]
    found = as_generator(states, joint, movers, targets, rates[entries])
    assert_allclose(found, model.generator(), 1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_switches_have_the_rates_of_the_rules(seed):
    model = RandomModel(seed, terminal=seed % 2)
    net = model.network(True)
    own, states = switches_of(net.structure), joint_states(net)
    rates = own.terms.added_up(rate_numbers(net), np.asarray(net.rule_signs), own.count)
    words = np.array(jax.jit(lambda states: own.on(own.pack(states)))(states))
    is_on = words[:, None] >> np.arange(32, dtype=np.uint32)[:, None] & 1
    switch, joint = np.nonzero(is_on.reshape(own.count, -1))
    assert_array_equal(own.sources[switch], states[own.movers[switch], joint])
    found = as_generator(states, joint, own.movers[switch], own.targets[switch], rates[switch])
    assert_allclose(found, model.generator(), 1e-12)


def test_states_of_any_size_are_packed_into_words_and_back():
    sizes = [2] * 29 + [40, 1, 5, 2, 300, 1, 3] + [4] * 20
    variables = {f"X{i}": {"states": [*range(n)], "transitions": []} for i, n in enumerate(sizes)}
    variables["X0"]["transitions"] = [{"from": 0, "to": 1, "rate": 1, "when": "X29=3,39 | X33!=7"}]
    own = switches_of(ctbn.from_dict({"variables": variables}).structure)
    states = np.random.default_rng(0).integers(sizes, size=(200, len(sizes))).T
    states[33, ::2] = 7
    unpacked, on = jax.jit(lambda x: (own.unpack(own.pack(x)), own.on(own.pack(x))))(states)
    assert_array_equal(unpacked, states)
    assert_array_equal(on[0], (states[0] == 0) & (np.isin(states[29], [3, 39]) | (states[33] != 7)))


@pytest.mark.slow
@pytest.mark.optimised
@each_sampler
@pytest.mark.parametrize("x64", [True, False])
def test_joint_frequencies_are_the_oracles(sampler, x64):
    model, count = RandomModel(6), 30_000
    with jax.enable_x64(x64):
        paths = ctbn.simulate(drawn_by(sampler, model), KEY, horizon=2.0, paths=count)
        states = np.asarray(paths.at(2.0))[:, : len(STATES)]
    seen = np.bincount(np.ravel_multi_index(states.T, [*map(len, STATES.values())]), minlength=36)
    expected = count * model.initial @ scipy.linalg.expm(2 * model.generator())
    assert scipy.stats.chisquare(seen, expected).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.optimised
@each_sampler
def test_what_is_added_up_in_the_loop_is_that_of_the_kept_paths(sampler):
    net, times, run = drawn_by(sampler, RandomModel(1)), [0.0, 0.4, 0.7, 3.0, 9.0], {"paths": 3000}
    held = ctbn.what_if(net, hold={"B": "b1", "A": "a0"}, parameters={"m": 3}, at=0.4, until=3.0)
    paths = ctbn.simulate(held, KEY, horizon=9.0, **run)
    states = paths.at(times)
    for count in (4, 5):  # paths stop at few times, and at more their events are added up
        found = ctbn.simulate_marginals(held, KEY, times[:count], variables=["B", "Q"], **run)
        for event in ({"B": "b1"}, {"Q": "yes"}):
            assert_allclose(found.prob(event), np.mean(net.holds(event, states), 0)[:count], 1e-6)
    exact = ctbn.infer(held, times, variables=[*NAMES, "Q"]).marginal("Q")
    within(found.marginal("Q"), exact, found.stderr.marginal("Q"))
    kept, each = (paths.statistics(net, per_path=apart) for apart in (False, True))
    streamed = ctbn.simulate_statistics(held, KEY, horizon=9.0, **run)
    for ours, theirs in zip(*map(jax.tree.leaves, (streamed, kept)), strict=True):
        assert_allclose(ours, theirs, 1e-10)
    wanted, own = ctbn.expected_statistics(held, 9.0, variables=NAMES).rules["D"], each.rules["D"]
    for ours, theirs in zip(own, wanted, strict=True):
        within(ours.mean(0), theirs, ours.std(0) / 3000**0.5 + 1e-3)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("sampler", ["TreeSampler", "RuleSampler"])
def test_scores_are_added_up_over_the_blocks_of_a_path(sampler):
    model = RandomModel(2, terminal=False)
    net = drawn_by(sampler, model)
    found = ctbn.sensitivity(net, "Q=yes@1", samples=20_000, key=KEY)
    pairs = {
        own.name: (own, error)
        for own, error in zip(found.parameters, found.stderr.parameters, strict=True)
    }
    for name in PARAMETERS:
        own, error = (part.derivative for part in pairs[name])
        within(own, slope(lambda **c: chance(model, **c), name), error)
    found = ctbn.sensitivity(net, "Q=yes@100", samples=700, key=KEY)
    paths = ctbn.simulate(net, KEY, horizon=100.0, paths=700)
    assert paths.num_events.min() > 256
    kept = ctbn.likelihood_ratio_gradient(net, paths, net.holds("Q=yes", paths.at(100.0)))
    for own in found.parameters:
        assert_allclose(kept.gradient.parameters[own.name], own.derivative, 1e-7, 1e-12)


@pytest.mark.slow
@each_sampler
def test_a_path_does_not_depend_on_the_batch_or_the_settings(sampler):
    net = drawn_by(sampler, RandomModel(3, terminal=False))
    whole = events(ctbn.simulate(net, KEY, horizon=30.0, paths=900))
    few = jax.jit(
        lambda: ctbn.simulate(net, KEY, horizon=30.0, paths=5, first_path=880, max_events=999)
    )()
    with as_accelerator():
        wide = ctbn.simulate(net, KEY, horizon=30.0, paths=200, first_path=700)
    for ours, theirs in zip(events(few) + events(wide), whole[880:885] + whole[700:], strict=True):
        assert (ours[0], *ours[2:]) == (theirs[0], *theirs[2:])
        assert_allclose(ours[1], theirs[1], 1e-13)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("on_accelerator", [False, True])
def test_a_hubs_jump_reaches_all_its_children(on_accelerator, request):
    if on_accelerator:
        request.getfixturevalue("accelerator")
    net, count = ctbn.from_dict(networks.spins([(), *[(0,)] * 60], coupling=1)), 2000
    pair = ctbn.from_dict(networks.chain(2))
    assert prepare(net, KEY, 1.0, 1, 0)[0].tables.samplers.may_pause
    paths = ctbn.simulate(net, KEY, horizon=4.0, paths=count)
    each, exact = paths.statistics(net, per_path=True), ctbn.expected_statistics(pair, 4.0)
    streamed = ctbn.simulate_statistics(net, KEY, horizon=4.0, paths=count)
    for name in ("X1", "X30", "X60"):
        for part in ("time", "counts"):
            own = np.asarray(getattr(each, part)[name])
            within(own.mean(0), getattr(exact, part)["X1"], own.std(0) / count**0.5)
            assert_allclose(getattr(streamed, part)[name], own.sum(0), 1e-10)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_path_whose_clock_sticks_after_a_slow_start_is_refused():
    rates = np.zeros((4, 4))
    rates[0, 1], rates[0, 2], rates[2, 3], rates[3, 2] = 1, 0.01, 1e100, 1e100
    with pytest.warns(ctbn.CTBNWarning), pytest.raises(ctbn.TooLargeError, match="at the pace"):
        ctbn.simulate_statistics(only_v3(rates), KEY, horizon=10.0, paths=600)


@pytest.mark.slow
@pytest.mark.optimised
def test_float32_statistics_of_many_paths_keep_their_digits(float32, drug):
    total = ctbn.simulate_statistics(drug, KEY, horizon=3000.0, paths=3000)
    assert_allclose(np.asarray(total.time["Pain"], float).sum(), 9e6, 1e-6)


@pytest.mark.slow
@pytest.mark.optimised
def test_an_accelerator_gathers_batches_of_any_width_without_the_host(monkeypatch, tmp_path):
    rates = np.zeros((4, 4))
    rates[0, 1], rates[0, 2], rates[2, 3], rates[3, 2] = 1, 2e-3, 100, 100
    net, run = only_v3(rates), {"horizon": 10.0, "paths": 2000}
    wanted = ctbn.simulate(net, KEY, **run)
    assert wanted.num_events[:64].max() == 1 and wanted.num_events.max() > 600
    monkeypatch.setattr(stream, "batch_shape", lambda *_: stream.Shape(32, 8, 16))
    monkeypatch.setattr(gather, "_HostStore", None)
    with as_accelerator():
        found = ctbn.simulate(net, KEY, **run)
        ctbn.simulate_to_file(net, KEY, tmp_path / "a.csv", **run)
    assert_array_equal(found.num_events, wanted.num_events)
    assert [own[2:] for own in events(found)] == [own[2:] for own in events(wanted)]
    ctbn.save_paths(found, tmp_path / "b.csv")
    assert (tmp_path / "a.csv").read_bytes() == (tmp_path / "b.csv").read_bytes()


@pytest.mark.slow
def test_an_accelerator_is_sent_the_tables_and_returns_only_sums(accelerator, monkeypatch, drug):
    sent, parts, send, fetch = [], [], stream.replicate, stream._parts
    monkeypatch.setattr(stream, "replicate", lambda *own: sent.append(own[0]) or send(*own))
    monkeypatch.setattr(stream, "_parts", lambda *own: parts.extend(found := fetch(*own)) or found)

    def on_host(tree):
        return sum(
            x.nbytes for x in jax.tree.leaves(tree) if isinstance(x, np.ndarray | np.generic)
        )

    ctbn.simulate(drug, KEY, horizon=6.0, paths=1000)
    assert 0 < on_host(parts) < 100 and len(sent) == 1 and on_host(sent) < 700_000
    found = ctbn.simulate_statistics(drug, KEY, horizon=6.0, paths=1000)
    assert on_host(parts) <= 2 * sum(leaf.nbytes for leaf in jax.tree.leaves(found))


def test_a_small_card_takes_fewer_lanes(accelerator, monkeypatch):
    plan = prepare(ctbn.from_dict(networks.ring(300)), KEY, 1.0, 1, 0)[0]

    def lanes(gigabytes):
        monkeypatch.setenv("CTBN_GPU_MEMORY_GB", gigabytes)
        return stream.batch_shape(plan, None, 10**6, 0).lanes

    assert lanes("60") > 250_000 and 10_000 < lanes("1") < 30_000
