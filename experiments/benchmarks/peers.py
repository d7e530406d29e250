"""Networks to and from the other CTBN packages, which need not be installed."""

import importlib.util
import sys
import tempfile
import warnings
from typing import Any

import ctbn_jax as ctbn
from ctbn_jax import formats
from experiments import networks


def installed(package: str) -> bool:
    if importlib.util.find_spec(package) is None:
        print(f"{package} is not installed, and is left out", file=sys.stderr)
        return False
    return True


def to_causal_hub(net: ctbn.Network) -> Any:
    from causal_hub.models import CatCTBN

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        formats.save_causal_hub(net, file := f"{folder}/model.json")
        return CatCTBN.from_json_file(file)


def from_causal_hub(model: Any) -> ctbn.Network:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        model.to_json_file(file := f"{folder}/model.json")
        return formats.load_causal_hub(file)


def to_pyagrum(net: ctbn.Network) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return formats.to_pyagrum(net)


def from_uniform_start(model: networks.Model) -> networks.Model:
    """pyAgrum starts from no other distribution."""
    variables = {
        name: {key: value for key, value in own.items() if key != "initial"}
        for name, own in model["variables"].items()
    }
    return {**model, "variables": variables}
