"""Long-run and passage answers in 100-digit arithmetic, by another route than the package's."""

import mpmath
import numpy as np

DIGITS = 100


def resolvent_row(generator, initial, discount):
    """initial (discount I − Q)⁻¹. The diagonal is found anew, so that it is exact."""
    with mpmath.workdps(DIGITS):
        matrix = -mpmath.matrix((generator - np.diag(np.diag(generator))).tolist()).T
        for state in range(len(initial)):
            matrix[state, state] = discount - mpmath.fsum(matrix[:, state])
        return np.array(list(mpmath.lu_solve(matrix, mpmath.matrix(list(initial)))))


def limit(generator, initial):
    """The distribution at an exponential time of mean 1e40, which needs no classes of states."""
    return resolvent_row(generator, initial, 1e-40).astype(float) * 1e-40


def passage(generator, initial, target):
    """The mean wait, and the chance to end in each state of the target."""
    ends = limit(generator * ~target[:, None], initial)
    mean = ends[~target].sum() * 1e40
    return (mean if mean < 1e28 else np.inf), ends * target


def slope(generator, direction, initial, weights, step=1e-22):
    """The one-sided derivative of `limit` · weights in a direction. At a jump it is huge."""
    with mpmath.workdps(DIGITS):
        step = mpmath.mpf(step)
        old, new = (resolvent_row(generator + h * direction, initial, 1e-40) for h in (0, step))
        return float((new - old) @ weights / step * 1e-40)
