"""Evidence built from arrays says what the same text says, traced or not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctbn_jax as ctbn

from ..oracle import Dense, random_network

NET = random_network(0, (2, 3))
NAN = np.nan
from_arrays = ctbn.BoundEvidence.from_arrays
TEXTS = ["V0=s1@0.25", "V0=s0@2", "V1=s0:0.2,s2:1.5@0.5", "V1=s1,s2@1..1.5", "V0=s0->s1@0.75"]
ARRAYS = {
    "points": {"V1": ([0.5], [[0.2, 0, 1.5]]), "V0": ([0.25, 2], [1, 0])},
    "intervals": {"V1": (1.0, 1.5, [False, True, True])},
    "transitions": {"V0": ([0.75], 0, [1])},
}


def test_arrays_are_those_of_the_same_text():
    built, parsed = from_arrays(NET, **ARRAYS), ctbn.Evidence.parse(TEXTS).bind(NET)
    assert jax.tree.structure(built) == jax.tree.structure(parsed)
    for own, other in zip(jax.tree.leaves(built), jax.tree.leaves(parsed), strict=True):
        np.testing.assert_array_equal(own, other, strict=True)


@pytest.mark.parametrize(
    "states",
    [
        [1, -1, -1, 0],
        [1, NAN, NAN, 0],
        np.ma.array([1, 0, 0, 0], mask=[0, 1, 1, 0]),
        [[0, 1], [NAN, NAN], [NAN, NAN], [1, 0]],
    ],
)
def test_a_missing_value_says_nothing(states):
    missing = {"V1": ([0.1], [5.0], [-1])}
    seen = from_arrays(NET, {"V0": ([0.25, 9, NAN, 2], states)}, intervals=missing)
    answer = ctbn.infer(NET, [1.0], seen)
    joint, log_evidence = Dense(NET).infer([1.0], TEXTS[:2])
    np.testing.assert_allclose(answer.joint("V0", "V1").reshape(1, -1), joint, rtol=1e-10)
    assert answer.log_evidence == pytest.approx(log_evidence, rel=1e-10)
    assert seen.points.times.max() == 2


@pytest.mark.parametrize(
    ("kind", "given", "message"),
    [
        ("points", ([1, 2], [0, 2]), r"points of V0: .* from 0 to 1.*entry 1 has 2"),
        ("points", ([1], [-2]), "from 0 to 1"),
        ("points", ([1, 2], [0.2, 0.9]), "from 0 to 1"),
        ("points", ([1], ["1"]), "not text"),
        ("points", (np.array(["2020-01-01"], "datetime64[D]"), [1]), "not text or dates"),
        ("points", ([1, 2], [0, 1, 1]), r"shape \[2\].*\[2, 2\].*not \[3\]"),
        ("points", ([1, 2], [[0, 1], [1]]), "rectangular"),
        ("points", ([1], [[0.5, NAN]]), "finite and not negative"),
        ("points", ([1], [[0.5, -1]]), "finite and not negative"),
        ("points", ([-1], [0]), "a time must be"),
        ("points", ([NAN], [0]), "a time must be"),
        ("points", [1, 2, 3], r"tuple \(times, states\)"),
        ("intervals", ([2], [1], [0]), "ends before it starts"),
        ("intervals", ([1], [2, 3], [0]), "the starts have the shape"),
        ("intervals", ([1], [2], [[0.5, 1]]), "row of 0 and 1"),
        ("transitions", ([1], [0], [0]), "must change the state"),
        ("transitions", ([0], [0], [1]), "at time 0"),
        ("transitions", ([1], [-1], [1]), "cannot be missing"),
    ],
)
def test_bad_arrays_are_refused(kind, given, message):
    with pytest.raises(ctbn.CTBNError, match=message):
        from_arrays(NET, **{kind: {"V0": given}})


def test_names_are_checked_and_may_be_derived():
    with pytest.raises(ctbn.CTBNError, match="did you mean 'V0'"):
        from_arrays(NET, {"v0": (1, 0)})
    net = ctbn.Network(NET.cims, NET.initial, derived={"Low": "V1=s0"})
    derived, plain = (from_arrays(net, points) for points in ({"Low": (1, 1)}, {"V1": (1, 0)}))
    assert ctbn.infer(net, 2.0, derived).log_evidence == pytest.approx(
        float(ctbn.infer(net, 2.0, plain).log_evidence), rel=1e-12
    )
    with pytest.raises(ctbn.CTBNError, match="no->yes or yes->no"):
        from_arrays(net, transitions={"Low": (1, [1, 1], [1, 1])})


def test_times_that_float32_would_merge_are_refused(float32):
    with pytest.raises(ctbn.CTBNError, match="cannot be told apart"):
        from_arrays(random_network(0, (2, 3)), {"V0": ([1, 1 + 1e-9], [0, 1])})


@pytest.mark.slow
def test_traced_states_out_of_range_fail():
    def ask(states):
        seen = from_arrays(
            NET,
            {"V0": ([0.25, 2], states[:2])},
            intervals={"V1": (1.0, 1.5, states[2])},
            transitions={"V0": (0.75, states[3], states[4])},
        )
        return ctbn.infer(NET, 1.0, seen, filtered=True)

    # V0 has two states, and its rows are padded to V1's three.
    good = [[1, 0, 2, 0, 1], [1, -1, -1, 0, 1]]
    bad = [[2, 0, 2, 0, 1], [1, -2, 2, 0, 1], [1, 0, 3, 0, 1], [1, 0, 2, 2, 1], [1, 0, 2, 1, 1]]
    bad += [[1, 0, 2, -1, 1]]
    with jax.numpy_rank_promotion("raise"):
        jax.eval_shape(lambda rows: from_arrays(NET, {"V1": (rows[:, 0], rows)}), jnp.ones((2, 3)))
    answers = jax.jit(jax.vmap(ask))(jnp.array(good + bad))
    assert answers.status.tolist() == [ctbn.Status.OK] * 2 + [ctbn.Status.INVALID_INPUT] * len(bad)
    assert np.isnan(np.asarray(answers.log_evidence)[2:]).all()
    texts = [[*TEXTS[:2], "V1=s2@1..1.5", TEXTS[4]], [TEXTS[0], TEXTS[4]]]
    expected = [Dense(NET).infer([1.0], own)[1] for own in texts]
    np.testing.assert_allclose(np.asarray(answers.log_evidence)[:2], expected, rtol=1e-10)


@pytest.mark.slow
def test_gradient_in_a_time_and_in_likelihoods():
    light = ctbn.Variable("Light", ["off", "on"])
    net = ctbn.Network([ctbn.CIM(light, [[0, 2], [0, 0]])], {"Light": "off"})

    def evidence(times, rows):
        seen = from_arrays(net, {"Light": (times, rows)})
        return jnp.exp(ctbn.infer(net, 0.0, seen, filtered=True).log_evidence)

    gradient = jax.jit(jax.grad(evidence, (0, 1)))
    in_times, in_rows = gradient(np.array([0.5, NAN]), np.array([[0.2, 0.9], [NAN, NAN]]))
    off = np.exp(-1)
    np.testing.assert_allclose(in_times, [2 * off * (0.9 - 0.2), 0], rtol=1e-10)
    np.testing.assert_allclose(in_rows, [[off, 1 - off], [0, 0]], rtol=1e-10)
    in_times, _ = gradient(np.array([0.5, 1.0]), np.array([[0.2, -0.9], [1, 1]]))
    assert np.isnan(in_times[0])
