"""A Griffe extension, which shows the package in the reference as its users see it.

Griffe reads the source and imports nothing, so the manual builds without starting JAX.
"""

import ast
import dataclasses
import functools
import json
import re
from collections.abc import Iterator
from pathlib import Path

import griffe

SURFACE = Path(__file__).resolve().parents[2] / "tests/release/surface.py"
ARRAY_TYPES = {"Bool", "Float", "Inexact", "Int", "Integer", "Key", "Num", "Real", "Shaped", "UInt"}
RECORD_TYPES = {"equinox.Module", "typing.NamedTuple"}
COMPOUND = griffe.ExprSubscript | griffe.ExprBinOp | griffe.ExprTuple | griffe.ExprList
LONGEST_INLINED_ALIAS = 50  # characters


class PublicView(griffe.Extension):
    def on_module_node(self, *, node: ast.AST, **_: object) -> None:
        """Keep jaxtyping's shapes as text. Griffe would take `"time"` for a forward reference."""
        for item in ast.walk(node):
            match item:
                case ast.Subscript(ast.Name(name), ast.Tuple([_, ast.Constant(str()) as shape])):
                    if name in ARRAY_TYPES or name.rstrip("0123456789") in ARRAY_TYPES:
                        shape.value = Shape(shape.value.strip())

    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        modules = [m for name, m in pkg.modules.items() if name == "_api" or name[0] != "_"]
        public = [module[str(name)].final_target for module in modules for name in module.exports]
        classes = [item for item in public if item.is_class]
        private, only_received = _setting("PRIVATE"), _setting("_ONLY_RECEIVED")
        for cls in classes:
            if cls.name in only_received:
                cls.members.pop("__init__", None)
            else:
                _add_constructor(cls)
        for cls in classes:
            _merge_private_bases(cls, classes)
            for name in private.get(cls.name, "").split():
                cls.members.pop(name, None)
        self.named: dict[str, griffe.Object] = {}
        self.public = {item.path for item in public}
        for item in public:
            self._tidy(item)
        pkg.extra["manual"]["types"] = sorted(self.named.values(), key=lambda item: item.name)

    def _tidy(self, item: griffe.Object) -> None:
        item.labels -= {"class-attribute", "instance-attribute", "module-attribute"}
        item.labels -= {"cached", "dataclass"}
        if item.is_class:
            for name, member in item.members.items():
                if not name.startswith("_") or name.endswith("__"):
                    self._tidy(member.final_target if member.is_alias else member)
        elif item.is_function:
            item.returns, item.overloads = self._resolve(item.returns), None
            for parameter in list(item.parameters):
                if parameter.name.startswith("_"):
                    del item.parameters[parameter.name]
                    continue
                parameter.annotation = self._resolve(parameter.annotation)
                if (constant := _definition(parameter.default)) and constant.is_attribute:
                    parameter.default = constant.value
        elif item.parent.is_module:
            item.annotation, item.value = None, self._resolve(item.value)
        elif item.annotation:  # the members of an enum have none, and keep their values
            item.annotation, item.value = self._resolve(item.annotation), None

    def _resolve(self, hint: object) -> object:
        """Write out short aliases. Any other private type gets an entry on the page of types."""
        if isinstance(hint, list):
            return [self._resolve(part) for part in hint]
        if isinstance(hint, COMPOUND):
            names = (field.name for field in dataclasses.fields(hint))
            return dataclasses.replace(hint, **{n: self._resolve(getattr(hint, n)) for n in names})
        item = _definition(hint)
        if item is None or item.path in self.public or item.path in self.named:
            return hint
        if choices := _constraints(item):
            return functools.reduce(lambda a, b: griffe.ExprBinOp(a, "|", b), choices)
        self.named[item.path] = item  # first, since an alias may be recursive
        if item.is_class and _is_typed_dict(item):
            self._resolve(item.bases)
        elif item.is_class:
            item.members.clear()
        self._tidy(item)
        is_alias = item.is_attribute and not isinstance(item.value, griffe.ExprCall)
        text = str(item.value) if is_alias else ""
        if 0 < len(text) <= LONGEST_INLINED_ALIAS and not re.search(
            rf"\b{item.name}\b(?!\[)", text
        ):
            return self.named.pop(item.path).value
        return hint


@dataclasses.dataclass
class Shape:
    text: str

    def __repr__(self) -> str:
        return json.dumps(self.text)


def _setting(name: str) -> object:
    """A constant of the tests that pin the public names."""
    for node in ast.parse(SURFACE.read_text("utf-8")).body:
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == name:
            return ast.literal_eval(node.value)
    raise LookupError(f"{SURFACE} does not define {name}")


def _add_constructor(cls: griffe.Class) -> None:
    """Equinox modules and named tuples take their fields as arguments."""
    lineage = [cls, *cls.mro()]
    bases = {base.canonical_path for item in lineage for base in item.bases}
    if not bases & RECORD_TYPES or any(_has_own_constructor(item) for item in lineage):
        return
    fields = {p.name: p for item in reversed(lineage) for p in _parameters(item)}
    ordered = sorted(fields.values(), key=lambda p: p.kind is griffe.ParameterKind.keyword_only)
    if ordered:
        parameters = griffe.Parameters(griffe.Parameter("self"), *ordered)
        cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))


def _is_typed_dict(cls: griffe.Class) -> bool:
    """Of a private class, only the keys of a typed dict concern a user."""
    bases = (str(base) for item in (cls, *cls.mro()) for base in item.bases)
    return any(base.endswith("TypedDict") for base in bases)


def _has_own_constructor(cls: griffe.Class) -> bool:
    return "__init__" in cls.members and bool(cls["__init__"].lineno)


def _parameters(cls: griffe.Class) -> Iterator[griffe.Parameter]:
    """One for each public field that this class itself declares."""
    kinds, keyword_only = griffe.ParameterKind, False
    for name, field in cls.members.items():
        if not (field.is_attribute and field.annotation and "instance-attribute" in field.labels):
            continue
        keyword_only |= "KW_ONLY" in str(field.annotation)
        if name.startswith("_") or "AbstractVar" in str(field.annotation):
            continue
        options = {"default": field.value}
        if isinstance(field.value, griffe.ExprCall) and field.value.canonical_name == "field":
            options = {argument.name: argument.value for argument in field.value.arguments}
        factory = options.get("default_factory")
        default = griffe.ExprCall(factory, []) if factory else options.get("default")
        is_keyword = keyword_only or options.get("kw_only") == "True"
        kind = kinds.keyword_only if is_keyword else kinds.positional_or_keyword
        yield griffe.Parameter(name, annotation=field.annotation, kind=kind, default=default)


def _merge_private_bases(cls: griffe.Class, public: list[griffe.Class]) -> None:
    """A private base has no entry to refer to, so its members are listed as the class's own."""
    lineage = cls.mro()
    private = {base.path for base in lineage if base not in public}
    for name, member in cls.inherited_members.items():
        if member.final_target.parent.path in private:
            cls.set_member(name, griffe.Alias(name, member.final_target))
    shown = [griffe.ExprName(base.name, base.parent) for base in lineage if base in public][:1]
    paths = (base.canonical_path.removeprefix("typing.") for base in cls.bases)
    cls.bases = shown + [path for path in paths if not path.startswith("ctbn_jax.")]


def _constraints(item: griffe.Object) -> list[griffe.Expr]:
    """The types that a `TypeVar` stands for, if it lists them."""
    call = getattr(item, "value", None)
    if not isinstance(call, griffe.ExprCall) or call.canonical_name != "TypeVar":
        return []
    return [part for part in call.arguments if isinstance(part, griffe.ExprName)]


def _definition(name: object) -> griffe.Object | None:
    """The class, constant or type alias of this package that a name refers to, if any."""
    if not isinstance(name, griffe.ExprName) or not name.canonical_path.startswith("ctbn_jax."):
        return None
    found = name.parent.modules_collection[name.canonical_path]
    found = found.final_target if found.is_alias else found
    return found if not found.is_module and found.parent.is_module else None
