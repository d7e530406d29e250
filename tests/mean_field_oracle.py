"""The mean-field equations in NumPy, on short even steps, one variable at a time.

The rates must be positive, the variables start independently, and the evidence is at the end.
"""

import itertools

import numpy as np
import scipy.linalg


def mean_field(net, horizon, last, steps=100, sweeps=15):
    """The marginals at the middle of each step, and the bound."""
    rates = {name: np.asarray(cim.rates) for name, cim in net.cims.items()}
    sizes, width = {name: own.shape[-1] for name, own in rates.items()}, horizon / steps
    mu = {name: np.full((steps, size), 1 / size) for name, size in sizes.items()}
    gamma = {name: np.zeros((steps, size, size)) for name, size in sizes.items()}

    def settings(name, skipped=None):
        parents = net.parents[name]
        for setting in itertools.product(*(range(sizes[parent]) for parent in parents)):
            states, own = dict(zip(parents, setting, strict=True)), rates[name][setting]
            factors = [mu[p][:, state] for p, state in states.items() if p != skipped]
            chance = np.prod([np.ones(steps), *factors], 0)
            yield states, chance, own.sum(1), np.log(own + np.eye(len(own)))

    def energy(name, exits, logs):
        return (gamma[name] * logs).sum((1, 2)) - mu[name] @ exits

    ends = {}
    for name in [*rates] * sweeps:
        eye = np.eye(sizes[name])
        diagonal = -sum(chance[:, None] * exits for _, chance, exits, _ in settings(name))
        means = np.exp(sum(chance[:, None, None] * logs for _, chance, _, logs in settings(name)))
        for child in (child for child in ends if name in net.parents[child]):
            for states, chance, exits, logs in settings(child, name):
                diagonal[:, states[name]] += chance * energy(child, exits, logs)
        means *= 1 - eye
        halves = scipy.linalg.expm((means + diagonal[:, None] * eye) * width / 2).repeat(2, 0)
        start, end = np.asarray(net.initial[name].probabilities), last.get(name, eye.sum(0))
        ahead = np.array([*itertools.accumulate(halves, np.matmul, initial=start)])
        behind = [*itertools.accumulate(halves[::-1], lambda v, m: m @ v, initial=np.array(end))]
        total, left, right = start @ behind[-1], ahead[1::2], np.array(behind[::-1])[1::2]
        mu[name] = left * right / total
        gamma[name] = left[:, :, None] * means * right[:, None] / total
        used = (mu[name] * diagonal).sum() + (gamma[name] * np.log(means + eye)).sum()
        ends[name] = np.log(total) - used * width
    terms = (chance @ energy(name, *rest) for name in rates for _, chance, *rest in settings(name))
    return mu, sum(ends.values()) + width * sum(terms)
