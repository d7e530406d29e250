"""What is public is enough: to name every result, and to write the command."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import ctbn_jax as ctbn
from ctbn_jax import _api
from ctbn_jax._errors import as_flags

from .release import surface

PLUMBING = {
    "_io.files.check_writable",
    "_io.files.write_text",
    "_jax.memory.bytes_setting",
    "_jax.memory.format_count",
    "_plot.canvas.check_target",
    "_text.counted",
    "_text.format_table",
    "_text.number",
    "_text.printable",
}
"""Private helpers for files, settings and text, which know nothing of networks."""


def test_every_type_that_a_user_receives_is_exported():
    received = surface.received_types()
    assert {"Diagnostics", "RateEffect", "StandardErrors"} <= set(received)
    exported = surface.exported().values()
    assert [name for name, cls in received.items() if cls not in exported] == []


def test_names_that_load_on_first_use_are_those_that_type_checkers_see():
    assert ctbn.__all__ == sorted(_api.__all__)
    assert all(getattr(ctbn, name) is getattr(_api, name) for name in _api.__all__)


@pytest.mark.slow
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


def test_no_message_of_the_library_names_a_flag():
    package = Path(ctbn.__file__).parent
    for path in package.glob("_*/**/*.py"):
        if path.parent.name != "_cli":
            nodes = ast.walk(ast.parse(path.read_text("utf-8")))
            texts = [n.value for n in nodes if isinstance(n, ast.Constant) and type(n.value) is str]
            assert [t for t in texts if re.search(r"(^|[ (])--(?!xla)[a-z]|`ctbn ", t)] == [], path


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("`id=` or `max_steps`", "--id or --max-steps"),
        ("`check=False`", "--no-check"),
        ("`together=[['A', 'B c']]`", "--together A 'B c'"),
        ("`Gibbs()` or `CliqueTree()`", "--method gibbs or `CliqueTree()`"),
        ("`max_jumps`, '`id`', `id=(`", None),
        (r"`together=[['\x1b']]`", None),
    ],
)
def test_a_keyword_becomes_a_flag_only_if_the_command_has_it(python, shell):
    flags = dict.fromkeys(["--id", "--max-steps", "--no-check", "--together"])
    assert as_flags(python, flags | {"--method": ["exact", "gibbs"]}) == (shell or python)


def test_one_mistake_names_the_keyword_in_python_and_the_flag_in_the_command(command, tmp_path):
    (data := tmp_path / "rows.csv").write_text('id,time,X\n1,0,a\n1,"1,250",b\n')
    with pytest.raises(ctbn.CTBNError, match=r"with `decimal='\.'` or `decimal=','`$"):
        ctbn.read_table(data)
    assert command("convert", data, tmp_path / "out.csv").refused("--decimal . or --decimal ,")
