"""A Griffe extension, which shows the package in the reference as its users see it.

Griffe reads the source and imports nothing, so the manual builds without starting JAX.
"""

import ast
import dataclasses
import json
from pathlib import Path

import griffe

SURFACE = Path(__file__).resolve().parents[2] / "tests/release/surface.py"
ARRAY_TYPES = {"Bool", "Float", "Inexact", "Int", "Integer", "Key", "Num", "Real", "Shaped", "UInt"}
RECORD_TYPES = {"equinox.Module", "typing.NamedTuple"}


class PublicView(griffe.Extension):
    def on_module_node(self, *, node: ast.AST, **_: object) -> None:
        """Keep jaxtyping's shapes as text. Griffe would take `"time"` for a forward reference."""
        for item in ast.walk(node):
            match item:
                case ast.Subscript(ast.Name(name), ast.Tuple([_, ast.Constant(str()) as shape])):
                    if name in ARRAY_TYPES or name.rstrip("0123456789") in ARRAY_TYPES:
                        shape.value = Shape(shape.value.strip())

    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        modules = (pkg["_api"], pkg["plot"], pkg["formats"])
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
        for item in public:
            for member in item.members.values() if item.is_class else [item]:
                _tidy(member.final_target if member.is_alias else member)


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
    fields = {
        name: _parameter(member)
        for item in reversed(lineage)
        for name, member in item.members.items()
        if member.is_attribute and member.annotation and "instance-attribute" in member.labels
    }
    public = [parameter for name, parameter in fields.items() if not name.startswith("_")]
    ordered = sorted(public, key=lambda p: p.kind is griffe.ParameterKind.keyword_only)
    if ordered:
        parameters = griffe.Parameters(griffe.Parameter("self"), *ordered)
        cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))


def _has_own_constructor(cls: griffe.Class) -> bool:
    return "__init__" in cls.members and bool(cls["__init__"].lineno)


def _parameter(field: griffe.Attribute) -> griffe.Parameter:
    default, kind = field.value, griffe.ParameterKind.positional_or_keyword
    if isinstance(default, griffe.ExprCall) and default.canonical_name == "field":
        options = {argument.name: argument.value for argument in default.arguments}
        factory = options.get("default_factory")
        default = griffe.ExprCall(factory, []) if factory else options.get("default")
        if options.get("kw_only") == "True":
            kind = griffe.ParameterKind.keyword_only
    return griffe.Parameter(field.name, annotation=field.annotation, kind=kind, default=default)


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


def _tidy(member: griffe.Object) -> None:
    member.labels -= {"class-attribute", "instance-attribute", "cached"}
    if member.is_attribute:
        if member.annotation:  # the members of an enum have none, and keep their values
            member.annotation, member.value = _expand(member.annotation), None
    elif member.is_function:
        member.returns = _expand(member.returns)
        member.overloads = None
        for parameter in list(member.parameters):
            parameter.annotation = _expand(parameter.annotation)
            if isinstance(parameter.default, griffe.ExprName):
                parameter.default = getattr(_global(parameter.default), "value", parameter.default)
            if parameter.name.startswith("_"):
                del member.parameters[parameter.name]


def _expand(hint: object, within: tuple[str, ...] = ()) -> object:
    """Write out the package's type aliases, which a reader could not look up."""
    if isinstance(hint, list):
        return [_expand(part, within) for part in hint]
    if isinstance(hint, griffe.ExprName):
        alias = _global(hint)
        if alias is None or alias.path in within or isinstance(alias.value, griffe.ExprCall):
            return hint
        return _expand(alias.value, (*within, alias.path))
    if isinstance(
        hint, griffe.ExprSubscript | griffe.ExprBinOp | griffe.ExprTuple | griffe.ExprList
    ):
        parts = {f.name: _expand(getattr(hint, f.name), within) for f in dataclasses.fields(hint)}
        return dataclasses.replace(hint, **parts)
    return hint


def _global(name: griffe.ExprName) -> griffe.Attribute | None:
    """The constant or type alias of the package that a name refers to, if any."""
    if not name.canonical_path.startswith("ctbn_jax."):
        return None
    found = name.parent.modules_collection[name.canonical_path]
    found = found.final_target if found.is_alias else found
    return found if found.is_attribute and found.parent.is_module else None
