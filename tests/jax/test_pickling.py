"""Every public object can be copied, and pickled for another process, where it still works."""

import copy
import functools
import inspect
import os
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import ctbn_jax as ctbn
from ctbn_jax._inference.asking import prepare_query

ROOT = Path(__file__).resolve().parents[2]
SEEN = ("Z=z1@0.5", "Z=z1@0.6..0.7", "Z=z1->z2@0.9")
ROWS = {"id": [1] * 5, "time": [0, 1, 2, 4, 5], "X": ["a", "b", "a", "b", "b"]}
X = ctbn.Variable("X", ["a", "b"])
RULE = ctbn.Rule("a", "b", "k")


def pair():
    return ctbn.load("example-4.1")


def lamp():
    return ctbn.Network(
        [ctbn.Rules(X, [RULE, ctbn.Rule("b", "a", 2)])], {"X": "a"}, parameters={"k": 1}
    )


@functools.cache
def answer():
    return ctbn.infer(pair(), 1.0, ctbn.Evidence.parse(*SEEN))


@functools.cache
def sampled():
    method = ctbn.Importance(64, lookahead=1)
    return ctbn.infer(lamp(), 1.0, method=method, key=jax.random.key(0))


@functools.cache
def fitted():
    return ctbn.fit(lamp(), ROWS, observed="complete")


@functools.cache
def paths():
    return ctbn.simulate(lamp(), jax.random.key(0), horizon=1.0, paths=4)


@functools.cache
def ranked():
    return ctbn.sensitivity(lamp(), "X=b@1")


def process():
    return ctbn.MarkovProcess([[0, 1], [2, 0]], [1, 0])


def bound():
    return ctbn.Evidence.parse(*SEEN).bind(pair())


def leaves(tree):
    return jax.tree.leaves(tree)


def frame(result):
    return result.to_frame().to_csv()


def chance(model, evidence=None, **options):
    return ctbn.infer(model, 1.0, evidence, **options).marginal("Z")


def used(net):
    """Caches are filled on first use, and must not travel."""
    chance(net), hash(net.structure)
    return net


def with_devices(method):
    return method.samples, method.devices == jax.sharding.Mesh(np.array(jax.devices()), ("batch",))


EXAMPLES = {
    # A class's name, then how to make one, and what to ask of it before and after.
    "Answer": (answer, lambda own: (own.marginal("Y"), own.log_evidence)),
    "BoundEvidence": (bound, lambda own: chance(pair(), own)),
    "CIM": (lambda: pair().cims["Z"], lambda own: chance(pair().replace(own))),
    "CliqueTree": (lambda: ctbn.CliqueTree(every=0.5), lambda own: own.cliques(pair())),
    "Dataset": (
        lambda: ctbn.Dataset(lamp(), ROWS, observed="panel"),
        lambda own: ctbn.log_likelihood(lamp(), own),
    ),
    "Diagnostics": (lambda: sampled().diagnostics, lambda own: (own.reliable, leaves(own))),
    "Draft": (lambda: ctbn.draft(ROWS, observed="panel"), lambda own: own.summary()),
    "Evidence": (lambda: ctbn.Evidence.parse(*SEEN), lambda own: chance(pair(), own)),
    "Exact": (lambda: ctbn.Exact(tolerance=1e-9), lambda own: own == ctbn.Exact(tolerance=1e-9)),
    "Fit": (fitted, lambda own: (own.summary(), own.interval(lambda net: net.parameters["k"]))),
    "Gibbs": (lambda: ctbn.Gibbs(devices=jax.devices()), with_devices),
    "GradientEstimate": (
        lambda: ctbn.likelihood_ratio_gradient(lamp(), paths(), np.arange(4.0)),
        lambda own: (own.value, own.gradient.parameters["k"]),
    ),
    "Importance": (lambda: ctbn.Importance(devices=jax.devices()), with_devices),
    "Initial": (
        lambda: pair().initial["Z"],
        lambda own: chance(pair().replace(initial={"Z": own})),
    ),
    "Interval": (lambda: fitted().interval(lambda net: net.parameters["k"]), tuple),
    "Intervals": (lambda: bound().intervals, leaves),
    "LearnedGraph": (lambda: ctbn.learn(ROWS), lambda own: (own.parents, frame(own))),
    "MarkovProcess": (process, lambda own: own.matrix),
    "MeanField": (lambda: ctbn.MeanField(steps=9), lambda own: own == ctbn.MeanField(steps=9)),
    "MostLikelyStates": (lambda: ctbn.most_likely_states(lamp(), [0.5, 1.0]), repr),
    "Network": (
        lambda: used(pair()),
        lambda own: (chance(own), jax.tree.structure(own) in {jax.tree.structure(pair())}),
    ),
    "Observation": (lambda: ctbn.Observation.parse(SEEN[1]), repr),
    "ParameterEffect": (lambda: ranked().parameters[0], tuple),
    "Parameters": (lambda: ctbn.Parameters(pair()), lambda own: chance(own.network(own.start))),
    "Paths": (paths, frame),
    "PhaseType": (lambda: ctbn.passage(lamp(), "X=b"), lambda own: own.mean()),
    "Points": (lambda: bound().points, leaves),
    "Prediction": (lambda: ctbn.predict(lamp(), ROWS, observed="complete"), frame),
    "Query": (
        lambda: prepare_query(pair(), [1.0], bound(), None, False)[0],
        lambda own: ctbn.Exact().answer(own, None).log_evidence,
    ),
    "RateEffect": (lambda: ranked().rates[0], tuple),
    "Rule": (lambda: RULE, lambda own: (own.source, own.target, own.rate)),
    "RuleStatistics": (lambda: ctbn.RuleStatistics(np.ones(2), np.zeros(2)), leaves),
    "Rules": (
        lambda: lamp().rules["X"],
        lambda own: ctbn.Network([own], parameters={"k": 3}).cims["X"].rates,
    ),
    "Schedule": (lambda: ctbn.what_if(pair(), scale={"Y": 2}, at=0.5), chance),
    "Screen": (lambda: ctbn.screen(lamp(), "X=b@1"), frame),
    "Sensitivity": (ranked, frame),
    "StandardErrors": (lambda: sampled().stderr, lambda own: own.marginal("X")),
    "Statistics": (lambda: paths().statistics(lamp()), frame),
    "Status": (lambda: ctbn.Status.UNDERFLOW, lambda own: own is ctbn.Status.UNDERFLOW),
    "Subsystem": (lambda: process().subsystem([0]), lambda own: own.matrix),
    "Table": (
        lambda: ctbn.read_table(ROWS, lamp()),
        lambda own: ctbn.log_likelihood(lamp(), ctbn.Dataset(lamp(), own, observed="panel")),
    ),
    "Target": (lambda: ctbn.Target.probability("Z=z1", 1.0), lambda own: own(pair())),
    "Target.long_run": (lambda: ctbn.Target.long_run("X=b"), lambda own: own.description),
    "Target.mean_passage": (lambda: ctbn.Target.mean_passage("X=b"), lambda own: own(lamp())),
    "Target.reward": (lambda: ctbn.Target.reward({"X=b": 1}, 1.0), lambda own: own.description),
    "Transitions": (lambda: bound().transitions, leaves),
    "Uncertainty": (lambda: ctbn.uncertainty(lamp(), "X=b@1", 0.1), lambda own: own.stderr),
    "Variable": (lambda: X, lambda own: own in {X}),
    "cims": (lambda: pair().cims, lambda own: (list(own), own["Z"].rates, "z" in own)),
    "counts": (lambda: paths().statistics(lamp()).counts, dict),
} | {
    name: (functools.partial(getattr(ctbn, name), "why"), repr)
    for name in ctbn.__all__
    if name.endswith(("Error", "Warning"))
}


def test_every_public_class_has_an_example():
    classes = [name for name in ctbn.__all__ if inspect.isclass(getattr(ctbn, name))]
    assert [name for name in classes if name not in EXAMPLES and "Abstract" not in name] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ctbn_jax.CTBNWarning")
def test_copies_and_pickles_work_here_and_in_another_process(tmp_path):
    saved = {}
    for name, (make, ask) in EXAMPLES.items():
        example = make()
        assert name not in ctbn.__all__ or type(example) is getattr(ctbn, name)
        wanted = jax.device_get(ask(example))
        np.testing.assert_equal(jax.device_get(ask(copy.deepcopy(example))), wanted, name)
        saved[name] = example, wanted
    (path := tmp_path / "examples.pickle").write_bytes(pickle.dumps(saved))
    done = subprocess.run(
        [
            sys.executable,
            "-m",
            __spec__.name,
            path,
            str(jax.config.read("jax_disable_most_optimizations")),
        ],
        capture_output=True,
        text=True,
        cwd=ROOT,
        env=os.environ | {"PYTHONHASHSEED": "random"},
    )
    assert done.stdout.split() == list(EXAMPLES), done.stderr


def test_a_method_is_not_loaded_where_its_devices_are_missing():
    saved = pickle.dumps(ctbn.Gibbs(devices=jax.devices("cpu")[:1]))
    with pytest.raises(ctbn.CTBNError, match="xpu device 0, which this process lacks"):
        pickle.loads(saved.replace(b"cpu", b"xpu"))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", sys.argv[2] == "True")
    for name, (example, wanted) in pickle.loads(Path(sys.argv[1]).read_bytes()).items():
        np.testing.assert_equal(jax.device_get(EXAMPLES[name][1](example)), wanted, name)
        print(name)
