"""Each folder of the package imports only from those above it in docs/architecture.md."""

import graphlib
import re
from pathlib import Path

import ctbn_jax

ROOT = Path(__file__).resolve().parent.parent


def test_no_folder_imports_from_a_later_one():
    order = re.findall(r"^\| `(_\w+)/`", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M)
    package = Path(ctbn_jax.__file__).parent
    assert sorted(order) == sorted(path.parent.name for path in package.glob("*/__init__.py"))
    for place, folder in enumerate(order):
        for path in (package / folder).rglob("*.py"):
            imported = re.findall(r"from \.{2,}(_\w+)\.", path.read_text("utf-8"))
            assert set(imported) <= set(order[:place]), path


def files_with(pattern):
    package = Path(ctbn_jax.__file__).parent
    found = (path for path in package.rglob("*.py") if re.search(pattern, path.read_text("utf-8")))
    return [path.relative_to(package).as_posix() for path in found]


def test_only_the_model_knows_how_rates_are_stored():
    assert {name.split("/")[0] for name in files_with("rate_stacks|rate_layout")} == {"_model"}


def test_exponential_series_stand_in_one_folder():
    series = files_with(r"def (add_terms?|next_term|squared|_taylor)\(|[lg]\.expm\(")
    assert {name.rpartition("/")[0] for name in series} == {"_ctmc/expm"}


def test_no_two_files_import_each_other_however_indirectly():
    package, graph = Path(ctbn_jax.__file__).parent, {}
    for path in package.rglob("*.py"):
        imports = re.findall(r"^ *from (\.+)([\w.]+) import", path.read_text("utf-8"), re.M)
        graph[path] = {
            path.parents[len(up) - 1] / f"{to.replace('.', '/')}.py" for up, to in imports
        }
    assert len([*graphlib.TopologicalSorter(graph).static_order()]) >= len(graph) > 100
