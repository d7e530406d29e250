"""A method in NumPy, written with public names only, is taken wherever ours are."""

import math

import jax
import numpy as np
import pytest
import scipy.linalg

import ctbn_jax as ctbn
from ctbn_jax import extend


def generator(net):
    return np.asarray(net.cims["X"].matrix)


class OneVariable(ctbn.AbstractMethod):
    """For a network of one variable, with readings."""

    spoiled: bool = False

    def passes(self, query):
        arrays, matrix = extend.as_arrays(query), generator(query.network)
        line = arrays.timeline
        spans = [scipy.linalg.expm(matrix * duration) for duration in line.duration]
        ahead, behind = [arrays.initial[0].table[0, 0]], [np.ones(len(matrix))]
        for span, after in zip(spans, line.after, strict=True):
            ahead.append(ahead[-1] @ span * after)
        for span, after in zip(spans[::-1], line.after[::-1], strict=True):
            behind.insert(0, span @ (after * behind[0]))
        return line, np.array(ahead), np.array(behind), ahead[-1].sum()

    def answer(self, query, key):
        line, ahead, behind, total = self.passes(query)
        rows = np.argsort(line.query)[-len(query.times) :] + 1
        return ctbn.Answer(query, (ahead * behind)[rows] / total, np.log(total))

    def statistics(self, query, key, labels):
        line, ahead, behind, total = self.passes(query)
        matrix, sums = generator(query.network), 0
        for n in range(line.query.argmax() + 1):  # Van Loan's integral
            ends = np.outer(line.after[n] * behind[n + 1], ahead[n]) / total
            block = np.block([[matrix, ends], [0 * matrix, matrix]])
            sums += scipy.linalg.expm(block * line.duration[n])[:2, 2:].T
        time = sums.diagonal() * (np.nan if self.spoiled else 1)
        return extend.as_statistics(query, {"X": time}, {"X": sums * matrix * (matrix > 0)})

    def paths(self, query, key, labels, count, max_jumps):
        return "paths"

    def passage(self, net, target, evidence, after):
        waiting = ~target.mask([net.variables["X"]])
        start = np.asarray(net.initial["X"].probabilities)
        return ctbn.PhaseType(start[waiting], generator(net)[np.ix_(waiting, waiting)])

    def long_run(self, net, evidence, variables):
        limit = scipy.linalg.null_space(generator(net).T).T * (np.nan if self.spoiled else 1)
        return ctbn.Answer(extend.as_query(net, 0.0, evidence, variables), limit / limit.sum())


NET = {"variables": {"X": {"states": ["a", "b"], "intensities": [[0, 1], [3, 0]], "initial": "a"}}}
SEEN = ctbn.Evidence.parse("X=b@0.5")


def test_it_answers_every_question():
    net, options = ctbn.from_dict(NET), {"method": OneVariable()}
    entered = (1 - math.exp(-2)) / 4
    assert np.exp(ctbn.infer(net, 1.0, SEEN, **options).log_evidence) == pytest.approx(entered)
    found = ctbn.expected_statistics(net, 0.5, SEEN, **options)
    counts = np.asarray(found.counts["X"])
    assert counts[0, 1] - counts[1, 0] == pytest.approx(1)
    assert float(found.time["X"].sum()) == pytest.approx(0.5) and "jumps out" in repr(found)
    assert float(ctbn.passage(net, "X=b", **options).mean()) == pytest.approx(1)
    limit = ctbn.stationary(net, **options)
    assert limit.times == math.inf and float(limit.prob(X="b")) == pytest.approx(0.25)


def test_it_fits_with_no_key():
    """Of gaps of 1, 3 in 10 leave a and 5 in 10 leave b, which fixes both rates."""
    pairs = ["ab"] * 3 + ["aa"] * 7 + ["ba"] * 5 + ["bb"] * 5
    rows = {"id": np.arange(20).repeat(2), "time": [0, 1] * 20, "X": list("".join(pairs))}
    with pytest.warns(ctbn.CTBNWarning, match="bias of OneVariable"):
        found = ctbn.fit(ctbn.from_dict(NET), rows, observed="panel", method=OneVariable())
    rates = [row["estimate"] for row in found.rates]
    assert found.converged
    assert rates == pytest.approx(-math.log(0.2) * np.array([3, 5]) / 8, 0.02)


def test_what_it_returns_is_vetted():
    net, options = ctbn.from_dict(NET), {"method": OneVariable(spoiled=True)}
    with pytest.raises(ctbn.NumericalError, match="infinite statistics for X"):
        ctbn.expected_statistics(net, 0.5, SEEN, **options)
    with pytest.raises(ctbn.NumericalError, match="NaN or infinite"):
        ctbn.stationary(net, **options)
    with pytest.raises(ctbn.CTBNError, match=r"OneVariable\.paths must return Paths"):
        ctbn.posterior_paths(net, jax.random.key(0), horizon=1.0, paths=1, **options)
    with pytest.raises(ctbn.CTBNError, match=r"X: the statistics must have the shape \[2\]"):
        extend.as_statistics(extend.as_query(net, 1.0), {"X": [1.0]}, {"X": np.zeros((2, 2))})
