"""The gate that compiles kernels for an H100. It needs no card, only the compiler."""

import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from experiments.gpu import counts, h100, kernels
from experiments.gpu.compile import Case, check
from experiments.gpu.workers import Worker
from experiments.settings import ROOT

pytestmark = pytest.mark.skipif(bool(h100.missing_tool()), reason=f"needs {h100.missing_tool()}")


def test_the_main_kernels_compile_in_time():
    gate = subprocess.run([sys.executable, "-m", "experiments.gpu.compile"], cwd=ROOT)
    assert gate.returncode == 0


@pytest.mark.parametrize(
    ("case", "seconds", "cause"),
    [
        (Case("marginals", "ring 12", "float32"), 0.01, "over 0.01 s"),
        (Case("implicit", "ring 12", "float32"), 60, "needs float64"),
    ],
)
def test_the_gate_fails_on_a_kernel_that_is_slow_or_does_not_compile(case, seconds, cause):
    passed, line = check(case, seconds)
    assert not passed and "FAILED" in line and cause in line


def compiled_text():
    h100.start()
    yield h100.lower(*kernels.marginals(kernels.network("ring 12"))).compile().as_text()


def test_the_branches_that_steer_a_cpus_compiler_are_gone():
    worker = Worker(compiled_text)
    text = worker.request().result(time.monotonic() + 600)
    worker.stop()
    assert " while(" in text and " conditional(" not in text


def test_the_gate_fails_on_a_broken_limit():
    limits = (counts.Limit(loop="nowhere", most_copies=0), counts.Limit(most_launches=1))
    passed, line = check(Case("marginals", "ring 3", "float32", limits), 75, outline=True)
    assert not passed and "FAILED" in line and "nowhere: no loop" in line and "entry: " in line


def blocks_of_steps():
    def block(x):
        with jax.named_scope("steps"):
            return lax.fori_loop(0, 64, lambda _, x: jnp.sin(x) + 1, x)

    def run(x):
        with jax.named_scope("blocks"):
            return lax.while_loop(lambda x: x[0] < 5, jax.jit(block), x)

    h100.start()
    yield counts.parse(h100.lower(run, np.ones(1000, np.float32)).compile().as_text())


def test_limits_find_their_loops_in_the_compilers_own_text():
    worker = Worker(blocks_of_steps)
    program = worker.request().result(time.monotonic() + 600)
    worker.stop()

    def holds(**bounds):
        return counts.Limit(loop="blocks", step="steps", **bounds).check(program)[0]

    assert holds(most_kernels_per_step=2.1, least_steps_per_wait=64)
    assert not holds(most_kernels_per_step=1) and not holds(least_steps_per_wait=65)
