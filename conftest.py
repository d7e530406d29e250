"""Settings for the tests and for the examples in docstrings."""

import gc
import os
from pathlib import Path

# The tests run in one process for each core, where threads would only wait for one another.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # and they share any GPU

import jax
import pytest
from _pytest import runner

jax.config.update("jax_enable_x64", True)
os.environ["CTBN_CACHE"] = ""  # tests leave nothing in the user's cache
gc.set_threshold(200_000, 50)  # JAX's caches hold millions of objects, which are slow to scan


def is_quick_tier(config: pytest.Config) -> bool:
    """The default tests run with the compiler as users have it."""
    return config.option.markexpr == "not slow"


def pytest_configure(config: pytest.Config) -> None:
    # Slow tests mostly compile kernels that then run once. These flags and `compile_quickly` cut
    # that to a third. Later versions of XLA drop flags, and abort on one that they do not know.
    if not is_quick_tier(config) and jax.__version_info__ < (0, 11):
        os.environ.setdefault(
            "XLA_FLAGS",
            "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
            "--xla_cpu_multi_thread_eigen=false "
            "--xla_cpu_enable_concurrency_optimized_scheduler=false",
        )
        os.environ.setdefault("PJRT_NPROC", "1")  # each core has a process of its own
        from jaxlib._jax import set_tracebacks_enabled

        set_tracebacks_enabled(False)  # JAX would copy the stack for each operation that it traces


def pytest_runtest_protocol(item: pytest.Item, nextitem: pytest.Item | None) -> bool:
    """Run each test from one huge frame, after which CPython has a megabyte of stack to spare.

    Otherwise it maps and unmaps 16 kB whenever tracing recurses past the end of a chunk.
    """
    return runner.pytest_runtest_protocol(item, nextitem)


pytest_runtest_protocol.__code__ = pytest_runtest_protocol.__code__.replace(co_stacksize=2**17)


@pytest.fixture(autouse=True, scope="module")
def release_kernels() -> None:
    """Each kernel is mapped into memory. Linux allows 65,530 mappings, and then XLA crashes."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def compile_quickly(request: pytest.FixtureRequest) -> None:
    optimised = is_quick_tier(request.config) or "optimised" in request.keywords
    jax.config.update("jax_disable_most_optimizations", not optimised)
