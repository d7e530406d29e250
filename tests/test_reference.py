"""The reference is made from docstrings and annotations, so each public thing must have both."""

import ast
import builtins
import collections
import enum
import functools
import inspect
import itertools
import re
import sys
import textwrap
import typing
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypedDict, Unpack
from unittest import mock

import pytest
from jaxtyping import Array, Float

from .release import surface

REFERENCE = Path(__file__).resolve().parent.parent / "docs/reference"


def test_the_reference_lists_each_public_name_once():
    text = "\n".join(page.read_text("utf-8") for page in REFERENCE.glob("*.md"))
    listed = re.findall(r"^::: ctbn_jax\.(\S+)", text, re.M)
    assert sorted(surface.exported().keys() - listed) == [], "add these to docs/reference/"
    assert sorted(listed) == sorted(surface.exported())


def test_every_public_thing_is_described_and_typed():
    by_file = collections.defaultdict(list)
    for name, item in surface.exported().items():
        by_file[item.__module__.replace(".", "/") + ".py"] += faults(name, item)
    lines = [
        line
        for file, found in sorted(by_file.items())
        if found
        for line in (file, *(f"  {fault}" for fault in found))
    ]
    if lines:
        pytest.fail("\n".join(lines), pytrace=False)


Loose = Mapping[str, Callable[[Any], int]]


class Options(TypedDict):
    size: Any


def careless(first: "Loose | None", second: Float[Any, " n"], **more: Unpack[Options]) -> int:
    """Do something.

    >>> 1
    1

    Args:
        first: Described.
        third: Not an argument.
    """
    return 0


class Record(NamedTuple):
    """A record."""

    described: Float[Array, " n"]
    """A field."""
    bare: list[Any]

    def careful(self, count: int) -> int:
        """Do something.

        Args:
            count: Described.

        Returns:
            A number.
        """
        return count

    @property
    def silent(self) -> Any:
        return None


def test_each_kind_of_fault_is_found(monkeypatch):
    monkeypatch.setattr(surface, "_is_ours", lambda cls: cls is Record)
    assert faults("careless", careless) + faults("Record", Record) == [
        "careless: a doctest outside `Examples:`",
        "careless: `Args:` lacks second, more",
        "careless: `Args:` has no such argument as third",
        "careless: no `Returns:`",
        "careless: `Any` in first, second, more",
        "Record: `Args:` lacks bare",
        "Record: `Any` in bare",
        "Record.bare: no docstring",
        "Record.bare: `Any` in its type",
        "Record.silent: no docstring",
        "Record.silent: `Any` in return",
    ]


def faults(name, item):
    """What a function, or a class and its members, lacks for the reference."""
    if not inspect.isclass(item):
        return [f"{name}: {fault}" for fault in function_faults(item)]
    return [f"{name}: {fault}" for fault in class_faults(item)] + [
        f"{name}.{member}: {fault}"
        for member in surface.members(item)
        if not is_described_by_a_base(item, member)
        for fault in member_faults(item, member)
    ]


def is_described_by_a_base(cls, name):
    """A public base has its own entry, which also serves for an override with no docstring."""
    public = [base for base in cls.__mro__[1:] if base in surface.exported().values()]
    return any(
        name in surface.members(base) and inherited_doc(cls, name) == inherited_doc(base, name)
        for base in public
        if callable(getattr(base, name, None))
    )


def class_faults(cls):
    doc = ast.get_docstring(source_of(cls))
    yield from text_faults(doc)
    is_made_by_users = not (
        cls.__name__ in surface._ONLY_RECEIVED
        or issubclass(cls, (enum.Enum, BaseException))
        or inspect.isabstract(cls)
    )
    if is_made_by_users:
        arguments = arguments_of(cls)
        for name in surface.PRIVATE.get(cls.__name__, "").split():
            if not writes_constructor(cls):
                arguments.pop(name, None)
        # Where the fields are the arguments, a field's docstring describes its argument.
        fields = [] if writes_constructor(cls) else [n for n in arguments if field_doc(cls, n)]
        yield from argument_faults(doc or "", arguments, excused=fields)
        yield from type_faults({n: p.annotation for n, p in arguments.items()}, cls.__module__)


def member_faults(cls, name):
    member = inspect.getattr_static(cls, name, None)
    if isinstance(member, property | functools.cached_property):
        getter = member.fget if isinstance(member, property) else member.func
        yield from text_faults(inherited_doc(cls, name))
        yield from type_faults(getter.__annotations__, getter.__module__)
    elif method := surface._method(cls, name):
        yield from function_faults(method, inherited_doc(cls, name), is_method=True)
    else:
        yield from text_faults(field_doc(cls, name))
        owner = next((b for b in cls.__mro__ if name in inspect.get_annotations(b)), None)
        if owner:
            yield from type_faults({"its type": owner.__annotations__[name]}, owner.__module__)


def function_faults(function, doc=None, *, is_method=False):
    function = inspect.unwrap(function)
    doc, arguments = doc or inspect.getdoc(function), arguments_of(function)
    result = function.__annotations__.get("return")
    yield from text_faults(doc)
    if doc:
        yield from argument_faults(doc, arguments)
        needs_result = result is not None and (arguments or not is_method)
        if needs_result and not (section(doc, "Returns") or section(doc, "Yields")):
            yield "no `Returns:`"
    hints = {name: argument.annotation for name, argument in arguments.items()}
    yield from type_faults(hints | {"return": result}, function.__module__)


def text_faults(doc):
    if not doc:
        yield "no docstring"
    elif doc.count(">>> ") > section(doc, "Examples").count(">>> "):
        yield "a doctest outside `Examples:`"


def argument_faults(doc, arguments, excused=()):
    described = re.findall(r"^\*{0,2}(\w+):\s+\S", section(doc, "Args"), re.M)
    if missing := [name for name in arguments if name not in (*described, *excused)]:
        yield f"`Args:` lacks {', '.join(missing)}"
    takes_any_keyword = any(
        p.kind is p.VAR_KEYWORD and p.name in described for p in arguments.values()
    )
    if not takes_any_keyword and (extra := [name for name in described if name not in arguments]):
        yield f"`Args:` has no such argument as {', '.join(extra)}"


def type_faults(hints, module):
    if loose := [name for name, hint in hints.items() if holds_any(hint, module)]:
        yield f"`Any` in {', '.join(loose)}"


def holds_any(hint, module, within=()):
    if isinstance(hint, typing.ForwardRef):
        hint = hint.__forward_arg__
    if any(hint is outer for outer in within):  # a recursive alias
        return False
    if isinstance(hint, str):
        # A name that is imported only for type checkers is another library's class.
        known = vars(builtins) | surface._namespace(module)
        parts = [eval(hint, {}, collections.defaultdict(mock.MagicMock, known))]
    elif typing.is_typeddict(hint):
        parts, module = hint.__annotations__.values(), hint.__module__
    elif isinstance(hint, typing.TypeVar):
        parts = [hint.__bound__, *hint.__constraints__]
    elif inspect.isclass(hint) and hasattr(hint, "array_type"):  # jaxtyping
        parts = [hint.array_type]
    elif typing.get_origin(hint) is typing.Literal:
        parts = []
    else:
        parts = hint if isinstance(hint, list) else typing.get_args(hint)
    return hint is Any or any(holds_any(part, module, (*within, hint)) for part in parts)


def section(doc, title):
    """The body of a section of a Google-style docstring, or nothing."""
    found = re.search(rf"^{title}:\n((?:(?: .*)?(?:\n|$))*)", doc, re.M)
    return textwrap.dedent(found[1]).strip() if found else ""


def arguments_of(item):
    return {
        name: argument
        for name, argument in inspect.signature(item).parameters.items()
        if not name.startswith("_") and name not in ("self", "cls")
    }


def writes_constructor(cls):
    return any(getattr(node, "name", "") == "__init__" for body in bodies(cls) for node in body)


def inherited_doc(cls, name):
    """That of a method or property, or of the one that it overrides."""
    nodes = (node for body in bodies(cls) for node in body if getattr(node, "name", "") == name)
    return next(filter(None, map(ast.get_docstring, nodes)), None)


def field_doc(cls, name):
    """The string under a field, which only the source keeps."""
    for body in bodies(cls):
        for node, below in itertools.pairwise(body):
            match node, below:
                case (
                    ast.AnnAssign(ast.Name(field)) | ast.Assign([ast.Name(field)]),
                    ast.Expr(ast.Constant(str(text))),
                ) if field == name:
                    return inspect.cleandoc(text)
    return None


def bodies(cls):
    return [source_of(base).body for base in cls.__mro__ if surface._is_ours(base)]


@functools.cache
def source_of(cls):
    module = ast.parse(inspect.getsource(sys.modules[cls.__module__]))
    return next(node for node in module.body if getattr(node, "name", "") == cls.__name__)
