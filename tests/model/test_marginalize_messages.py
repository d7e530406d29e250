"""What `marginalize` says of bad input."""

import numpy as np
import pytest

import ctbn_jax as ctbn


def test_marginalize_blames_the_initial_probabilities_for_their_range():
    joint = ctbn.CIM([ctbn.Variable(name, ["a", "b"]) for name in "XY"], np.zeros((4, 4)))
    with pytest.raises(ctbn.CTBNError, match=r"^the initial probabilities: 1e-310 is outside"):
        ctbn.marginalize(joint, "Y", [1, 1e-310, 0, 0])
