"""Cases: the groups of parent configurations that share one entry of a model file."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Int

from .._errors import CTBNError
from .variable import Variable, describe_setting, sizes_of

Case = tuple[int | None, ...]
"""A state for each parent, or None for "any state"."""

Cases = tuple[Case, ...] | None
"""None means that every configuration is a case of its own."""


def case_index(case: Case) -> tuple[int | slice, ...]:
    """The index that selects a case's configurations from an array over the parents."""
    return tuple(slice(None) if state is None else state for state in case)


def case_owners(cases: Cases, parents: Sequence[Variable]) -> Int[np.ndarray, "*parents"]:
    """The case that covers each configuration. A gap or an overlap is an error."""
    shape = sizes_of(parents)
    if cases is None:
        return np.arange(np.prod(shape, dtype=int)).reshape(shape)
    owners = np.full(shape, -1, np.int32)
    for number, case in enumerate(cases):
        earlier = int(np.max(owners[case_index(case)]))
        if earlier >= 0:
            both = [(b or 0) if a is None else a for a, b in zip(case, cases[earlier], strict=True)]
            shared = describe_setting(parents, both) or "every configuration"
            raise CTBNError(f"cases {earlier + 1} and {number + 1} both cover {shared}")
        owners[case_index(case)] = number
    if owners.min() < 0:
        missing = np.unravel_index(np.argmin(owners), shape)
        raise CTBNError(f"no case covers {describe_setting(parents, map(int, missing))}")
    return owners


def canonical_cases(cases: Iterable[Case] | None, parents: Sequence[Variable]) -> Cases:
    """One spelling for each grouping, so that the order of a file's cases does not recompile."""
    if cases is None:
        return None
    listed = tuple(tuple(case) for case in cases)
    for case in listed:
        pairs = zip(case, parents, strict=False)
        if len(case) != len(parents) or any(s not in (None, *range(p.size)) for s, p in pairs):
            raise CTBNError(f"the case {case} needs a state's position, or None, for each parent")
    case_owners(listed, parents)
    if not any(None in case for case in listed):
        return None
    return tuple(sorted(listed, key=lambda case: [state or 0 for state in case]))


def cases_to_write(
    cases: Cases, table: np.ndarray, parents: Sequence[Variable]
) -> list[tuple[Case, np.ndarray]]:
    """Each case with its entry. A case whose configurations have come to differ is split."""
    written = []
    for case in cases or [(None,) * len(parents)]:
        choices = [range(p.size) if s is None else [s] for s, p in zip(case, parents, strict=True)]
        first = table[tuple(choice[0] for choice in choices)]
        if cases and (table[case_index(case)] == first).all():
            written.append((case, first))
        else:
            written.extend((setting, table[setting]) for setting in itertools.product(*choices))
    return written
