"""Building networks, and amalgamation."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ctbn_jax as ctbn
from experiments import networks

from ..oracle import Dense, random_network

X, Y = ctbn.Variable("X", ["a", "b"]), ctbn.Variable("Y", ["a", "b", "c"])
FLIP = [[0, 1], [2, 0]]


def test_a_cim_keeps_rates_and_derives_its_diagonal(drug):
    cim = drug.cims["Pain"]
    assert [parent.name for parent in cim.parents] == ["Concentration", "Barometer"]
    assert_array_equal(cim.rates[0, 1], [[0, 1], [0.1, 0]])
    assert_array_equal(cim.matrix[2, 0], [[-0.01, 0.01], [2, -2]])


def test_amalgamation_equals_the_joint_generator_built_entry_by_entry():
    for seed in range(3):
        net = random_network(seed, zeros=0.3)
        assert_allclose(ctbn.amalgamate(net).matrix, Dense(net).generator, atol=1e-14)


def test_amalgamation_of_cims_keeps_outside_parents_and_is_associative():
    a, b, c, d = random_network(0).cims.values()
    part = ctbn.amalgamate(a, b)
    assert [v.name for v in part.parents] == ["V2", "V3"]
    assert part.rates.shape == (2, 4, 6, 6)
    whole = ctbn.amalgamate(part, ctbn.amalgamate(c, d))
    assert_array_equal(whole.rates, ctbn.amalgamate(a, b, c, d).rates)
    with pytest.raises(ctbn.CTBNError, match="'V0' appears more than once"):
        ctbn.amalgamate(part, a)


def test_amalgamation_under_vmap_and_grad():
    def total(net):
        return ctbn.amalgamate(net).rates.sum()

    batch = jax.tree.map(lambda *x: np.stack(x), random_network(0), random_network(1))
    gradient = jax.jit(jax.vmap(jax.grad(total)))(batch).cims["V1"].rates
    # Each rate of V1 appears once for each of the 8 states of the variables outside its family.
    assert_array_equal(gradient, np.broadcast_to(8 * (1 - np.eye(3)), (2, 2, 3, 3)))


def test_a_joint_matrix_too_large_is_refused():
    with pytest.raises(ctbn.TooLargeError, match="1,073,741,824 states"):
        ctbn.amalgamate(ctbn.from_dict(networks.ring(30)))


def test_order_survives_jit_and_pickling_and_leaves_stay_few(drug):
    assert list(jax.jit(lambda net: net)(drug).cims) == list(drug.cims) != sorted(drug.cims)
    assert eqx.tree_equal(pickle.loads(pickle.dumps(drug)), drug)
    assert len(jax.tree.leaves(ctbn.from_dict(networks.ring(300)))) == 2


def test_a_network_from_names_takes_traced_numbers():
    def leaving(rate):
        own = {"states": ["a", "b"], "intensities": [[0, rate], [2 * rate, 0]]}
        return -jnp.trace(ctbn.from_dict({"variables": {"X": own}}).cims["X"].matrix)

    assert jax.jit(jax.grad(leaving))(1.0) == 3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ctbn.Variable("X", ["a", "a"]), "'a' appears more than once"),
        (lambda: ctbn.Variable("X", "ab"), "list of names"),
        (lambda: ctbn.CIM(X, FLIP, [Y]), r"shape \[3, 2, 2\], not \[2, 2\]"),
        (
            lambda: ctbn.CIM(X, [FLIP, FLIP, [[0, -1], [1, 0]]], Y),
            "'a' to 'b' given Y=c is negative",
        ),
        (lambda: ctbn.CIM(X, [[0, 1], [2]]), "rectangular"),
        (lambda: ctbn.CIM(X, [FLIP] * 2, [X]), "'X' appears more than once"),
        (lambda: ctbn.Network([ctbn.CIM(X, [FLIP] * 3, [Y])]), "'Y' is not a variable"),
        (lambda: ctbn.Network([ctbn.CIM(X, FLIP)], {"X": [0.5, 0.6]}), "sum to 1.1"),
        (lambda: ctbn.Network([ctbn.CIM(X, FLIP)], {"x": "a"}), "did you mean 'X'"),
        (lambda: ctbn.Schedule([ctbn.load("drug")] * 3, [2, 1]), "in order"),
        (lambda: ctbn.Schedule([ctbn.load("drug"), ctbn.load("barometer")], [1]), "same variables"),
        (lambda: ctbn.infer(ctbn.load("drug"), 1, variables=[]), "needs a variable"),
        (lambda: ctbn.Exact("dens"), "did you mean 'dense'"),
        (lambda: ctbn.infer(ctbn.load("drug"), [1, -2]), "not negative, but one is -2"),
        (
            lambda: ctbn.infer(jax.tree.map(np.negative, ctbn.load("drug")), 1),
            "Eating: the rate from 'no' to 'yes' given Hungry=no is negative",
        ),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(ctbn.CTBNError, match=message):
        build()


def test_a_rate_that_float32_would_turn_into_zero_is_refused(float32):
    with pytest.raises(ctbn.CTBNError, match="1e-50 is outside the range of float32"):
        ctbn.CIM(X, [[0, 1e-50], [1, 0]])
