"""The key `fit` of a model file, which is sealed to the rest so that an edit shows."""

import contextlib
import hashlib
import json
from collections.abc import Mapping
from typing import Any

from .place import Place

FIT_KEY, DIGEST_KEY = "fit", "file_digest"


def with_record(model: dict[str, Any], record: dict[str, Any]) -> dict[str, Any]:
    return model | {FIT_KEY: {DIGEST_KEY: _digest(model, record), **record}}


def record_in(root: Place) -> Place:
    """The record of a model file that has not been edited since it was saved."""
    top = root.entries()
    if FIT_KEY not in top or top[FIT_KEY].is_blank():
        raise root.error("this file holds a model but no fit; save the fit, not only its network")
    place = top[FIT_KEY]
    written = place.entries().get(DIGEST_KEY)
    if written is None or written.value != _digest(root.value, place.value):
        raise place.error(
            "the file has been edited since it was fitted, so its uncertainty and log-likelihood "
            "no longer hold; fit it again"
        )
    return place


def _digest(model: Mapping[str, Any], record: Mapping[str, Any]) -> str:
    """Layout, comments, the spelling of numbers and the model's name play no part."""
    model = {key: part for key, part in model.items() if key not in (FIT_KEY, "name")}
    record = {key: part for key, part in record.items() if key != DIGEST_KEY}
    text = json.dumps(_canonical([model, record]), sort_keys=True)
    return f"sha256:{hashlib.sha256(text.encode()).hexdigest()[:32]}"


def _canonical(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _canonical(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    if value is None or isinstance(value, bool):
        return json.dumps(value)
    with contextlib.suppress(ValueError):
        return float(value) + 0.0
    return str(value)
