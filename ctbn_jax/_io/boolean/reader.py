"""From a `.bnd` or `.bnet` file, and its `.cfg` files, to the `ctbn/1` schema."""

import contextlib
import graphlib
import re
from collections import ChainMap
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from ..._errors import CTBNError, quoted
from ..._model.rules import is_number
from ..._model.variable import as_list
from ..files import PathLike
from .config import Config, initial_entries
from .expressions import ENORMOUS, Meaning, Term, literal, look_up
from .logic import FALSE, TRUE, is_on, may_hold
from .mutants import Rates, hold_mutants, slow_down
from .syntax import Fault, Language, Tree, parse

MAX_NODES = 10_000

_RATES = ("rate_down", "rate_up")  # by the state that they lead to


def read_network(
    path: PathLike, language: Language, config: PathLike | Sequence[PathLike] | None
) -> tuple[dict[str, Any], list[str]]:
    """The model as plain data, and the warnings to give once it has been built."""
    statements = parse(path, language)
    configs = [] if config is None else as_list(config)
    if config is None and language == "bnd" and Path(path).with_suffix(".cfg").exists():
        configs = [Path(path).with_suffix(".cfg")]
    with _within(path):
        reader = _Reader(path, statements, language)
    for source in configs:
        statements = parse(source, "cfg")
        with _within(source):
            for statement in statements:
                reader.config.read(statement)
    with _within(path):
        model = reader.model(has_config=bool(configs))
    return model, [f"{path}: {note}" for note in reader.notes]


@contextlib.contextmanager
def _within(path: PathLike) -> Iterator[None]:
    try:
        yield
    except CTBNError as error:
        raise CTBNError(f"{path}{',' if isinstance(error, Fault) else ':'} {error}") from None


class _Reader:
    def __init__(self, path: PathLike, statements: Sequence[Tree], language: Language) -> None:
        self.path, self.language = Path(path), language
        self.nodes: dict[str, dict[str, Tree]] = {}
        self.config = Config(self.nodes)
        self.notes = self.config.notes
        self.texts: list[str] = []
        self.used: set[str] = set()
        for statement in statements:
            if not _is_header(statement):
                self._declare(statement)
        if not self.nodes:
            raise CTBNError("the file has no nodes")
        if language == "bnet":
            self._add_inputs()
        if len(self.nodes) > MAX_NODES:
            raise CTBNError(f"{len(self.nodes):,} nodes are over the limit of {MAX_NODES:,}")

    def _declare(self, statement: Tree) -> None:
        name, chance = statement.word, statement.words[1:]
        if chance and not re.fullmatch(r"1(\.0*)?", chance[0]):
            cause = "the rule has a probability, and probabilistic networks cannot be read"
            raise Fault(statement.line, cause)
        if name in self.nodes:
            raise Fault(statement.line, f"the node {quoted(name)} is defined twice")
        if name in ("0", "1"):
            raise Fault(statement.line, f"{name} is a constant, and cannot name a node")
        self.nodes[name] = {} if statement.kind == "node" else {"logic": statement.parts[0]}
        for entry in statement.parts if statement.kind == "node" else ():
            if entry.parts[0].kind != "text":
                self.nodes[name][entry.word] = entry.parts[0]
            elif entry.word in ("logic", *_RATES):
                raise Fault(entry.line, f"the {entry.word} of {name} must not be in quotes")
            else:
                self.texts.append(entry.word)

    def _add_inputs(self) -> None:
        """In BoolNet, a gene with no rule keeps its state."""
        inputs = []
        for rule in [entries["logic"] for entries in self.nodes.values()]:
            trees = list(rule.walk())
            thresholds = {t.parts[-1] for t in trees if t.kind == "call"}
            for tree in (t for t in trees if t.kind == "name" and literal(t.word) is None):
                if tree.word.replace(".", "").isdecimal() and tree.word not in self.nodes:
                    if tree not in thresholds:
                        raise Fault(tree.line, f"{quoted(tree.word)} is not a gene, 0 or 1")
                elif tree.word not in self.nodes:
                    self.nodes[tree.word] = {}
                    inputs.append(tree.word)
        if inputs:
            self.notes.append(f"with no rule, these keep the state they start in: {_some(inputs)}")

    def model(self, has_config: bool) -> dict[str, Any]:
        idle = [key for node in self.nodes for key in self._check_names(node, has_config)]
        rates, lines = self._rates()
        held = hold_mutants(rates)
        slowed, fast = slow_down(rates, lines)
        parameters = self._parameters(rates)
        initial: dict[str, Any] = {node: str(state) for node, state in held.items()}
        for node, start in self.config.starts.items():
            if node == start.nodes[0]:
                initial |= initial_entries(start, held)
        variables = {
            node: {
                "states": ["0", "1"],
                "initial": initial.get(node, [0.5, 0.5]),
                "transitions": [
                    _rule(term, state, parameters)
                    for state in (1, 0)
                    for term in rates[node, state]
                    if term.value or term.name in parameters
                ],
            }
            for node in self.nodes
        }
        if held:
            states = _some([f"{node}={state}" for node, state in held.items()])
            self.notes.append(
                f"an enormous rate is read as a mutation, which starts the node in its state and "
                f"keeps it there: {states}"
            )
        if slowed:
            self.notes.append(
                f"the enormous rates of {_some(slowed)} are not plain mutations, so they are "
                f"scaled down, the least to {fast:g}; times are off by about {1 / fast:g}"
            )
        if not has_config and self.language == "bnd":
            missing = self.path.with_suffix(".cfg").name
            self.notes.append(f"there is no {missing}, so each node starts at 0 or 1 at random")
        self._note_settings(idle)
        return {"parameters": parameters, "variables": variables}

    def _check_names(self, node: str, has_config: bool) -> list[str]:
        """Branches that are never taken are checked too. Returns the entries that nothing uses."""
        entries = self.nodes[node]
        uses: dict[str, set[str]] = {key: set() for key in entries}
        for key, tree in ((key, tree) for key, entry in entries.items() for tree in entry.walk()):
            if tree.kind == "name" and self.language == "bnd":
                if tree.word not in self.nodes and literal(tree.word) is None:
                    look_up(tree, self.nodes, "a node of the network")
            elif tree.kind == "alias":
                uses[key].add(tree.word)
                if tree.word not in entries:
                    known = [f"@{entry}" for entry in entries]
                    look_up(tree, known, f"an entry of {node}", f"@{tree.word}")
            elif tree.kind == "dollar":
                if not has_config:
                    missing = self.path.with_suffix(".cfg").name
                    cause = f"{tree.word} needs a value, and there is no {missing}"
                    raise Fault(tree.line, f"{cause}; add it, or convert the model with `config`")
                self.config.variables.value(tree)
                self.used.add(tree.word[1:])
        try:
            graphlib.TopologicalSorter(uses).prepare()
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            cause = f"the aliases of {node} make a cycle: {_some([f'@{key}' for key in cycle])}"
            raise Fault(entries[cycle[0]].line, cause) from None
        used = {"logic", *_RATES}.union(*uses.values())
        return [key for key in entries if key not in used]

    def _rates(self) -> tuple[Rates, dict[tuple[str, int], int]]:
        rates, lines = {}, {}
        formulas = {node: is_on(node) for node in self.nodes}
        for node, entries in self.nodes.items():
            for state, key in enumerate(_RATES):
                before = ChainMap({node: FALSE if state else TRUE}, formulas)
                meaning = Meaning(self.config.variables, before, entries)
                tree = entries.get(key) or _default_rate(entries.get("logic"), state)
                rates[node, state], lines[node, state] = [], tree.line
                for term in meaning.terms(tree):
                    if 0 <= term.value < float("inf"):
                        rates[node, state].append(term)
                    elif may_hold(term.when):
                        meaning.check(term.value, tree.line, f"the {key} of {node}")
                        raise Fault(tree.line, f"the {key} of {node} is negative: {term.value:g}")
        return rates, lines

    def _parameters(self, rates: Rates) -> dict[str, float]:
        """A name stays only if setting it would do all that it does in MaBoSS."""
        variables = self.config.variables
        whole = {f.name for terms in rates.values() for t in terms for f in (t, *t.ratios)}
        pending = [own[key] for own in self.nodes.values() for key in _RATES if key in own]
        while pending:  # also the rates of jumps that never happen, as those of an input
            if (tree := pending.pop()).kind == "choice":
                pending += tree.parts[1:]
            elif tree.kind == "dollar":
                whole.add(tree.word[1:])
        kept = {
            name: value
            for name, value in variables.values.items()
            if name in whole and name not in variables.folded and 0 <= value < ENORMOUS
            if not is_number(name)
        }
        if gone := [f"${n}" for n in variables.values if n in self.used and n not in kept]:
            self.notes.append(
                "these are more than plain rates, so their values are built in and can be changed "
                f"only in the .cfg: {_some(gone)}"
            )
        return kept

    def _note_settings(self, idle: Iterable[str]) -> None:
        settings, variables = self.config.settings, self.config.variables
        if settings.get("discrete_time"):
            self.notes.append(
                "discrete_time is set, but time here is always continuous, so the probabilities at "
                "a time will differ from MaBoSS's"
            )
            del settings["discrete_time"]
        used = self.used | variables.folded
        spare = [f"${name}" for name in variables.values if name not in used]
        if ignored := list(dict.fromkeys([*idle, *self.texts, *spare, *settings])):
            self.notes.append(f"no effect here: {_some(ignored, 20)}")


def _is_header(statement: Tree) -> bool:
    if statement.kind == "node" or statement.word.lower() != "targets":
        return False
    rule = statement.parts[0]
    return rule.kind == "name" and rule.word.lower() in ("factors", "functions")


def _default_rate(logic: Tree | None, state: int) -> Tree:
    """1 toward the value of the logic, and 0 if there is none."""
    if logic is None:
        return Tree("number", ["0"], [], 0)
    return Tree("and" if state else "not", [], [logic], logic.line)


def _rule(term: Term, state: int, parameters: Collection[str]) -> dict[str, Any]:
    def amount(term: Term) -> str | float:
        return term.name if term.name and term.name in parameters else term.value

    rule: dict[str, Any] = {"from": str(1 - state), "to": str(state), "rate": amount(term)}
    if term.when != TRUE:
        rule["when"] = term.when.text
    if term.ratios:
        rule["ratios"] = {ratio.when.text: amount(ratio) for ratio in term.ratios}
    return rule


def _some(names: Sequence[str], most: int = 8) -> str:
    shown = ", ".join(name[:80] for name in names[:most])
    return shown + (f" and {len(names) - most:,} more" if names[most:] else "")
