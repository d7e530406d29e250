"""Several CPU devices, and two real processes on loopback, against one device."""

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
from ctbn_jax._numerics.devices import sharded
from experiments.settings import ROOT

from .oracle import random_network


def work(devices, traced):
    net, key = random_network(0), jax.random.key(3)
    settings = {"horizon": 2.0, "paths": 2003, "devices": devices}
    results = {
        "rows": sharded(lambda x, y: jnp.outer(1 / x, y), devices)(np.arange(1.0, 8), np.ones(2))
    }
    if traced:
        paths = jax.jit(lambda net: ctbn.simulate(net, key, max_events=64, **settings))(net)
        results["traced"] = jax.device_get(paths).columns()
        results["alone"] = ctbn.simulate(net, key, **settings | {"devices": None}).columns()
        results["paths"] = ctbn.simulate(net, key, **settings).columns()
    else:
        results["statistics"] = jax.tree.leaves(ctbn.simulate_statistics(net, key, **settings))
    return jax.device_get(results)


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


def test_three_devices_draw_the_same_paths(tmp_path):
    finish([start(out := tmp_path / "out", 3)])
    results = pickle.loads(out.read_bytes())
    # All three come from that process, since this one compiles with other settings.
    assert len(results["alone"]["id"]) > 10 * 2003
    np.testing.assert_equal(results["paths"], results["alone"])
    np.testing.assert_equal(results["traced"], results["alone"])
    np.testing.assert_allclose(results["rows"], np.outer(1 / np.arange(1, 8), [1, 1]))


def test_two_hosts_each_get_the_whole_result(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    finish([start(tmp_path / str(rank), 2, port, rank) for rank in (0, 1)])
    expected = jax.tree.leaves(work(None, traced=False))
    for rank in (0, 1):
        results = jax.tree.leaves(pickle.loads((tmp_path / str(rank)).read_bytes()))
        for ours, theirs in zip(expected, results, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-12)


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
        pickle.dump(work(mesh, traced=not cluster), file)
