"""Exact inference as a capable user would write it with SciPy."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.sparse
from jaxtyping import Float

from experiments.networks import Model


def rate_tables(
    model: Model,
) -> Iterator[tuple[list[int], Float[np.ndarray, "setting state state"]]]:
    """For each variable, its parents' positions and its rates."""
    variables = model["variables"]
    for own in variables.values():
        parents = own.get("parents", [])
        cases = own["intensities"]
        cases = cases if isinstance(cases[0], dict) else [{"given": {}, "matrix": cases}]
        rates = [
            next(
                c["matrix"]
                for c in cases
                if c["given"].items() <= set(zip(parents, setting, strict=True))
            )
            for setting in itertools.product(*(variables[parent]["states"] for parent in parents))
        ]
        positions = [list(variables).index(parent) for parent in parents]
        yield positions, np.array(rates, float) * (1 - np.eye(len(own["states"])))


def sizes_of(model: Model) -> list[int]:
    return [len(own["states"]) for own in model["variables"].values()]


def sparse_generator(model: Model) -> scipy.sparse.csr_array:
    """The transposed joint generator, ready for `expm_multiply`."""
    sizes = sizes_of(model)
    joint = np.arange(np.prod(sizes), dtype=np.int32)
    digits = [digit.astype(np.int8) for digit in np.unravel_index(joint, sizes)]
    rows, values = [], []
    for i, (parents, rates) in enumerate(rate_tables(model)):
        setting = (
            np.ravel_multi_index([digits[p] for p in parents], [sizes[p] for p in parents])
            if parents
            else 0
        )
        for shift in range(1, sizes[i]):
            to = (digits[i] + shift) % sizes[i]
            rows.append(
                joint + (to - digits[i]).astype(np.int32) * np.int32(np.prod(sizes[i + 1 :]))
            )
            values.append(rates[setting, digits[i], to])
    rows.append(joint)
    values.append(-np.sum(values, axis=0))
    where = np.concatenate(rows), np.tile(joint, len(rows))
    return scipy.sparse.csr_array((np.concatenate(values), where), shape=(joint.size, joint.size))


def indicator(model: Model, states: dict[str, str]) -> Float[np.ndarray, " joint"]:
    """1 at the joint states in which these variables are in these states."""
    table = np.zeros(sizes_of(model))
    own = model["variables"].items()
    table[tuple(v["states"].index(states[n]) if n in states else slice(None) for n, v in own)] = 1
    return table.ravel()


def start(model: Model) -> Float[np.ndarray, " joint"]:
    return indicator(model, {name: own["initial"] for name, own in model["variables"].items()})


def marginals(model: Model, joint: Float[np.ndarray, " joint"]) -> Float[np.ndarray, " state"]:
    """Those of all the variables, end to end."""
    sizes = sizes_of(model)
    return np.concatenate(
        [
            joint.reshape(np.prod(sizes[:i], dtype=int), k, -1).sum((0, 2))
            for i, k in enumerate(sizes)
        ]
    )
