"""The keys of a model file for rules: `transitions`, `parameters`, `derived` and `terminal`."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._model.network import Network
from .._model.rules import Rule, Rules
from .place import Place, plain_numbers

RULE_KEYS = ("parameters", "derived", "terminal")


def read_rule_keys(top: Mapping[str, Place]) -> dict[str, Any]:
    """As `Network` takes them."""
    found: dict[str, Any] = {}
    for key, read in (("parameters", lambda place: place.numbers(())), ("derived", _condition)):
        if key in top and not top[key].is_blank():
            entries = top[key].entries().items()
            found[key] = {
                Place(n, own.source, key, own.line).text(): read(own) for n, own in entries
            }
    if "terminal" in top and not top["terminal"].is_blank():
        found["terminal"] = _condition(top["terminal"])
    return found


def read_transitions(place: Place) -> list[Rule]:
    rules = []
    for item in () if place.is_blank() else place.items():
        fields = item.fields(["from", "to", "rate"], ["when", "per", "ratios"])
        for blank in (fields[key] for key in ("when", "per") if key in fields):
            if blank.is_blank():
                raise blank.error("this is blank; give a condition, or leave the key out")
        ratios = fields.get("ratios")
        ratios = {} if ratios is None or ratios.is_blank() else ratios.entries()
        for text, ratio in ratios.items():
            if ratio.is_blank():
                raise ratio.error(f"{text!r} has no ratio; quote a condition that has a comma")
        rules.append(
            Rule(
                [state.text() for state in fields["from"].one_or_more()],
                fields["to"].text(),
                _value(fields["rate"]),
                when=_condition(fields["when"]) if "when" in fields else None,
                per=[*map(_condition, fields["per"].one_or_more())] if "per" in fields else None,
                ratios={text: _value(ratio) for text, ratio in ratios.items()},
            )
        )
    return rules


def write_rule_keys(net: Network) -> dict[str, Any]:
    declared = net.structure.rules.declared if net.structure.rules else ()
    values = plain_numbers(net.parameter_values) if declared else ()
    parts = dict(zip(declared, values, strict=False)), net.derived, net.terminal
    return {key: part for key, part in zip(RULE_KEYS, parts, strict=True) if part}


def write_transitions(rules: Rules) -> list[dict[str, Any]]:
    def value(given: Any) -> Any:
        return given if isinstance(given, str) else plain_numbers(given)

    def fields(rule: Rule) -> dict[str, Any]:
        ratios = rule.ratios and {text: value(ratio) for text, ratio in rule.ratios.items()}
        found = {"from": rule.source, "to": rule.target, "rate": value(rule.rate)}
        found |= {"when": rule.when, "per": rule.per, "ratios": ratios}
        return {key: part for key, part in found.items() if part is not None}

    return [*map(fields, rules.transitions)]


def place_of(root: Place, keys: Sequence[str | int]) -> Place:
    for key in keys:
        root = root.one_or_more()[key] if isinstance(key, int) else root.entries()[key]
    return root


def _value(place: Place) -> Any:
    return place.numbers(()) if place.is_number() else place.text()


def _condition(place: Place) -> Any:
    """Text, or a mapping from variables to states."""
    if not isinstance(place.value, Mapping):
        if place.is_list():
            raise place.error("expected one condition; join its parts with & or |")
        return place.text()
    return {name: [s.text() for s in own.one_or_more()] for name, own in place.entries().items()}
