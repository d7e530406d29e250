"""Settings for the tests and for the examples in docstrings."""

import os

import jax

jax.config.update("jax_enable_x64", True)
os.environ["CTBN_CACHE"] = ""  # tests leave nothing in the user's cache
