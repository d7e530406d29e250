"""Gillespie's direct method as a capable user would write it with Numba."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from experiments.benchmarks.scipy_peer import rate_tables
from experiments.networks import Model


def numba_sampler(model: Model) -> Callable[[int, float], Any]:
    """`run(paths, horizon) -> (times, variables, states)`: every event of every path."""
    variables, tables = list(model["variables"].values()), list(rate_tables(model))
    n, widest = len(tables), max(r.shape[-1] for _, r in tables)
    rates = np.zeros((n, max(len(r) for _, r in tables), widest, widest))
    stride = np.zeros((n, n), np.int64)
    for i, (parents, table) in enumerate(tables):
        rates[i, : len(table), : table.shape[1], : table.shape[1]] = table
        for place, p in enumerate(parents):
            stride[p, i] = np.prod([len(variables[q]["states"]) for q in parents[place + 1 :]])
    start = np.array([v["states"].index(v["initial"]) for v in variables])
    children = np.array(
        [np.flatnonzero(row).tolist() + [-1] * (n - np.count_nonzero(row)) for row in stride]
    )
    arrays = rates, rates.sum(-1), stride, children, start, start @ stride
    rng = np.random.default_rng(0)
    return lambda paths, horizon: _gillespie(rng, *arrays, paths, horizon)


@numba.njit
def _gillespie(rng, rates, leaving, stride, children, start, start_setting, paths, horizon):  # noqa: ANN001, ANN202
    n, widest = len(start), rates.shape[-1]
    room = int(paths * (horizon * leaving.max() * n + 50))
    times, movers, targets = np.empty(room), np.empty(room, np.int16), np.empty(room, np.int8)
    state, setting, rate = start.copy(), start_setting.copy(), np.empty(n)
    count = 0
    for _ in range(paths):
        t = 0.0
        for i in range(n):
            state[i] = start[i]
            setting[i] = start_setting[i]
            rate[i] = leaving[i, start_setting[i], start[i]]
        while True:
            total = rate.sum()
            if total == 0:
                break
            t += rng.standard_exponential() / total
            if t >= horizon:
                break
            u, i, to = rng.random() * total, 0, 0
            while i < n - 1 and u >= rate[i]:
                u -= rate[i]
                i += 1
            while to < widest - 1 and u >= rates[i, setting[i], state[i], to]:
                u -= rates[i, setting[i], state[i], to]
                to += 1
            for place in range(n):
                c = children[i, place]
                if c < 0:
                    break
                setting[c] += (to - state[i]) * stride[i, c]
                rate[c] = leaving[c, setting[c], state[c]]
            state[i], rate[i] = to, leaving[i, setting[i], to]
            times[count], movers[count], targets[count] = t, i, to
            count += 1
    return times[:count], movers[:count], targets[:count]
