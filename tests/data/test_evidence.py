"""The text of observations, and what they mean together."""

import equinox as eqx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctbn_jax as ctbn

parse = ctbn.Evidence.parse


def test_a_states_exact_name_beats_any_other_reading():
    states = ["a", "b", "a,b", ">=65", "a->b", "a:1", "me@home"]
    net = ctbn.from_dict({"variables": {"X": {"states": states, "intensities": np.zeros((7, 7))}}})

    def read(text):
        weights = parse(f"X={text}@1").bind(net).points.likelihoods[0].tolist()
        return {state: weight for state, weight in zip(states, weights, strict=True) if weight}

    for state in states:
        assert read(state) == {state: 1}
    assert read("b, a") == {"a": 1, "b": 1}
    assert read("a,b,>=65") == {"a,b": 1, ">=65": 1}
    assert read("a,b:0.5,a:1:2,a->b:1e-3") == {"a,b": 0.5, "a:1": 2, "a->b": 0.001}
    jump = parse("X=a->b->>=65@1").bind(net).transitions
    assert (jump.sources[0].argmax(), jump.targets[0].argmax()) == (4, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Pain=yes", "VARIABLE=STATE@TIME"),
        ("Pain@1", "VARIABLE=STATE@TIME"),
        ("Pain=yes@-1", "negative"),
        ("Pain=yes@inf", "not finite"),
        ("Pain=yes@soon", "not a number"),
        ("Pain=yes@2..1", "end after it begins"),
        ("pain=yes@1", "did you mean 'Pain'"),
        ("Pain=no,yse@1", "did you mean 'yes'"),
        ("Pain=no->no@1", "change the state"),
        ("Pain=no->yes@0", "time 0"),
        ("Pain=no->yes@1..2", "one time"),
        ("Pain=no:0.2@1..2", "one time"),
        ("Pain=no:-1@1", "not negative"),
        ("Pain=no:1,no:2@1", "twice"),
        ("Pain=no,yes:2@1", "STATE:LIKELIHOOD"),
    ],
)
def test_a_bad_observation_is_quoted_with_its_cause(drug, text, message):
    with pytest.raises(ctbn.CTBNError, match=f"observation '{text}': .*{message}"):
        parse(text).bind(drug)


@pytest.mark.parametrize(
    "seen",
    [
        ["Uptake=yes->no@2"],
        ["Uptake=yes@0..2", "Uptake=no@2"],
        ["Uptake=no@2..3", "Uptake=yes@1..2"],
        [
            "Uptake=yes@0..2",
            "Uptake=yes@1..2",
            "Uptake=yes->no@2",
            "Uptake=yes->no@2",
            "Uptake=no@2",
        ],
    ],
)
def test_a_transition_counts_once_however_it_is_said(drug, seen):
    answer = ctbn.infer(drug, [1.999, 2.0], parse(seen), variables="Uptake", filtered=True)
    assert_allclose(answer.log_evidence, np.log(0.5) - 1)
    assert answer.prob(Uptake="no")[1] == 1


def test_an_interval_that_meets_the_same_state_implies_no_jump_and_an_empty_one_nothing(drug):
    bound = parse("Uptake=yes@0..2", "Uptake=yes@2..3").bind(drug)
    assert_allclose(ctbn.infer(drug, 1, bound, variables="Uptake").log_evidence, -1.5)
    bound = parse("Uptake=yes@0..2", "Uptake=no@2..3").bind(drug)
    padded = eqx.tree_at(lambda e: e.intervals.ends, bound, np.array([2.0, 2.0]))
    assert_allclose(ctbn.infer(drug, 1, padded, variables="Uptake").log_evidence, -1)


def test_two_variables_cannot_jump_at_one_instant(drug):
    seen = parse("Pain=yes->no@1", "Uptake=yes@0..1", "Uptake=no@1")
    with pytest.raises(ctbn.CTBNError, match=r"'Uptake=yes@0\.\.1' and 'Pain=yes->no@1' make two"):
        ctbn.infer(drug, 1, seen)


def test_times_that_float32_would_merge_are_refused(float32, drug):
    with pytest.raises(ctbn.CTBNError, match="cannot be told apart in float32"):
        parse("Pain=yes@1000000", "Pain=no@1000000.001").bind(drug)
