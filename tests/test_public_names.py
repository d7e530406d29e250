"""What is public is enough: to name every result, and to write the command."""

import ast
import subprocess
import sys
from pathlib import Path

import ctbn_jax as ctbn
from ctbn_jax import _api

from .release import surface

PLUMBING = {
    "_io.files.check_writable",
    "_io.files.write_text",
    "_jax.memory.bytes_setting",
    "_jax.memory.format_count",
    "_plot.canvas.check_target",
    "_text.format_table",
    "_text.number",
    "_text.printable",
}
"""Private helpers for files, settings and text, which know nothing of networks."""


def test_every_type_that_a_user_receives_is_exported():
    received = surface.received_types()
    assert {"Diagnostics", "RateEffect", "StandardErrors"} <= set(received)
    assert [name for name, cls in received.items() if getattr(ctbn, name, None) is not cls] == []


def test_names_that_load_on_first_use_are_those_that_type_checkers_see():
    assert ctbn.__all__ == sorted(_api.__all__)
    assert all(getattr(ctbn, name) is getattr(_api, name) for name in _api.__all__)


def test_a_query_does_not_load_the_code_that_fits():
    script = "import sys, ctbn_jax as ctbn; ctbn.load, ctbn.infer; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "ctbn_jax._inference" in run.stdout.split()
    assert not {"ctbn_jax._learning", "optax"} & set(run.stdout.split())


def names_used(node):
    """The dotted names, from the top of the package, that a node of `_cli/` imports or reads."""
    if isinstance(node, ast.Import):
        return [a.name.partition(".")[2] for a in node.names if a.name.startswith("ctbn_jax.")]
    if isinstance(node, ast.ImportFrom) and node.level != 1:
        module = ("ctbn_jax." if node.level else "") + (node.module or "")
        package, _, inside = module.partition(".")
        return [f"{inside}.{a.name}".lstrip(".") for a in node.names if package == "ctbn_jax"]
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
        owner = {"ctbn": "", "plot": "plot.", "formats": "formats."}.get(node.value.id)
        return [] if owner is None else [owner + node.attr]
    return []


def test_the_command_uses_public_names_only():
    files = (Path(ctbn.__file__).parent / "_cli").glob("*.py")
    nodes = [node for path in files for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    used = {name for node in nodes for name in names_used(node) if not name.startswith("_errors.")}
    assert used - {*surface.exported(), "plot", "formats", "__version__"} == PLUMBING
    read = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    assert not read & {"structure", "rate_stacks", "time_stacks", "_solution", "_entries", "_gaps"}
