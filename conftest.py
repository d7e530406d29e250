"""Settings for the tests and for the examples in docstrings."""

import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)
os.environ["CTBN_CACHE"] = ""  # tests leave nothing in the user's cache

# Most of the tests' time goes to compiling kernels that then run once. These two settings cut it
# to a third. Later versions of XLA have dropped the flag, and abort on one that they do not know.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture(autouse=True)
def compile_quickly(request: pytest.FixtureRequest) -> None:
    jax.config.update("jax_disable_most_optimizations", "optimised" not in request.keywords)
