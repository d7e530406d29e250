"""Settings and memory limits follow the device that the work is placed on."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import pytest

import ctbn_jax as ctbn
from ctbn_jax._jax import backend, memory
from ctbn_jax._simulate import stream
from experiments import networks

from ..learning_data import illness, panel

KEY = jax.random.key(0)


@pytest.fixture
def cpu(monkeypatch):
    """The CPU, on a machine that seems to have a GPU for its default, with no memory to spare."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setenv("CTBN_GPU_MEMORY_GB", "0")
    return jax.devices("cpu")[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "work",
    [
        lambda net: ctbn.infer(net, 1.0),
        lambda net: ctbn.stationary(net),
        lambda net: ctbn.passage(net, "X=c").cdf(1.0),
        lambda net: ctbn.simulate(net, KEY, horizon=1.0, paths=5).at(0.5),
        lambda net: ctbn.Dataset(net, panel(net, 0, [3]), observed="panel"),
        lambda net: ctbn.amalgamate(net),
    ],
    ids=["infer", "stationary", "passage", "simulate", "dataset", "amalgamate"],
)
def test_a_network_that_was_put_on_the_cpu_has_the_cpus_limit(cpu, work):
    with pytest.raises(ctbn.TooLargeError, match="the limit on the GPU is 0 bytes"):
        work(illness())
    work(jax.device_put(illness(), cpu))


@pytest.mark.slow
def test_devices_and_the_default_device_choose_the_settings(cpu, monkeypatch):
    monkeypatch.delenv("CTBN_GPU_MEMORY_GB")
    shapes, choose = [], stream.batch_shape
    monkeypatch.setattr(stream, "batch_shape", lambda *x: shapes.append(choose(*x)) or shapes[-1])

    def lanes(**options):
        ctbn.simulate_statistics(illness(), KEY, horizon=0.1, paths=2000, **options)
        return shapes[-1].lanes

    with jax.default_device(cpu):
        on_cpu = lanes()
    assert lanes(devices=[cpu]) == on_cpu == 544 and lanes() > 4000


def test_a_methods_devices_choose_them_too(cpu):
    seen = backend.follows_device(lambda method: backend.settings())
    assert seen(method=ctbn.Gibbs(devices=[cpu])) is backend.CPU
    assert seen(method=ctbn.Gibbs()) is backend.ACCELERATOR


def test_the_host_and_the_card_have_limits_of_their_own(accelerator, monkeypatch):
    card = SimpleNamespace(process_index=0, memory_stats=lambda: {"bytes_limit": 10 * 2**30})
    monkeypatch.setattr(memory, "all_devices", lambda: [card])
    monkeypatch.setattr(memory, "_host_memory", lambda: 100 * 2**30)

    def limits(**settings):
        for name, value in settings.items():
            monkeypatch.setenv(name, value)
        return memory.host_limit() / 2**30, memory.memory_limit() / 2**30

    assert limits() == (80, 8)
    assert limits(CTBN_MEMORY_GB="4") == (4, 4)
    assert limits(CTBN_GPU_MEMORY_GB="6") == (4, 6)
    with pytest.raises(ctbn.CTBNError, match="CTBN_GPU_MEMORY_GB must be a number"):
        limits(CTBN_GPU_MEMORY_GB="lots")


@pytest.mark.slow
def test_arrays_on_the_host_are_held_to_its_limit_alone(accelerator, monkeypatch):
    paths = ctbn.simulate(illness(), KEY, horizon=1.0, paths=5)
    monkeypatch.setenv("CTBN_GPU_MEMORY_GB", "0")
    assert len(paths.columns()["id"]) >= 10
    monkeypatch.setenv("CTBN_GPU_MEMORY_GB", "8")
    monkeypatch.setenv("CTBN_MEMORY_GB", "0")
    with pytest.raises(ctbn.TooLargeError, match="the limit on the host is 0 bytes"):
        paths.columns()
    assert ctbn.simulate(illness(), KEY, horizon=1.0, paths=5).complete.all()  # all on the device


@pytest.mark.slow
def test_a_gradient_that_would_not_fit_is_refused_though_its_value_would(monkeypatch):
    monkeypatch.setenv("CTBN_MEMORY_GB", "40")
    net = ctbn.from_dict(networks.ring(28))

    def up(net):
        return ctbn.infer(net, 1.0, variables="X0").prob(X0="up")

    assert jax.eval_shape(up, net).shape == ()
    with pytest.raises(ctbn.TooLargeError, match=r"the gradient .* needs about 60 GiB"):
        jax.eval_shape(jax.grad(up), net)


@pytest.mark.slow
@pytest.mark.parametrize(("given", "expected"), [(None, "false"), ("true", "true")])
def test_the_command_does_not_preallocate_unless_asked(given, expected):
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    script = f"""
import os, sys
from jax._src import xla_bridge
from ctbn_jax._cli.main import main

def backends():  # JAX reads the setting as it starts them
    print(os.environ.get("{name}"), flush=True)
    os._exit(0)

xla_bridge.backends = backends
main(["query", "barometer", "Barometer", "--at", "1"])
"""
    environment = {key: value for key, value in os.environ.items() if key != name}
    environment |= {name: given} if given else {}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert done.stdout.decode().split() == [expected], done.stderr


@pytest.mark.slow
def test_warnings_point_at_the_callers_line(float32):
    fast = illness(1e7)
    rows = {"id": [1, 1], "time": [0, 1], "X": ["a", "b"]}
    few = ctbn.Importance(16, groups=16)
    for work in (
        lambda: ctbn.simulate(fast, KEY, horizon=10.0, paths=1),
        lambda: ctbn.fit(illness(), rows, observed="complete"),
        lambda: ctbn.infer(illness(), 1.0, ctbn.Evidence.parse("X=b@2"), method=few, key=KEY),
    ):
        with pytest.warns(ctbn.CTBNWarning) as caught:
            work()
        assert caught[-1].filename == __file__
