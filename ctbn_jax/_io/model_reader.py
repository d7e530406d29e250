"""From the `ctbn/1` schema to a network."""

import math
from collections.abc import Callable, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from .._errors import CTBNError, index_of, quoted, warn_caller
from .._jax.arrays import concrete, is_traced
from .._jax.memory import format_count
from .._model.cases import Case, case_owners
from .._model.cim import CIM, check_intensities
from .._model.initial import Initial, check_probabilities
from .._model.network import Network
from .._model.rules import PlacedError, Rules
from .._model.terms import MAX_ENTRIES, MAX_PARENTS
from .._model.variable import Variable, names_of, require_distinct, sizes_of
from .annotations import KEYS, read_annotations
from .causal_hub import from_causal_hub
from .document import read_document
from .files import PathLike
from .fit_key import FIT_KEY
from .place import Place
from .rule_keys import RULE_KEYS, place_of, read_rule_keys, read_transitions

FORMAT = "ctbn/1"


def bundled_models() -> dict[str, Path]:
    folder = Path(str(resources.files("ctbn_jax") / "models"))
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def load(source: PathLike) -> Network:
    """Read a network from a model file, or load a bundled model by its name.

    Args:
        source: A bundled model's name, such as `"drug"`, or the path of a file: a model file in
            YAML or JSON, causal-hub's JSON, MaBoSS's `.bnd` or BoolNet's `.bnet`.

    Returns:
        The network. From a saved fit it is the fitted network; `load_fit` gives the whole fit.

    Raises:
        CTBNError: If the file cannot be read or is not a valid model. The message gives the place.

    Examples:
        >>> list(load("drug").variables)[:3]
        ['Eating', 'Stomach', 'Hungry']
    """
    source = _located(source)
    if (suffix := Path(source).suffix.lower()) in (".bnd", ".bnet"):
        return load_boolean(source, "bnd" if suffix == ".bnd" else "bnet", None)
    document = (root := read_root(source)).value
    is_foreign = isinstance(document, dict) and "type" in document and "format" not in document
    return from_causal_hub(root) if is_foreign else read_model(root)


def _located(source: PathLike) -> PathLike:
    bundled = bundled_models()
    if isinstance(source, str) and not Path(source).is_file():
        if source in bundled:
            return bundled[source]
        if not Path(source).exists() and not Path(source).suffix[1:].isalpha():
            index_of(source, list(bundled), "a file or a bundled model")
    return source


def read_root(source: PathLike) -> Place:
    source = _located(source)
    return Place(read_document(source), str(source))


def read_model(root: Place) -> Network:
    return _Reader(root).network()


def load_boolean(
    path: PathLike, language: Literal["bnd", "bnet"], config: PathLike | Sequence[PathLike] | None
) -> Network:
    from .boolean.reader import read_network  # only these files need the parser

    model, notes = read_network(path, language, config)
    net = _Reader(Place({"format": FORMAT, **model}, str(path))).network()
    for note in notes:
        warn_caller(note)
    return net


def from_dict(model: Mapping[str, object]) -> Network:
    """Build a network from a dict that is laid out as a model file is.

    Args:
        model: The keys of a model file, of which only `variables` is required. Its numbers may be
            traced, so the call works under `jit` and `grad`.

    Returns:
        The network.

    Raises:
        CTBNError: If it is not a valid model. The message names the key.

    Examples:
        >>> lamp = {"states": ["on", "off"], "initial": "on", "intensities": [[0, 0.1], [2, 0]]}
        >>> from_dict({"variables": {"Lamp": lamp}}).variables["Lamp"].states
        ('on', 'off')
    """
    return _Reader(Place({"format": FORMAT, **model}, "")).network()


class _Reader:
    def __init__(self, root: Place) -> None:
        self.root, self.entries = root, 0
        written = root.entries().get("format")
        if written and written.text() != FORMAT:
            raise written.error(
                f"the format is {quoted(written.value)}, and only {FORMAT} can be read"
            )
        optional = ["name", "time_unit", *KEYS, *RULE_KEYS, FIT_KEY]
        self.top = root.fields(["format", "variables"], optional)
        self.fields: dict[str, dict[str, Place]] = {}
        self.variables: dict[str, Variable] = {}
        for name, place in self.top["variables"].entries().items():
            fields = place.fields(
                ["states"],
                ["intensities", "transitions", "parents", "initial", "misclassification"],
            )
            if "intensities" not in fields and "transitions" not in fields:
                raise place.error("the key 'intensities' is missing, or else 'transitions'")
            for other in ("intensities", "parents") if "transitions" in fields else ():
                if other in fields:
                    raise fields[other].error(
                        f"a variable with 'transitions' takes no {other!r}; its rules give them"
                    )
            name = Place(name, root.source, "variables", place.line).text()
            states = [state.text() for state in fields["states"].items()]
            with fields["states"].error_context():
                self.variables[name] = Variable(name, states)
            self.fields[name] = {
                key: field
                for key, field in fields.items()
                if key in ("intensities", "transitions")
                or not field.is_blank()
                or (key == "initial" and field.value in states)
            }

    def network(self) -> Network:
        cims, initial, errors = [], {}, {}
        for name, fields in self.fields.items():
            variable = self.variables[name]
            if "transitions" in fields:
                cims.append(Rules(variable, read_transitions(fields["transitions"])))
            else:
                cims.append(self.cim(variable, fields))
            if "initial" in fields:
                initial[name] = self.initial(variable, fields["initial"])
            if "misclassification" in fields:
                errors[name] = _probabilities(fields["misclassification"], variable, [variable])
        labels = {
            key: self.top[key].text()
            for key in ("name", "time_unit")
            if key in self.top and not self.top[key].is_blank()
        }
        keys = read_rule_keys(self.top)
        try:
            net = Network(cims, initial, misclassification=errors, **labels, **keys)
        except PlacedError as error:
            raise place_of(self.root, error.keys).error(error.cause) from None
        except CTBNError as error:
            raise self.top["variables"].error(error) from None
        return read_annotations(net, self.top)

    def variable(self, name: str, place: Place) -> Variable:
        if name not in self.variables:
            names = list(self.variables)
            with place.error_context():
                name = names[index_of(name, names, "a variable of the model")]
        return self.variables[name]

    def cim(self, variable: Variable, fields: dict[str, Place]) -> CIM:
        listed = fields["parents"].items() if "parents" in fields else []
        parents = [self.variable(item.text(), item) for item in listed]
        place = fields["intensities"]

        def matrix(place: Place) -> Any:
            numbers = place.numbers((variable.size, variable.size))
            if (known := concrete(numbers)) is not None:
                with place.error_context():
                    check_intensities(known, [variable])
            return numbers

        self.check_family(variable, parents, variable.size**2, fields.get("parents", place))
        table, cases = _table(place, "matrix", matrix, parents)
        return CIM(variable, table, parents, cases=cases)

    def initial(self, variable: Variable, place: Place) -> Initial:
        if not place.is_list():
            state = place.text()
            with place.error_context():
                return Initial(variable, state)
        named = {
            self.variable(name, state)
            for case in _cases_in(place)
            for name, state in _given(case.fields(["probabilities"], ["given"])).items()
        }
        parents = [v for v in self.variables.values() if v in named] if named else []
        self.check_family(variable, parents, variable.size, place)
        table, cases = _table(
            place, "probabilities", lambda p: _probabilities(p, variable), parents
        )
        return Initial(variable, table, parents, cases=cases)

    def check_family(
        self, variable: Variable, parents: Sequence[Variable], cell: int, place: Place
    ) -> None:
        with place.error_context():
            if variable in parents:
                raise CTBNError(f"{variable.name} cannot be its own parent")
            require_distinct(names_of(parents), "the parents")
            self.entries += math.prod(sizes_of(parents)) * cell
            if self.entries > MAX_ENTRIES:
                raise CTBNError(
                    f"the model's tables reach {format_count(self.entries)} entries here, and the "
                    f"limit is {MAX_ENTRIES:,}"
                )
            if len(parents) > MAX_PARENTS:
                raise CTBNError(f"{len(parents)} parents are over the limit of {MAX_PARENTS}")


def _table(
    place: Place, key: str, read: Callable[[Place], Any], parents: Sequence[Variable]
) -> tuple[Any, list[Case]]:
    """One entry, or a list of cases, written out over the parents' configurations."""
    listed = [case.fields([key], ["given"]) for case in _cases_in(place)]
    cases: list[Case] = [_case(_given(fields), parents) for fields in listed]
    cases = cases or [(None,) * len(parents)]
    entries = [read(fields[key]) for fields in listed] or [read(place)]
    with place.error_context():
        owners = case_owners(tuple(cases), parents)
    return (jnp if is_traced(entries) else np).stack(entries)[owners], cases


def _cases_in(place: Place) -> list[Place]:
    has_cases = isinstance(place.value, list | tuple) and any(
        isinstance(v, Mapping) for v in place.value
    )
    return place.items() if has_cases else []


def _given(case: dict[str, Place]) -> dict[str, Place]:
    return case["given"].entries() if "given" in case and not case["given"].is_blank() else {}


def _case(given: dict[str, Place], parents: Sequence[Variable]) -> Case:
    case: list[int | None] = [None] * len(parents)
    for name, place in given.items():
        state = place.text()
        with place.error_context():
            axis = index_of(name, names_of(parents), "among the parents")
            case[axis] = parents[axis].index(state)
    return tuple(case)


def _probabilities(place: Place, variable: Variable, given: Sequence[Variable] = ()) -> Any:
    numbers = place.numbers(sizes_of([*given, variable]))
    if (known := concrete(numbers)) is not None:
        with place.error_context():
            check_probabilities(known, "the probabilities", given)
    return numbers
