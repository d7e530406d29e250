"""Tables and JSON on stdout, and progress on stderr."""

import contextlib
import json
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from .._text import format_table

_QUIET_SECONDS = 3.0


def print_json(document: dict[str, Any]) -> None:
    """Arrays become lists, and a number that is not finite becomes null."""
    print(json.dumps(_plain(document), allow_nan=False))


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]], indent: str = "") -> None:
    print(format_table(header, rows, indent))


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
