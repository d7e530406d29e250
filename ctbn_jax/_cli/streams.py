"""Standard streams that are closed, or that fail, as on a full disk."""

import contextlib
import io
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO

from .._errors import CTBNError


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
