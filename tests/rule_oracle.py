"""Random models with rules, and the same models as tables, worked out one joint state at a time."""

import itertools

import numpy as np
import scipy.linalg

import ctbn_jax as ctbn

STATES = {"A": ["a0", "a1"], "B": ["b0", "b1", "b2"], "C": ["c0", "c1"], "D": ["d0", "d1", "d2"]}
JOINT = [dict(zip(STATES, own, strict=True)) for own in itertools.product(*STATES.values())]
PARAMETERS = {"k": 0.7, "m": 1.3, "r": 2.5}


def random_condition(rng, derived=(), depth=2):
    """Its text, and a function of a joint state."""
    kind = rng.integers(5) if depth else 0
    if kind == 0:
        if derived and rng.random() < 0.3:
            name, (_, holds) = list(derived.items())[rng.integers(len(derived))]
            return f"{name}=no", lambda x: not holds(x)
        name = str(rng.choice(list(STATES)))
        state, differs = rng.choice(STATES[name]), rng.random() < 0.5
        return f"{name}{'!=' if differs else '='}{state}", lambda x: (x[name] == state) != differs
    parts = [random_condition(rng, derived, depth - 1) for _ in range([0, 1, 2, 2, 3][kind])]
    texts, tests = [f"({text})" for text, _ in parts], [test for _, test in parts]
    if kind == 1:
        return f"not {texts[0]}", lambda x: not tests[0](x)
    text = {2: " & ".join(texts), 3: " | ".join(texts), 4: "2 of " + " | ".join(texts)}[kind]
    return text, lambda x: sum(test(x) for test in tests) >= (1 if kind == 3 else 2)


class RandomModel:
    """A has a table. The others have rules, with a way out of every state that is always open."""

    def __init__(self, seed, terminal=True):
        rng, self.derived = np.random.default_rng(seed), {}
        self.derived["P"] = "2 of A=a1 | B!=b0 | D=d2", self._p
        self.derived["Q"] = (
            "P=yes & C=c0 | D=d1",
            lambda x: (self._p(x) and x["C"] == "c0") or x["D"] == "d1",
        )
        self.stops = lambda x: terminal and (x["B"], x["C"], x["D"]) == ("b2", "c1", "d2")
        self.table = rng.uniform(0.3, 1.5, (2, 2, 2)) * (1 - np.eye(2))
        self.rules, variables = [], {}
        for name, states in STATES.items():
            variables[name] = {
                "states": states,
                "initial": rng.dirichlet(np.ones(len(states)) * 3).tolist(),
            }
            if name != "A":
                ring = zip(states, np.roll(states, 1).tolist(), strict=True)
                listed = [self._rule(rng, name, [a], b, plain=True) for a, b in ring]
                for target in rng.choice(states, 3).tolist():
                    listed.append(self._rule(rng, name, [s for s in states if s != target], target))
                variables[name]["transitions"] = listed
        cases = [
            {"given": {"C": c}, "matrix": m.tolist()}
            for c, m in zip(STATES["C"], self.table, strict=True)
        ]
        variables["A"] |= {"parents": ["C"], "intensities": cases}
        derived = {name: text for name, (text, _) in reversed(self.derived.items())}
        self.document = {"parameters": PARAMETERS, "derived": derived, "variables": variables}
        if terminal:
            self.document["terminal"] = "B=b2 & C=c1 & D=d2"
        self.initial = np.prod(
            [[variables[n]["initial"][STATES[n].index(x[n])] for n in STATES] for x in JOINT], 1
        )

    @staticmethod
    def _p(x):
        return (x["A"] == "a1") + (x["B"] != "b0") + (x["D"] == "d2") >= 2

    def _rule(self, rng, name, sources, target, plain=False):
        def some(count):
            return [random_condition(rng, self.derived) for _ in range(0 if plain else count)]

        rate = round(rng.uniform(0.2, 0.6), 3) if plain else str(rng.choice(["k", "m"]))
        when, per = some(rng.integers(2)), some(rng.choice([0, 3]))
        ratios = dict(zip(some(2), ["r", 0.4], strict=False))
        ratios = {
            own: ratio
            for own, ratio in ratios.items()
            if ratio == "r" or own[0] != next(iter(ratios))[0]
        }
        self.rules.append((name, sources, target, rate, when, per, ratios))
        fields = {"from": sources, "to": target, "rate": rate}
        fields |= {"when": when[0][0]} if when else {}
        fields |= {"per": [text for text, _ in per]} if per else {}
        return fields | {"ratios": {text: ratio for (text, _), ratio in ratios.items()}}

    def network(self, wide=False, ratios=0):
        """A wide one also has a hub of 30 parents. Nothing else depends on them, and none moves.

        Each of the hub's `ratios` doubles the number of rates that it could have.
        """
        document = self.document
        if wide:
            still = {
                f"S{i}": {"states": [0, 1], "initial": 0, "transitions": []} for i in range(30)
            }
            rule = {"from": 0, "to": 1, "rate": 1, "per": [f"{name}=1" for name in still]}
            rule |= {"ratios": {f"S{i}=1": 0.5 for i in range(ratios)}} if ratios else {}
            hub = {"Hub": {"states": [0, 1], "initial": 0, "transitions": [rule]}}
            document = document | {"variables": document["variables"] | still | hub}
        return ctbn.from_dict(document)

    def multiple(self, rule, x):
        name, sources, _, _, when, per, _ = rule
        applies = x[name] in sources and all(holds(x) for _, holds in when) and not self.stops(x)
        return applies * (sum(holds(x) for _, holds in per) if per else 1)

    def generator(self, **changed):
        values, rates = PARAMETERS | changed, np.zeros((len(JOINT),) * 2)
        for row, x in enumerate(JOINT):
            here, given = STATES["A"].index(x["A"]), STATES["C"].index(x["C"])
            flipped = JOINT.index(x | {"A": STATES["A"][1 - here]})
            rates[row, flipped] = self.table[given, here, 1 - here] * (not self.stops(x))
            for rule in self.rules:
                name, _, target, rate, _, _, ratios = rule
                factors = [values.get(r, r) for (_, holds), r in ratios.items() if holds(x)]
                rate = values.get(rate, rate) * self.multiple(rule, x) * np.prod(factors)
                rates[row, JOINT.index(x | {name: target})] += rate
        return rates - np.diag(rates.sum(1))

    def tables(self, **changed):
        """Every variable is a parent of every other."""
        variables = {name: ctbn.Variable(name, states) for name, states in STATES.items()}
        rates, cims = self.generator(**changed), []
        for name, variable in variables.items():
            parents = [other for other in variables.values() if other != variable]
            table = np.zeros((*(p.size for p in parents), variable.size, variable.size))
            for (row, x), (column, state) in itertools.product(
                enumerate(JOINT), enumerate(variable.states)
            ):
                place = *(v.index(x[v.name]) for v in (*parents, variable)), column
                table[place] = rates[row, JOINT.index(x | {name: state})] * (state != x[name])
            cims.append(ctbn.CIM(variable, table, parents))
        return ctbn.Network(
            cims, {n: own["initial"] for n, own in self.document["variables"].items()}
        )

    def mask(self, name, state):
        if name in self.derived:
            return np.array([self.derived[name][1](x) == (state == "yes") for x in JOINT])
        return np.array([x[name] == state for x in JOINT])

    def weight(self, steps, start=None, **changed):
        """Of a list of ("wait", time, mask or None), ("see", mask) and ("jump", before, after)."""
        rates, vector = self.generator(**changed), self.initial if start is None else start
        for kind, *parts in steps:
            if kind == "wait":
                inside = np.ones(len(JOINT)) if parts[1] is None else parts[1]
                vector = (
                    vector * inside @ scipy.linalg.expm(rates * np.outer(inside, inside) * parts[0])
                )
            elif kind == "see":
                vector = vector * parts[0]
            else:
                vector = (vector * parts[0]) @ rates * parts[1]
        return vector.sum()


def slope(function, name, step=1e-5):
    """In one of the parameters, by differences of fourth order."""
    values = [function(**{name: PARAMETERS[name] + k * step * 50}) for k in (-2, -1, 1, 2)]
    return np.dot([1, -8, 8, -1], values) / (600 * step)
