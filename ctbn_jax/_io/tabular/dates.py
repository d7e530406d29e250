"""Dates and durations written as text. One order of day, month and year must fit a whole column."""

import datetime
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from dateutil import parser
from jaxtyping import Shaped

from ..._errors import CTBNError
from .grid import code_texts, tidy

ORDERS = ("dmy", "mdy", "ymd")
Blame = Callable[[Any, str], CTBNError]
"""Makes the error for one of the texts, given its position and the cause."""

# SAS puts a colon before the time, as in 13JAN24:09:05:07.
_CLOCK = re.compile(r"(?<!\d)\d\d?(:\d\d){1,2}(?![\d:]).*|$")
_SIXTIETH = re.compile(r"(?<=:\d\d):60")
# pandas would take a bare 5 for nanoseconds, and 1:75:00 for a duration.
_DURATION = re.compile(r"-?(\d{1,6} days?,? \+?)?\d{1,8}:[0-5]\d(:[0-5]\d([.,]\d+)?)?")


class _Calendar(parser.parserinfo):
    def convertyear(self, year: int, century_specified: bool = False) -> int:
        """dateutil's own century moves with today's date, and a file's meaning must not."""
        return year if century_specified or year > 99 else year + (2000 if year < 69 else 1900)


_PARSER = parser.parser(_CALENDAR := _Calendar())


def read_instants(texts: list[str], order: str | None, blame: Blame) -> Shaped[np.ndarray, " text"]:
    """NumPy's dates, in UTC if they have zones, or its durations."""
    texts = [tidy(text).casefold() for text in texts]
    if _DURATION.fullmatch(texts[0]):
        for at in (at for at, text in enumerate(texts) if not _DURATION.fullmatch(text)):
            raise blame(at, "is not a duration such as 1:30:00, as other times in its column are")
        texts = [re.sub(r",(?=\d)", ".", text) + ":00" * (text.count(":") == 1) for text in texts]
        durations = pd.to_timedelta(texts, errors="coerce").to_numpy("m8[us]")
        for at in np.flatnonzero(np.isnat(durations))[:1]:
            raise blame(at, "is too long to be a duration")
        return durations
    splits = [next(_CLOCK.finditer(text)).start() for text in texts]
    days = code_texts(text[:at] for text, at in zip(texts, splits, strict=True))
    clocks = code_texts(text[at:] for text, at in zip(texts, splits, strict=True))
    dates = _days(days.texts, order, lambda code, cause: blame(days.first_row(code), cause))
    offsets = _clocks(clocks.texts, lambda code, cause: blame(clocks.first_row(code), cause))
    return dates[days.codes] + offsets[clocks.codes]


def _clocks(texts: list[str], blame: Blame) -> Shaped[np.ndarray, " text"]:
    """The times from midnight in UTC."""
    zoned = [bool(re.search("[-+z]|utc|gmt", text)) for text in texts]
    if any(zoned) and not all(zoned):
        raise blame(zoned.index(False), "has no time zone, and other times in its column have one")
    # dateutil would read GMT+2 as two hours behind, as POSIX does, and the M of P.M. as a zone.
    texts = [re.sub(r"(utc|gmt)(?=[-+])|(?<=[apm])\.", "", text).upper() for text in texts]
    # pandas refuses a 60th second, which rounding and leap seconds give.
    leaps = np.array([bool(_SIXTIETH.search(text)) for text in texts]) * np.timedelta64(1, "s")
    texts = [_SIXTIETH.sub(":59", text) for text in texts]
    stamps = [
        f"1970-01-02 00{t[2:]}" if t[:3] == "24:" else f"1970-01-01 {t}".strip() for t in texts
    ]
    clocks: Any = pd.to_datetime(stamps, format="mixed", utc=True, errors="coerce")
    if clocks.hasnans:
        raise blame(clocks.isna().argmax(), "has no valid time of day")
    return clocks.tz_convert(None).to_numpy("M8[us]") - np.datetime64(0, "us") + leaps


def _days(texts: list[str], order: str | None, blame: Blame) -> Shaped[np.ndarray, " text"]:
    readings, possible = [], [order] if order else list(ORDERS)
    for code, text in enumerate(texts):
        readings.append(reading := _readings(text, order))
        if not reading:
            cause = "is not a valid date, as other times in its column are"
            raise blame(code, cause if code else "is not a number or a valid date")
        if not any(option in reading for option in possible):
            cause = f"does not fit the order {possible[0]}"
            raise blame(code, cause if order else f"{cause}, which other dates in its column have")
        possible = [option for option in possible if option in reading]
    for code, reading in enumerate(readings):
        if len(dates := {reading[option]: option for option in possible}) > 1:
            choices = " or ".join(f"{date.day} {date:%B %Y}" for date in dates)
            ways = " or ".join(f"`date_order={option!r}`" for option in dates.values())
            raise blame(
                code,
                f"could be {choices}, and no other date shows whether the day or the month comes "
                f"first; say which with {ways}",
            )
    return np.array([reading[possible[0]] for reading in readings], "M8[D]")


def _readings(text: str, order: str | None) -> dict[str, datetime.date]:
    """The date under each order that gives one. A date that says its own order fits them all."""
    words = [w if w.isdecimal() else w[:3] for w in re.findall(r"\d+|[^\W\d_]+", text)]
    numbers = [word for word in words if word.isdecimal()]
    if len(numbers) + (is_named := any(map(_CALENDAR.month, words))) != 3:
        return {}

    def date(option: str) -> datetime.date | None:
        """dateutil takes an order as a hint, so its answer counts only if it kept to it."""
        fields = dict(zip(option.replace("m", "") if is_named else option, numbers, strict=True))
        try:
            found = _PARSER.parse(
                " ".join(words), dayfirst=option == "dmy", yearfirst=option == "ymd"
            )
            if len(fields["y"]) == 4:  # dateutil takes 0001 for 2001
                found = found.replace(year=int(fields["y"]))
        except (ValueError, OverflowError):
            return None
        kept = found.day == int(fields["d"]) and found.year % 100 == int(fields["y"]) % 100
        return found.date() if kept and len(fields["y"]) in (2, 4) else None

    if len(numbers[0]) == 4 or is_named:
        year_first = len(numbers[0]) == 4 or (order == "ymd" and len(numbers[-1]) < 4)
        found = date("ymd" if year_first and not _CALENDAR.month(words[0]) else "dmy")
        return dict.fromkeys(ORDERS, found) if found else {}
    # Nobody puts the month first between dots, and few put a short year first between slashes.
    usual = ("dmy", "mdy") if "/" in text else ("dmy",) if re.search(r"\d\.", text) else ORDERS
    return {option: found for option in (ORDERS if order else usual) if (found := date(option))}
