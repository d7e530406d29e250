"""Evidence for the spin networks of `networks.py`."""

from collections.abc import Sequence

import numpy as np


def spin_observations(count: int, each: int, times: Sequence[float], seed: int = 0) -> list[str]:
    """At each time, `each` of the spins chosen at random, each seen up or down at random."""
    rng = np.random.default_rng(seed)
    return [
        f"X{spin}={rng.choice(['down', 'up'])}@{time}"
        for time in times
        for spin in rng.choice(count, each, replace=False)
    ]
