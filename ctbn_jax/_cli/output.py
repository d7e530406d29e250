"""Tables and JSON on stdout, and progress on stderr."""

import contextlib
import json
import math
import sys
import threading
import time
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import Any

_QUIET_SECONDS = 3.0


def print_json(document: dict[str, Any]) -> None:
    """Arrays become lists, and a number that is not finite becomes null."""
    print(json.dumps(_plain(document), allow_nan=False))


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]], indent: str = "") -> None:
    """Text is aligned to the left and numbers to the right."""
    cells = [
        [printable(c) if isinstance(c, str) else number(c) for c in row] for row in (header, *rows)
    ]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    is_text = [all(isinstance(row[i], str) for row in rows) for i in range(len(header))]
    for row in cells:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        padded = [
            c + gap if left else gap + c for c, gap, left in zip(row, gaps, is_text, strict=True)
        ]
        print((indent + "  ".join(padded)).rstrip())


def number(value: Any) -> str:
    if value is None:
        return "-"
    return f"{value:,}" if isinstance(value, int) else f"{float(value) + 0.0:.6g}"


def printable(text: str) -> str:
    """A name from a file must not be able to drive the terminal."""
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) == "Cc" else c for c in text)


@contextlib.contextmanager
def progress(label: str, total: int, unit: str) -> Iterator[Callable[[int], Any]]:
    """A bar that appears if the work is long. Call what it yields with each amount done."""
    from tqdm import tqdm

    interval = 0.2 if sys.stderr.isatty() else 10
    with tqdm(
        desc=label,
        total=total,
        unit=unit,
        unit_scale=True,
        delay=_QUIET_SECONDS,
        mininterval=interval,
        leave=False,
    ) as bar:
        yield bar.update


@contextlib.contextmanager
def working(label: str) -> Iterator[None]:
    """Show the time spent, if it is long, in a compiled kernel that cannot report its progress."""
    done, start, terminal = threading.Event(), time.monotonic(), sys.stderr.isatty()

    def report() -> None:
        wait, shown = _QUIET_SECONDS if terminal else 15, ""
        while not done.wait(wait):
            shown, wait = f"{label}: {time.monotonic() - start:.0f} s", 1 if terminal else 30
            print(shown, end="\r" if terminal else "\n", file=sys.stderr, flush=True)
        if terminal and shown:
            print(" " * len(shown), end="\r", file=sys.stderr, flush=True)

    thread = threading.Thread(target=report, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _width(text: str) -> int:
    visible = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in visible)
