"""Dates and durations written as text. One order of day, month and year must fit a whole column."""

import contextlib
import datetime
import re
from collections.abc import Callable

import numpy as np
from jaxtyping import Shaped

from ..._errors import CTBNError
from .grid import tidy

ORDERS = ("dmy", "mdy", "ymd")
Blame = Callable[[int, str], CTBNError]
"""Makes the error for one of the texts, given its position and the cause."""

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_CLOCK = re.compile(
    r"(?:t|,? |_|:)(?:at )?(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)? ?"
    r"(z|utc|gmt|(?:utc|gmt)?([-+])(\d\d?):?(\d\d)?)?$"
)
_DAY = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?([-/., ]*)(?:of )?"
    r"(\d\d?(?!\d)|[a-z]{3,9})(?:st|nd|rd|th)?"
    r"[-/., ]*(\d{4}|\d\d?)\.?"
)
_DURATION = re.compile(r"(-?)(?:(\d{1,6}) days?,? )?(\d{1,8}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?", re.ASCII)
_EPOCH = datetime.date(1970, 1, 1)


def is_instant(text: str) -> bool:
    text = tidy(text).casefold()
    day = _CLOCK.sub("", text)
    return bool(
        _DURATION.fullmatch(text)
        or (_DAY.fullmatch(day) and re.search(r"\w\W+\w+\W|[a-z]{3}", day))
    )


def read_instants(texts: list[str], order: str | None, blame: Blame) -> Shaped[np.ndarray, " text"]:
    """NumPy's dates or durations, to the microsecond."""
    if all(map(_ISO.fullmatch, texts)):
        with contextlib.suppress(ValueError):
            return np.array(texts, "M8[us]")
    texts = [tidy(text).casefold() for text in texts]
    if _DURATION.fullmatch(texts[0]):
        return np.array([_duration(t, code, blame) for code, t in enumerate(texts)], "m8[us]")
    clocks = [_CLOCK.search(text) for text in texts]
    days = [text[: c.start()] if c else text for text, c in zip(texts, clocks, strict=True)]
    zoned = [bool(clock and clock[5]) for clock in clocks]
    if any(zoned) and not all(zoned):
        raise blame(zoned.index(False), "has no time zone, and other times in its column have one")
    offsets = [_microseconds(clock, code, blame) for code, clock in enumerate(clocks)]
    return (_days(days, order, blame) + np.array(offsets, "m8[us]")).astype("M8[us]")


def _duration(text: str, code: int, blame: Blame) -> int:
    if not (match := _DURATION.fullmatch(text)):
        raise blame(code, "is not a duration such as 1:30:00, as other times in its column are")
    sign, days, hours, minutes, seconds = match.groups("0")
    whole = (int(days) * 24 + int(hours)) * 3600 + int(minutes) * 60
    return (whole * 10**6 + round(float(seconds.replace(",", ".")) * 1e6)) * (-1 if sign else 1)


def _microseconds(clock: re.Match[str] | None, code: int, blame: Blame) -> int:
    """From midnight in UTC."""
    if clock is None:
        return 0
    hours, minutes = int(clock[1]), int(clock[2])
    seconds = float((clock[3] or "0").replace(",", "."))
    if hours > (12 if clock[4] else 24) or minutes > 59 or seconds >= 61:
        raise blame(code, "has no valid time of day")
    if clock[4]:
        hours = hours % 12 + 12 * (clock[4] == "p")
    if clock[6]:
        minutes -= int(f"{clock[6]}1") * (60 * int(clock[7]) + int(clock[8] or 0))
    return (hours * 60 + minutes) * 60 * 10**6 + round(seconds * 1e6)


def _days(texts: list[str], order: str | None, blame: Blame) -> Shaped[np.ndarray, " text"]:
    readings: dict[str, dict[str, datetime.date]] = {}
    possible = [order] if order else list(ORDERS)
    for code, text in enumerate(texts):
        if text in readings:
            continue
        readings[text] = _readings(text, order)
        if not readings[text]:
            raise blame(code, "is not a valid date, as other times in its column are")
        if not any(option in readings[text] for option in possible):
            cause = f"does not fit the order {possible[0]}"
            raise blame(code, cause if order else f"{cause}, which other dates in its column have")
        possible = [option for option in possible if option in readings[text]]
    for text, reading in readings.items():
        if len(dates := {reading[option]: option for option in possible}) > 1:
            choices = " or ".join(f"{d.day} {_MONTHS[d.month - 1].title()} {d.year}" for d in dates)
            ways = " or ".join(f"`date_order={option!r}`" for option in dates.values())
            raise blame(
                texts.index(text),
                f"could be {choices}, and no other date shows whether the day or the month comes "
                f"first; say which with {ways}",
            )
    return np.array([(readings[text][possible[0]] - _EPOCH).days for text in texts], "M8[D]")


def _readings(text: str, order: str | None) -> dict[str, datetime.date]:
    """The date under each order that gives one. A date that says its own order fits them all."""
    if not (match := _DAY.fullmatch(text)):
        return {}
    parts, mark = (match[1], match[3], match[4]), match[2].strip()
    if parts[0].isdigit() and len(parts[0]) == 4:
        own = "ymd"
    elif not parts[0].isdigit():
        own = "mdy"
    elif not parts[1].isdigit():
        own = "ymd" if order == "ymd" and len(parts[2]) < 4 else "dmy"
    else:
        # Nobody puts the month first between dots, and few put a short year first between slashes.
        usual = {".": ("dmy",), "/": ("dmy", "mdy")}.get(mark, ORDERS)
        options = ORDERS if order else usual
        return {option: date for option in options if (date := _date(parts, option))}
    return dict.fromkeys(ORDERS, date) if (date := _date(parts, own)) else {}


def _date(parts: tuple[str, ...], order: str) -> datetime.date | None:
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    named = [str(number) for number, name in enumerate(_MONTHS, 1) if name.startswith(month)]
    try:
        if len(year) not in (2, 4):
            return None
        century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
        return datetime.date(century + int(year), int(named[0] if named else month), int(day))
    except ValueError:
        return None
