"""The gate that compiles kernels for an H100. It needs no card, only the compiler."""

import subprocess
import sys
import time

import pytest

from experiments.gpu import h100, kernels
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
