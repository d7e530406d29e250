import json
from pathlib import Path
from typing import NamedTuple

import jax
import pytest

import ctbn_jax as ctbn
from ctbn_jax._cli import output
from ctbn_jax._cli.main import main
from ctbn_jax._jax.backend import as_accelerator


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} in JSON"))

    def refused(self, *words):
        """Exit 2, and one message that holds each of these words."""
        assert (self.code, self.out, self.err.count("\n")) == (2, "", 1), self
        assert all(word in self.err for word in words), self.err
        return True


@pytest.fixture
def command(capsys, monkeypatch):
    """Run `ctbn` in this process. It shows no progress, so stderr is the same on a slow machine."""
    monkeypatch.setattr(output, "_QUIET_SECONDS", 86400)
    monkeypatch.setattr(output, "_QUIET_SECONDS_IN_A_LOG", 86400)

    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return Outcome(code, *capsys.readouterr())

    return run


@pytest.fixture
def drug():
    return ctbn.load("drug")


@pytest.fixture
def float32():
    """Request this before any fixture that builds arrays."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def accelerator():
    """An accelerator's settings, on whatever device the tests use."""
    with as_accelerator():
        yield


@pytest.fixture
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs other people's files in ../shared, which are not part of the project")
    return folder
