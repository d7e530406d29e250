"""From a network of two-state variables to MaBoSS's `.bnd` and `.cfg` files."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ..._errors import CTBNError, error_context, quoted, warn_caller
from ..._model.condition import AtLeast, Condition, Is
from ..._model.condition_reader import ConditionReader
from ..._model.initial import normalised
from ..._model.network import Network, on_host
from ..._model.variable import Variable, as_list
from ..files import PathLike, atomic_path
from ..losses import beyond_rates, report
from ..model_writer import check_file_size, to_dict

MAX_OUTCOMES = 2**16
"""Of one joint `istate`."""

_RESERVED = {"and", "or", "xor", "not", "node", "true", "false"}
_RESERVED |= {"single_expression", "custom_pop_output"}


def save_maboss(net: Network, path: PathLike) -> None:
    """Write a network as MaBoSS's `.bnd` and `.cfg` files, and warn of what they cannot hold.

    Args:
        net: A network in which every variable has two states. The first becomes 0 and the second 1,
            unless they are named `0` and `1` already.
        path: The `.bnd` file to write. The `.cfg` of the same name is written beside it.

    Raises:
        CTBNError: If a variable does not have two states, or the `.cfg` exists without the `.bnd`.
    """
    model, bnd = to_dict(net), Path(path)
    if not bnd.name or bnd.suffix.lower() == ".cfg":
        raise CTBNError(f"{path}: name the .bnd file; the .cfg is written beside it")
    if (cfg := bnd.with_suffix(".cfg")).exists() and not bnd.exists():
        raise CTBNError(f"{cfg}: this file belongs to no {bnd.name}, and would be overwritten")
    with error_context(str(path)):
        writer = _Writer(on_host(net), model)
        texts = _within_limit(writer.nodes()), _within_limit(writer.config())
    with atomic_path(bnd) as first, atomic_path(cfg) as second:
        for draft, text in zip((first, second), texts, strict=True):
            draft.write_text(text, encoding="ascii", newline="")
    if changed := [f"{quoted(old)} is {new}" for old, new in writer.renamed()]:
        more = f", and {len(changed) - 8:,} more" if changed[8:] else ""
        warn_caller(f"{path}: to suit MaBoSS, {', '.join(changed[:8])}{more}")
    lost = beyond_rates(net, holds_rules=True)
    if any(set(variable.states) != {"0", "1"} for variable in net.structure.variables):
        lost.insert(0, "the names of states (each variable's first is now 0, and its second 1)")
    if net.name is not None:
        lost.append(f"the name {quoted(net.name)}")
    report(f"{path}: MaBoSS's format", lost)


class _Writer:
    def __init__(self, net: Network, model: Mapping[str, Any]) -> None:
        self.net, self.model, structure = net, model, net.structure
        for variable in structure.variables:
            if variable.size != 2:
                found = f"{quoted(variable.name)} has {variable.size}"
                raise CTBNError(f"MaBoSS's nodes have two states, and {found}")
        self.reader = ConditionReader(structure.variables, structure.derived)
        self.names = _identifiers(structure.names)
        self.parameters = _identifiers(model.get("parameters", {}))
        # The prefix keeps them apart from `logic`, `rate_up` and the like.
        self.derived = {old: f"is_{new}" for old, new in _identifiers(net.derived).items()}
        self.aliases: dict[str, str] = {}

    def renamed(self) -> list[tuple[str, str]]:
        pairs = (*self.names.items(), *self.parameters.items())
        return [(old, new) for old, new in pairs if old != new]

    def nodes(self) -> Iterator[str]:
        for variable in self.net.structure.variables:
            self.aliases = {}
            rates = {key: self._rate(variable, to) for key, to in (("up", 1), ("down", 0))}
            if (terminal := self.net.structure.terminal) is not None:
                self.aliases["terminal"] = self._logic(terminal)
                rates = {key: f"@terminal ? 0 : ({rate})" for key, rate in rates.items()}
            entries = self.aliases | {f"rate_{key}": rate for key, rate in rates.items()}
            body = "".join(f"  {key} = {text};\n" for key, text in entries.items())
            yield f"node {self.names[variable.name]} {{\n{body}}}\n"

    def config(self) -> Iterator[str]:
        for name, value in self.model.get("parameters", {}).items():
            yield f"${self.parameters[name]} = {self._amount(value)};"
        structure = self.net.structure
        linked = DisjointSet(structure.initial_order)
        for child, parents in enumerate(structure.initial_parents):
            for parent in parents:
                linked.merge(child, parent)
        groups: dict[int, list[int]] = {}
        for index in structure.initial_order:
            groups.setdefault(linked[index], []).append(index)
        yield from map(self._istate, sorted(groups.values()))
        yield ""

    def _istate(self, group: Sequence[int]) -> str:
        """The joint states that can occur at time 0, of variables that follow their parents."""
        structure = self.net.structure
        variables = structure.select(group)
        states, weights = np.zeros((1, 0), np.int8), np.ones(1)
        for index, variable in zip(group, variables, strict=True):
            table = normalised(np.asarray(self.net.initial[variable.name].probabilities, float))
            given = tuple(states[:, group.index(p)] for p in structure.initial_parents[index])
            joint = weights[:, None] * table[given]
            rows, own = np.nonzero(joint)
            if len(rows) > MAX_OUTCOMES:
                raise CTBNError(
                    f"the variables that start together with {quoted(variable.name)} have more "
                    f"joint states than the limit of {MAX_OUTCOMES:,} for an istate"
                )
            states, weights = np.column_stack([states[rows], own.astype(np.int8)]), joint[rows, own]
        states ^= np.array([_bit(v, v.states[0]) for v in variables], np.int8)
        names = ", ".join(self.names[variable.name] for variable in variables)
        if states.size == 1:
            return f"{names}.istate = {states.item()};"
        outcomes = (f"{w:.15g} {row}" for w, row in zip(weights, states.tolist(), strict=True))
        return f"[{names}].istate = {', '.join(outcomes)};"

    def _rate(self, variable: Variable, to: int) -> str:
        fields = self.model["variables"][variable.name]
        rules = fields["transitions"] if "transitions" in fields else _as_rules(fields)
        terms = [
            self._term(rule)
            for rule in rules
            if _bit(variable, rule["to"]) == to and rule["rate"] != 0
        ]
        return "\n    + ".join(terms) or "0"

    def _term(self, rule: Mapping[str, Any]) -> str:
        def choice(condition: Any, amount: str, otherwise: int) -> str:
            return f"({self._logic(self.reader.read(condition))} ? {amount} : {otherwise})"

        rate = self._amount(rule["rate"])
        factors = [choice(rule["when"], rate, 0) if rule.get("when") else rate]
        if "per" in rule:
            counted = [self._operand(self.reader.read(each)) for each in as_list(rule["per"])]
            factors.append(f"({' + '.join(counted) or 0})")
        factors += [choice(c, self._amount(r), 1) for c, r in rule.get("ratios", {}).items()]
        return " * ".join(factors)

    def _amount(self, value: str | float) -> str:
        if isinstance(value, str):
            return f"${self.parameters[value]}"
        return repr(float(value)).removesuffix(".0")

    def _logic(self, condition: Condition) -> str:
        if isinstance(condition, Is):
            return self._state(condition)
        parts = [self._operand(part) for part in condition.parts]
        if not isinstance(condition, AtLeast):
            return f"!{parts[0]}"
        if condition.is_and or condition.needed == 1:
            return (" & " if condition.is_and else " | ").join(parts)
        return f"{' + '.join(parts)} >= {condition.needed}"

    def _operand(self, condition: Condition) -> str:
        text = self._logic(condition)
        return f"({text})" if isinstance(condition, AtLeast) else text

    def _state(self, term: Is) -> str:
        variable = term.variable
        if term.states[0] == term.states[1]:
            return str(int(term.states[0]))
        sign = "" if _bit(variable, variable.states[term.states.index(True)]) else "!"
        if term.definition is None:
            return sign + self.names[variable.name]
        if (alias := self.derived[variable.name]) not in self.aliases:
            self.aliases[alias] = self._logic(term.definition)
        return f"{sign}@{alias}"


def _bit(variable: Variable, state: str) -> int:
    return int(state) if variable.states == ("1", "0") else variable.states.index(state)


def _as_rules(fields: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """A table, as a rule for each case and jump."""
    table = fields["intensities"]
    for case in table if "parents" in fields else [{"given": {}, "matrix": table}]:
        for to, state in enumerate(fields["states"]):
            given = {name: [own] for name, own in case["given"].items()}
            yield {"to": state, "rate": case["matrix"][1 - to][to], "when": given}


def _identifiers(names: Iterable[str]) -> dict[str, str]:
    """Distinct names that MaBoSS reads as nothing but names. Those that are such already stay."""
    wanted = {name: _identifier(name) for name in names}
    taken = {name for name, new in wanted.items() if name == new}
    for name, stem in wanted.items():
        number = 1
        while name != stem and wanted[name] in taken:
            wanted[name] = f"{stem}_{(number := number + 1)}"
        taken.add(wanted[name])
    return wanted


def _identifier(name: str) -> str:
    letters = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    plain = re.sub(r"\W", "_", "".join(letters), flags=re.ASCII)
    return f"_{plain}" if not plain or plain[0].isdigit() or plain.lower() in _RESERVED else plain


def _within_limit(parts: Iterable[str]) -> str:
    kept, size = [], 0
    for part in parts:
        check_file_size(size := size + len(part))
        kept.append(part)
    return "\n".join(kept)
