"""Several CPU devices, two real processes on loopback and a GPU's settings, against one device."""

import functools
import os
import pickle
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxlib import _jax

import ctbn_jax as ctbn
from ctbn_jax._jax.devices import sharded
from experiments.settings import ROOT

from ..learning_data import illness, panel, slow_likelihood
from ..oracle import Dense, random_network


def paths_three_ways(devices):
    net, key = random_network(0), jax.random.key(3)
    settings = {"horizon": 2.0, "paths": 2003, "devices": devices}
    traced = jax.jit(lambda net: ctbn.simulate(net, key, max_events=64, **settings))(net)
    return {
        "traced": jax.device_get(traced).columns(),
        "alone": ctbn.simulate(net, key, **settings | {"devices": None}).columns(),
        "paths": ctbn.simulate(net, key, **settings).columns(),
    }


def all_that_is_shared_out(devices):
    net, key = ctbn.load("barometer"), jax.random.key(3)
    seen, ill = ctbn.Evidence.parse("Barometer=rising@4"), illness()
    data = ctbn.Dataset(ill, panel(ill, 0, [5] * 9), observed="panel")
    assert (np.asarray(data.steps.row) >= 0).any((1, 2)).sum() == min(jax.device_count(), 4)
    samplers = ctbn.Importance(1024, devices=devices), ctbn.Gibbs(1024, warmup=5, devices=devices)
    answers = [ctbn.infer(net, 2.0, seen, method=method, key=key) for method in samplers]
    results = {
        "statistics": ctbn.simulate_statistics(net, key, horizon=9.0, paths=2003, devices=devices),
        "samplers": [(a.marginal("Barometer"), a.stderr.marginal("Barometer")) for a in answers],
        "sweep": ctbn.sweep(net, "Barometer=rising@2", {"Barometer": [1, 2, 3]}, devices=devices),
        "likelihood": jax.value_and_grad(ctbn.log_likelihood)(ill, data),
    }
    return jax.device_get(jax.tree.leaves(results))


@pytest.fixture(scope="module")
def on_one_device():
    return all_that_is_shared_out(None)


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-14)


def start(out, devices, *cluster):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {
        "JAX_ENABLE_X64": "1",
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(devices),
    }
    command = [sys.executable, "-m", __name__, out, *map(str, cluster)]
    return subprocess.Popen(command, env=environment, cwd=ROOT)


def finish(processes):
    try:
        assert [process.wait(600) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_three_devices_draw_the_same_paths(tmp_path):
    finish([start(out := tmp_path / "out", 3)])
    results = pickle.loads(out.read_bytes())
    # All three come from that process, since this one compiles with other settings.
    assert len(results["alone"]["id"]) > 10 * 2003
    np.testing.assert_equal(results["paths"], results["alone"])
    np.testing.assert_equal(results["traced"], results["alone"])


@pytest.mark.slow
def test_two_hosts_each_get_the_whole_result(tmp_path, on_one_device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    finish([start(tmp_path / str(rank), 2, port, rank) for rank in (0, 1)])
    for rank in (0, 1):
        assert_same(pickle.loads((tmp_path / str(rank)).read_bytes()), on_one_device)


@pytest.mark.slow
@pytest.mark.optimised
def test_an_accelerators_settings_give_the_same_results(accelerator):
    net, seen = random_network(5, (5, 3, 2, 4)), ["V0=s1@0.5", "V2=s0@1..2"]
    evidence = ctbn.Evidence.parse(seen)
    exact = Dense(net).infer([1.5], seen)[0]
    answer = ctbn.infer(net, 1.5, evidence, method=ctbn.Exact("matrix-free"))
    np.testing.assert_allclose(answer.joint(*net.variables).ravel(), exact.ravel(), rtol=1e-9)
    method = ctbn.Importance(2**15)
    sampled = ctbn.infer(net, 1.5, evidence, variables="V1", method=method, key=jax.random.key(0))
    error = np.abs(sampled.marginal("V1") - answer.marginal("V1"))
    assert (error < 4 * sampled.stderr.marginal("V1")).all()
    ill = illness()
    table = panel(ill, 1, [2] * 1100)
    data = ctbn.Dataset(ill, table, observed="panel")
    assert data.steps.row.shape[-1] > 1024
    assert ctbn.log_likelihood(ill, data) == pytest.approx(slow_likelihood(ill, table), rel=1e-10)


def test_a_sharded_function_can_be_differentiated_and_checks_its_shapes():
    scale = sharded(lambda x, factor: x["a"] * factor)
    assert jax.grad(lambda factor: scale({"a": jnp.arange(4.0)}, factor).sum())(2.0) == 6
    with pytest.raises(ctbn.CTBNError, match="one leading axis"):
        scale({"a": np.ones(3), "b": np.ones(2)}, 1.0)
    with pytest.raises(ctbn.CTBNError, match="one row for each row"):
        sharded(lambda x: x.sum(0))(np.ones((3, 2)))


if __name__ == "__main__":
    out, *cluster = sys.argv[1:]
    if cluster:
        jax.config.update("jax_disable_most_optimizations", True)
        # Gloo would listen on the address of the host's name, and JAX has no setting for that.
        gloo = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
        _jax.make_gloo_tcp_collectives = gloo
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(cluster[1]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    assert jax.device_count() == (4 if cluster else 3)
    mesh = jax.make_mesh((2, 2) if cluster else (3, 1), ("x", "y"))
    with open(out, "wb") as file:
        pickle.dump((all_that_is_shared_out if cluster else paths_three_ways)(mesh), file)
