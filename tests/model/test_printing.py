"""Models, evidence and answers print their numbers, and print something whatever they hold."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctbn_jax as ctbn

X = ctbn.Variable("<b>", ["<i>", "on"])
NET = ctbn.Network([ctbn.CIM(X, [[0, 2], [0.5, 0]])], {"<b>": [0.25, 0.75]}, name="<u>")
SCHEDULE = ctbn.Schedule(
    [NET, NET.replace(ctbn.CIM(X, [[0, 3], [0.5, 0]]))], [1.5], {"<b>": ["on"]}
)
EVIDENCE = ctbn.Evidence.parse("<b>=on:0.5@2", "<b>=<i>@0..1", "<b>=<i>->on@1").bind(NET)


def answer(belief=None, **options):
    query = ctbn.Query(SCHEDULE, np.array([1.0, 2.5]), EVIDENCE, (X,), False)
    table = np.array([[0.125, 0.875], [0.4, 0.6]]) if belief is None else belief
    return ctbn.Answer(query, table, np.float64(-1.5), **options)


def words(value):
    return [" ".join(line.split()) for line in repr(value).splitlines()]


def check_never_raises(value):
    titles = []
    jax.eval_shape(lambda own: titles.append(repr(own)), value)
    for change in (jnp.shape, lambda _: None, lambda leaf: np.stack([leaf] * 2), lambda _: "text"):
        titles.append(repr(jax.tree.map(change, value)))
    assert [title.count("\n") for title in titles] == [0] * 5
    spoiled = jax.tree.map(lambda x: np.asarray(x) * (np.nan if x.dtype == float else 1), value)
    assert "nan" in repr(spoiled)
    page = value._repr_html_()
    assert "&lt;b&gt;" in page
    assert not any(tag in page for tag in ("<td><b>", "<i>", "<u>"))


@pytest.mark.parametrize(
    ("value", "lines"),
    [
        (NET, ["<b> <i>, on 0.5 to 2 <i>: 0.25, on: 0.75"]),
        (NET.cims["<b>"], ["<i> -2 2", "on 0.5 -0.5"]),
        (NET.initial["<b>"], ["0.25 0.75"]),
        (SCHEDULE, ["0", "1.5 <b>=<i>->on: 3 <b>=on"]),
        (EVIDENCE, ["0..1 <b> interval <i>", "1 <b> transition <i> -> on", "2 <b> point on: 0.5"]),
        (answer(), ["<b> <i> 0.125 0.4", "<b> on 0.875 0.6", "log-evidence -1.5"]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_tables(value, lines):
    assert words(value)[2:] == lines
    check_never_raises(value)


def test_an_answer_says_how_far_to_trust_it():
    assert words(answer(approximate=False))[0] == "Exact answer for 1 variable at 2 times"
    lines = words(answer(converged=np.False_, lower_bound=True))
    assert lines[0].startswith("Approximate")
    assert lines[-2:] == ["log-evidence at least -1.5 (a lower bound)", "NOT converged"]
    assert words(answer(status=ctbn.Status.IMPOSSIBLE_EVIDENCE)) == [
        "Approximate answer for 1 variable: failed with IMPOSSIBLE_EVIDENCE: the evidence is "
        "impossible"
    ]


def test_a_belief_that_raises_leaves_the_title():
    class Broken(ctbn.AbstractBelief):
        def table(self, variables):
            raise RuntimeError

    assert repr(answer(Broken())) == "Approximate answer for 1 variable"


@pytest.mark.slow
def test_a_sampled_answer_shows_its_standard_errors():
    sampled = ctbn.simulate_marginals(NET, jax.random.key(0), [1.0], paths=400)
    share, error = (own.marginal("<b>").tolist()[0][1] for own in (sampled, sampled.stderr))
    assert words(sampled)[3] == f"<b> on {share:.4f} ± {error:.4f}"
    assert words(sampled.stderr)[3] == f"<b> on {error:.6g}"
    check_never_raises(sampled)
    check_never_raises(sampled.stderr)


def test_a_status_prints_by_name_and_is_still_an_array():
    failed = jax.jit(lambda own: own)(answer(status=ctbn.Status.UNDERFLOW))
    status = failed.status
    assert (repr(status), str(status), f"{status}") == ("Status.UNDERFLOW", *["UNDERFLOW"] * 2)
    assert (status == ctbn.Status.UNDERFLOW) is np.True_
    assert (int(status), f"{status:d}", status.tolist(), status.shape) == (3, "3", 3, ())
    assert ctbn.Status(status) is ctbn.Status.UNDERFLOW
    assert pickle.loads(pickle.dumps(status)) == 3
    assert jax.jit(lambda code: code + failed.status)(status) == 6
    batch = jax.tree.map(lambda *parts: np.stack(parts), answer(), failed).status
    assert (str(batch), repr(batch[1])) == ("[OK, UNDERFLOW]", "Status.UNDERFLOW")
    assert repr(batch == ctbn.Status.OK) == "array([ True, False])"
    assert str(ctbn.Status.OK) == "OK"


def test_gradients_and_rules():
    assert "-1" in repr(jax.tree.map(lambda leaf: -np.ones(leaf.shape), NET))
    gradient = eqx.filter(answer(), eqx.is_inexact_array)
    assert repr(gradient) == "Approximate answer for 1 variable"
    lines = words(ctbn.load("repairable"))
    assert "Backup up, down Mains 2 rules up" in lines
    assert lines[-1] == "derived: Failed"


def test_large_things_stay_short():
    variables = [ctbn.Variable(f"V{i}", ["a", "b"]) for i in range(1000)]
    net = ctbn.Network([ctbn.CIM(variable, [[0, 1], [1, 0]]) for variable in variables])
    assert words(net)[21:] == ["V19 a, b 1 a: 0.5, b: 0.5", "... and 980 more"]
    wide = ctbn.CIM(ctbn.Variable("X", range(100)), np.zeros((2, 100, 100)), variables[0])
    assert words(wide)[22:] == ["... and 180 more", "the first 6 of 100 columns are shown"]
