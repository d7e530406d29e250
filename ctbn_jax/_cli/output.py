"""Tables and JSON on stdout, and progress on stderr. Either may be closed, or on a full disk."""

import contextlib
import io
import json
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TextIO

import ctbn_jax as ctbn

from .._errors import CTBNError, index_of
from .._text import format_table, number

Columns = dict[str, dict[str, Any]]
"""For each variable and state, a number at each time."""

_QUIET_SECONDS = 3.0
_QUIET_SECONDS_IN_A_LOG = 15.0


def print_json(document: dict[str, Any]) -> None:
    """Arrays become lists, and a number that is not finite becomes null."""
    print(json.dumps(_plain(document), allow_nan=False))


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]], indent: str = "") -> None:
    print(format_table(header, rows, indent))


def marginals(answer: "ctbn.Answer", names: Sequence[str]) -> dict[str, dict[str, float]]:
    return {
        v.name: dict(zip(v.states, answer.marginal(v.name).tolist(), strict=True))
        for v in _variables(answer, names)
    }


def columns(answer: "ctbn.Answer", source: Any, names: Sequence[str]) -> Columns:
    """`source` is the answer, or its standard errors."""
    import numpy as np

    return {
        v.name: dict(zip(v.states, np.asarray(source.marginal(v.name)).T, strict=True))
        for v in _variables(answer, names)
    }


def _variables(answer: "ctbn.Answer", names: Sequence[str]) -> Iterator["ctbn.Variable"]:
    known = [variable.name for variable in answer.variables]
    return (answer.variables[index_of(name, known, "a variable")] for name in names)


def print_marginals(times: Sequence[float], marginals: Columns, errors: Columns | None) -> None:
    header = ["time"]
    table: list[Sequence[Any]] = [times]
    for name, states in marginals.items():
        for state, column in states.items():
            header.append(f"{name}={state}")
            table.append(column if errors is None else [*map(figure, column, errors[name][state])])
    print_table(header, list(zip(*table, strict=True)))


def figure(value: Any, error: Any) -> str:
    """With an error, to the decimal place of that error's second digit."""
    if not error:
        return number(value)
    places = min(max(1 - int(f"{error:.1e}".partition("e")[2]), 0), 10)
    return f"{value:.{places}f} ± {error:.{places}f}"


def marginal_rows(found: dict[str, dict[str, float]]) -> list[list[Any]]:
    return [[name, state, p] for name, states in found.items() for state, p in states.items()]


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
def working(label: str) -> Iterator[Callable[[str], None]]:
    """Show the time spent, if it is long. What it yields takes a few words on the progress."""
    state = [""]
    done, start, terminal = threading.Event(), time.monotonic(), sys.stderr.isatty()

    def report() -> None:
        wait, shown = _QUIET_SECONDS if terminal else _QUIET_SECONDS_IN_A_LOG, ""
        while not done.wait(wait):
            shown = f"{label}: {time.monotonic() - start:.0f} s{state[0]}".ljust(
                len(shown) * terminal
            )
            wait = 1 if terminal else 10 if state[0] else 30
            print(shown, end="\r" if terminal else "\n", file=sys.stderr, flush=True)
        if terminal and shown:
            print(" " * len(shown), end="\r", file=sys.stderr, flush=True)

    thread = threading.Thread(target=report, daemon=True)
    thread.start()
    try:
        yield lambda words: state.__setitem__(0, f", {words}")
    finally:
        done.set()
        thread.join()


def working_on(label: str, paths: int | None) -> contextlib.AbstractContextManager[Any]:
    """`progress` if there are paths to count, and else `working`."""
    return progress(label, paths, " paths") if paths else working(label)


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextlib.contextmanager
def guarded_stdout() -> Iterator[None]:
    """A result that cannot be written is an error. A broken pipe stays a `BrokenPipeError`."""
    if sys.stdout is None:
        raise CTBNError("cannot write to stdout: it is closed")
    with contextlib.redirect_stdout(_Guarded(sys.stdout, vital=True)):
        try:
            yield
        finally:
            sys.stdout.flush()


def guarded_stderr() -> contextlib.AbstractContextManager[Any]:
    """A message that cannot be written is dropped, and the work goes on."""
    return contextlib.redirect_stderr(_Guarded(sys.stderr or io.StringIO(), vital=False))


class _Guarded:
    def __init__(self, stream: TextIO, *, vital: bool) -> None:
        self._stream, self._vital = stream, vital
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._watched():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._watched():
            self._stream.flush()

    @contextlib.contextmanager
    def _watched(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # Python would try again at exit with what is left in the buffer, and complain.
            with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
            if not self._vital:
                return
            if isinstance(error, BrokenPipeError):
                raise
            raise CTBNError(f"cannot write to stdout: {error.strerror or error}") from None
