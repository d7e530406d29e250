"""Paths against exact inference, closed forms and a plain replay in NumPy."""

import itertools

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import ctbn_jax as ctbn
from ctbn_jax._jax.backend import as_accelerator
from ctbn_jax._simulate import stream
from ctbn_jax._simulate.joint_sampler import fits_joint_table
from ctbn_jax._simulate.simulate import prepare
from ctbn_jax._simulate.tables import make_tables
from experiments.networks import ring, ring_up

from ..oracle import Dense, random_network

KEY = jax.random.key(0)
SIZES = (2, 3, 2, 4)


def padded(net):
    """The same process among idle variables, which make it too large for a joint table."""
    idle = [ctbn.CIM(ctbn.Variable(f"idle{i}", ["a", "b"]), np.zeros((2, 2))) for i in range(10)]
    large = ctbn.Network([*net.cims.values(), *idle], dict(net.initial))
    assert fits_joint_table(net.structure) and not fits_joint_table(large.structure)
    return large


both_samplers = pytest.mark.parametrize("resize", [lambda net: net, padded], ids=["joint", "tree"])


def only_v3(rates):
    """A network of the usual shape in which V3 starts in s0, and nothing else moves."""
    net = jax.device_get(random_network(0))
    cims = [
        ctbn.CIM(c.variables, c.rates * 0 + (rates if name == "V3" else 0), c.parents)
        for name, c in net.cims.items()
    ]
    return net.replace(*cims, initial={"V3": "s0"})


def events(paths):
    """Each path as plain lists, whatever the room around it."""
    paths = jax.device_get(paths)
    rows = zip(
        paths.initial, paths.times, paths.movers, paths.states, paths.num_events, strict=True
    )
    return [(start.tolist(), *(row[:n].tolist() for row in own)) for start, *own, n in rows]


def assert_frequencies(paths, times, joint):
    """Pearson's test of the joint state at each time. An impossible state must never be seen."""
    states = np.asarray(paths.at(times))[..., : len(SIZES)]
    for seen, chances in zip(states.transpose(1, 2, 0), joint, strict=True):
        counts = np.bincount(np.ravel_multi_index(seen, SIZES), minlength=len(chances))
        expected = chances * counts.sum()
        assert not counts[expected < 1e-9].any()
        common = expected > 5
        misfit = np.sum((counts - expected)[common] ** 2 / expected[common])
        assert scipy.stats.chi2.sf(misfit, common.sum()) > 1e-4


@pytest.mark.slow
@both_samplers
@pytest.mark.parametrize(("seed", "zeros", "decades"), [(0, 0, 1), (1, 0.4, 2), (2, 0.8, 3)])
def test_joint_frequencies_are_those_of_the_matrix_exponential(resize, seed, zeros, decades):
    net, times = random_network(seed, zeros=zeros, decades=decades), [0.7, 0.0, 3.0, 0.1]
    paths = ctbn.simulate(resize(net), jax.random.key(seed), horizon=3.0, paths=40_000)
    assert_frequencies(paths, times, Dense(net).infer(times)[0])


def test_frequencies_of_the_drug_network_agree_with_the_matrix_exponential(drug):
    times, count = [0.5, 2.0, 6.0], 100_000
    states = np.asarray(ctbn.simulate(drug, KEY, horizon=6.0, paths=count).at(times))
    joints = Dense(drug)
    joint = joints.infer(times)[0]
    for column, name in enumerate(drug.variables):
        exact = joints.marginal(joint, name)
        seen = (states[..., column, None] == np.arange(exact.shape[1])).mean(0)
        assert (np.abs(seen - exact) <= 4.5 * np.sqrt(exact * (1 - exact) / count)).all()


@pytest.mark.slow
def test_a_large_ring_follows_its_closed_form():
    net = ctbn.from_dict(ring(200))
    paths = ctbn.simulate(net, KEY, horizon=2.0, paths=1500)
    up = np.asarray(paths.at([0.5, 2.0]))
    means = up.mean(2)
    assert (np.abs(means.mean(0) - ring_up([0.5, 2])) < 4 * means.std(0) / 1500**0.5).all()
    assert np.abs(up[:, 1].mean(0) - ring_up(2)).max() < 4.5 * 0.45 / 1500**0.5
    pooled, each = (paths.statistics(net, per_path=apart) for apart in (False, True))
    for total, parts in zip(*map(jax.tree.leaves, (pooled, each)), strict=True):
        np.testing.assert_allclose(total, parts.sum(0), rtol=1e-12)


@both_samplers
def test_the_wait_is_exponential_whichever_jump_ends_it_and_absorption_ends_the_path(resize):
    rates = np.zeros((4, 4))
    rates[0, 1:] = 0.03, 0.57, 1.4
    paths = ctbn.simulate(resize(only_v3(rates)), KEY, horizon=1e6, paths=40_000)
    paths = jax.device_get(paths)
    assert paths.complete.all() and (paths.num_events == 1).all()
    assert np.isposinf(paths.times[:, 1:]).all()
    assert (paths.movers[:, 1:] == -1).all() and (paths.states[:, 1:] == -1).all()
    for state in (1, 2, 3):
        waits = paths.times[paths.states[:, 0] == state, 0]
        assert scipy.stats.binomtest(len(waits), 40_000, rates[0, state] / 2).pvalue > 1e-4
        assert scipy.stats.kstest(waits, "expon", (0, 0.5)).pvalue > 1e-4


@pytest.mark.slow
@both_samplers
def test_rates_from_1e_minus_6_to_1e6_are_recovered(resize):
    rates = np.zeros((4, 4))
    rates[0, 1], rates[1, 0], rates[1, 2], rates[2, 0] = 1e-6, 1e6, 1e3, 1
    paths = ctbn.simulate(net := resize(only_v3(rates)), KEY, horizon=1e7, paths=40_000)
    stats = paths.statistics(net)
    counts = np.asarray(stats.counts["V3"]).reshape(-1, 4, 4).sum(0)
    expected = np.asarray(stats.time["V3"]).reshape(-1, 4).sum(0)[:, None] * rates
    assert counts[1, 2] > 300 and (np.abs(counts - expected) <= 4 * np.sqrt(expected)).all()


@pytest.mark.parametrize("x64", [True, False])
def test_rounding_does_not_decide_between_equal_rates(x64):
    """Compilers round differently, and the drug network's round rates are full of ties."""
    with jax.enable_x64(x64):
        net, rng = ctbn.load("drug"), np.random.default_rng(0)

        def nudge(rates):
            rates = np.asarray(rates)
            return np.nextafter(rates, rates * rng.choice([0, 2], rates.shape).astype(rates.dtype))

        nudged = eqx.tree_at(lambda net: net.rate_stacks, net, jax.tree.map(nudge, net.rate_stacks))
        tables, horizon = jax.jit(make_tables), jax.device_put(1.0)
        ours, theirs = (tables(ctbn.Schedule([n], []), horizon).samplers for n in (net, nudged))
        on_host = make_tables(ctbn.Schedule([net], []), horizon).samplers
    for traced, known in zip(*map(jax.tree.leaves, (ours, on_host)), strict=True):
        np.testing.assert_array_equal(traced.ravel(), known.ravel()[: traced.size])
    assert (np.asarray(ours.mean_waits) != np.asarray(theirs.mean_waits)).any()
    np.testing.assert_array_equal(ours.arrivals, theirs.arrivals)
    np.testing.assert_allclose(ours.thresholds, theirs.thresholds, atol=1e-13 if x64 else 1e-5)


@pytest.mark.slow
@both_samplers
def test_a_path_depends_only_on_the_key_and_its_index(resize):
    net = resize(random_network(3))
    whole = events(ctbn.simulate(net, KEY, horizon=20.0, paths=700))
    assert len({path[1][0] for path in whole}) == 700
    later = ctbn.simulate(net, KEY, horizon=20.0, paths=40, first_path=500, max_events=3)
    assert events(later) == whole[500:540]
    shorter = events(ctbn.simulate(net, KEY, horizon=5.0, paths=700))
    for short, long in zip(shorter, whole, strict=True):
        kept = sum(time < 5 for time in long[1])
        assert short == (long[0], *(row[:kept] for row in long[1:]))
    jitted = jax.jit(
        lambda first: ctbn.simulate(
            net, KEY, horizon=20.0, paths=7, max_events=300, first_path=first
        )
    )
    assert events(jitted(693)) == whole[693:]
    assert events(ctbn.simulate(net, jax.random.key(1), horizon=20.0, paths=700))[0] != whole[0]

    with as_accelerator():
        assert stream.batch_shape(prepare(net, KEY, 1.0, 1, 0)[0], None, 700, 64).lanes > 1000
        wide = ctbn.simulate(net, KEY, horizon=20.0, paths=700)
    # Code for another shape may fuse a product and a sum, and so round differently.
    for ours, theirs in zip(events(wide), whole, strict=True):
        assert (ours[0], *ours[2:]) == (theirs[0], *theirs[2:])
        np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-14)


@pytest.mark.parametrize(
    ("rare", "fast", "count", "after"),
    [(2e-5, 5, 150_000, 20_000), (2e-3, 500, 1500, 0)],
    ids=["later than the first batches", "longer than the log"],
)
def test_a_rare_long_path_is_kept_whole(rare, fast, count, after):
    rates = np.zeros((4, 4))
    rates[0, 1], rates[0, 2], rates[2, 3], rates[3, 2] = 1, rare, fast, fast
    net = only_v3(rates)
    paths = jax.device_get(ctbn.simulate(net, jax.random.key(5), horizon=10.0, paths=count))
    long = np.flatnonzero(paths.num_events > 1)
    assert long.size and long[0] > after, "choose a key whose first long path comes late"
    assert (paths.times[long, paths.num_events[long] - 1] > 10 - 10 / fast).all()
    np.testing.assert_array_equal(np.isfinite(paths.times).sum(1), paths.num_events)
    np.testing.assert_array_equal((paths.states >= 0).sum(1), paths.num_events)


@pytest.mark.slow
def test_under_jit_and_vmap_a_path_that_outgrows_its_room_is_flagged_and_spoils_reductions():
    net = random_network(3)
    whole = ctbn.simulate(net, KEY, horizon=4.0, paths=50)
    counts = np.asarray(whole.num_events)
    room = int(np.sort(counts)[25])

    def work(net):
        paths = ctbn.simulate(net, KEY, horizon=4.0, paths=50, max_events=room)
        return paths, paths.at([0.0, 4.0, 5.0]), paths.statistics(net, per_path=True).time["V0"]

    broken = eqx.tree_at(lambda net: net.rate_stacks[0], net, replace_fn=lambda rates: -rates)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), net, broken)
    results = jax.device_get(jax.jit(jax.vmap(work))(batch))
    (paths, states, time), bad = (jax.tree.map(lambda x, i=i: x[i], results) for i in (0, 1))
    np.testing.assert_array_equal(paths.complete, counts <= room)
    np.testing.assert_array_equal(paths.num_events, np.minimum(counts, room))
    np.testing.assert_array_equal(paths.times, np.asarray(whole.times)[:, :room])
    np.testing.assert_array_equal(states[:, 0], paths.initial)
    np.testing.assert_array_equal((states[:, 1] == -1).all(1), ~paths.complete)
    np.testing.assert_array_equal(np.isnan(time).reshape(50, -1).all(1), ~paths.complete)
    assert (states[:, 2] == -1).all()
    assert not bad[0].complete.any() and np.isnan(bad[0].times).all() and np.isnan(bad[2]).all()
    for reduce in (lambda: paths.at(4.0), lambda: paths.statistics(net)):
        with pytest.raises(ctbn.CTBNError, match="of the 50 paths are incomplete"):
            reduce()
    with pytest.raises(ctbn.CTBNError, match="batch of sets of paths"):
        results[0].at(1.0)


@pytest.mark.slow
def test_statistics_and_states_match_a_plain_replay():
    net = random_network(4, zeros=0.3)
    paths = ctbn.simulate(net, KEY, horizon=3.0, paths=600)
    time = {name: np.zeros((600, *cim.rates.shape[:-1])) for name, cim in net.cims.items()}
    counts = {name: np.zeros((600, *cim.rates.shape)) for name, cim in net.cims.items()}
    moments = np.array([[3.0, np.asarray(paths.times)[0, 1]], [0.0, 1.5]])
    states = np.zeros((600, 2, 2, 4), int)
    for path, (state, times, movers, targets) in enumerate(events(paths)):
        stays = itertools.pairwise([0, *times, np.inf])
        for (start, end), mover, target in itertools.zip_longest(stays, movers, targets):
            states[path][(start <= moments) & (moments < end)] = state
            for index, name in enumerate(net.variables):
                cell = (path, *(state[p] for p in net.structure.parents[index]), state[index])
                time[name][cell] += min(end, 3) - start
                if index == mover:
                    counts[name][(*cell, target)] += 1
            if mover is not None:
                assert state[mover] != target
                state[mover] = target
    np.testing.assert_array_equal(paths.at(moments), states)
    np.testing.assert_array_equal(paths.at(1.5, "V1"), states[:, 1, 1, 1])
    each, pooled, done = paths.statistics(net, per_path=True), paths.statistics(net), []
    streamed = ctbn.simulate_statistics(net, KEY, horizon=3.0, paths=600, progress=done.append)
    assert sum(done) == 600 and len(done) > 1
    for name in net.variables:
        np.testing.assert_allclose(each.time[name], time[name], atol=1e-12)
        np.testing.assert_array_equal(each.counts[name], counts[name])
        for total in (pooled, streamed):
            np.testing.assert_allclose(total.time[name], time[name].sum(0), rtol=1e-12)
            np.testing.assert_array_equal(total.counts[name], counts[name].sum(0))


@pytest.mark.slow
def test_a_schedule_follows_the_product_of_its_exponentials_and_forcings():
    nets = [random_network(seed, zeros=0.3) for seed in (5, 6, 7, 8, 9)]
    forcing = {"V1": [None, None, "s2", "s0"], "V3": [None, None, "s1", None]}
    schedule = ctbn.Schedule(nets, [0.5, 0.5, 1.25, 9.0], forcing)
    paths = ctbn.simulate(schedule, KEY, horizon=2.0, paths=20_000)
    dense, joint = [Dense(net) for net in nets], []
    for phase, length in ((0, 0.4), (0, 0.1), (2, 0.75), (3, 0.75)):
        step = scipy.linalg.expm(dense[phase].generator * length)
        joint.append((joint[-1] if joint else dense[0].initial) @ step)
        if phase == 2:
            after = np.zeros(SIZES)
            after[:, 2, :, 1] = joint[-1].reshape(SIZES).sum((1, 3))
            joint[-1] = after.ravel()
    assert_frequencies(paths, [0.4, 0.5, 1.25, 2.0], joint)
    for state, times, movers, targets in events(paths)[:500]:
        assert times == sorted(times) and all(time < 2 for time in times)
        for mover, target in zip(movers, targets, strict=True):
            assert state[mover] != target
            state[mover] = target
    few = jax.jit(lambda s: ctbn.simulate(s, KEY, horizon=2.0, paths=40, max_events=16))(schedule)
    assert events(few) == [
        (start, *(row[:16] for row in own)) for start, *own in events(paths)[:40]
    ]
    np.testing.assert_array_equal(few.complete, np.asarray(paths.num_events)[:40] <= 16)
    with pytest.raises(ctbn.CTBNError, match="puts V1 in a state"):
        ctbn.likelihood_ratio_gradient(schedule, paths, paths.num_events)


def test_a_horizon_of_zero_gives_only_the_start():
    paths = ctbn.simulate(random_network(0), KEY, horizon=0, paths=300)
    assert not np.any(paths.num_events) and np.all(paths.complete)
    np.testing.assert_array_equal(paths.at(0.0), paths.initial)


@pytest.mark.slow
def test_other_small_models_horizons_and_counts_compile_nothing(caplog, drug):
    key, others = jax.random.key(5), [random_network(1, decades=2), ctbn.load("barometer"), drug]
    jax.clear_caches()
    with jax.log_compiles():
        ctbn.simulate(drug, KEY, horizon=6.0, paths=10)
        assert caplog.text.count("Compiling jit(draw_paths)") == 1
        caplog.clear()
        for net, count in itertools.product(others, (1, 20, 3456)):
            ctbn.simulate(net, key, horizon=30.0, paths=count, first_path=17)
    assert "Compiling" not in caplog.text


def test_a_large_initial_network_is_drawn_parents_first():
    """Each variable copies or flips its initial parent, in a tree whose levels differ in width."""
    variables = [ctbn.Variable(f"X{i}", ["a", "b"]) for i in range(40)]
    initial = {
        v.name: ctbn.Initial(v, [[0.1, 0.9], [0.8, 0.2]], variables[39 - (38 - i) // 3])
        for i, v in enumerate(variables[:39])
    }
    net = ctbn.Network([ctbn.CIM(v, np.zeros((2, 2))) for v in variables], initial)
    starts = np.asarray(ctbn.simulate(net, KEY, horizon=1.0, paths=5000).initial)
    for i in range(39):
        for state, chance in enumerate((0.9, 0.2)):
            own = starts[starts[:, 39 - (38 - i) // 3] == state, i]
            assert scipy.stats.binomtest(own.sum(), len(own), chance).pvalue > 1e-5


@pytest.mark.slow
@both_samplers
def test_float32_frequencies(float32, resize):
    net = random_network(1, zeros=0.4, decades=2)
    paths = ctbn.simulate(resize(net), KEY, horizon=3.0, paths=40_000)
    assert paths.times.dtype == np.float32
    with jax.enable_x64(True):
        joint = Dense(random_network(1, zeros=0.4, decades=2)).infer([0.0, 3.0])[0]
    assert_frequencies(paths, [0.0, 3.0], joint)


@pytest.mark.slow
def test_a_float32_clock_keeps_going(float32):
    # After one long wait come 200 stays, each a hundredth of the spacing of times.
    rates = np.zeros((4, 4))
    rates[0, 1], rates[1, 2], rates[2, 1], rates[2, 3] = 1e-4, 1e5, 1e5, 1000
    with pytest.warns(ctbn.CTBNWarning, match="times are rounded"):
        paths = ctbn.simulate(only_v3(rates), KEY, horizon=1e6, paths=8000)
    times, counts = np.asarray(paths.times, float), np.asarray(paths.num_events)
    lasted = times[np.arange(8000), counts - 1] - times[:, 0]
    assert (times[:, 1:] >= times[:, :-1]).all()
    assert lasted.sum() / (counts - 1).sum() == pytest.approx(1e-5, rel=0.03)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"horizon": -1}, "horizon must be finite and not negative"),
        ({"horizon": np.inf}, "horizon must be finite"),
        ({"horizon": [1, 2]}, "one number"),
        ({"paths": 0}, "number of paths must be a whole number"),
        ({"paths": 2.5}, "number of paths must be a whole number"),
        ({"max_events": 0}, "`max_events` must be"),
        ({"first_path": 2**32 - 99}, "first path's index"),
        ({"key": 0}, "jax.random.key"),
        ({"net": "drug"}, "expected a Network"),
        ({"devices": 2}, "list of JAX devices"),
        ({"paths": 4e9}, "room for 4,000,000,000 paths"),
        ({"horizon": 1e12}, "at the pace of its first"),
    ],
)
def test_bad_input_is_named(change, words):
    arguments = {"net": random_network(0), "key": KEY, "horizon": 1.0, "paths": 100} | change
    with pytest.raises(ctbn.CTBNError, match=words):
        ctbn.simulate(**arguments)


def test_misuse_under_transformations_is_named(drug):
    net = random_network(0)
    with pytest.raises(ctbn.CTBNError, match="needs max_events"):
        jax.jit(lambda: ctbn.simulate(net, KEY, horizon=1.0, paths=5))()
    with pytest.raises(ctbn.CTBNError, match="likelihood_ratio_gradient"):
        jax.grad(lambda net: ctbn.simulate(net, KEY, horizon=1.0, paths=5).times[0, 0])(net)
    paths = ctbn.simulate(net, KEY, horizon=1.0, paths=100)
    with pytest.raises(ctbn.CTBNError, match="past the paths' horizon"):
        paths.at(1.5)
    with pytest.raises(ctbn.CTBNError, match="the paths' variables"):
        paths.statistics(drug)
