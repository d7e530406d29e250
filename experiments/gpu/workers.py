"""Work in a process of its own, so that a hang or a crash loses nothing else."""

import contextlib
import multiprocessing
import signal
import time
import traceback
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import Any

# Forking after the imports saves seconds for each worker. It is safe until JAX starts a back end.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["ctbn_jax._api"])


class WorkerError(Exception):
    pass


class Worker:
    """Runs a generator function elsewhere. Each `request` starts the work up to its next item."""

    def __init__(self, function: Callable[..., Iterator[Any]], *arguments: Any) -> None:
        self._pipe, theirs = _CONTEXT.Pipe()
        self._process = _CONTEXT.Process(
            target=_serve, args=(theirs, function, arguments), daemon=True
        )
        self._process.start()
        theirs.close()

    def request(self) -> "Worker":
        with contextlib.suppress(OSError):  # it has died, which `result` reports
            self._pipe.send(None)
        return self

    def result(self, deadline: float) -> Any:
        """The item asked for. Past the `time.monotonic` deadline, the process is killed."""
        try:
            if not self._pipe.poll(max(deadline - time.monotonic(), 0)):
                raise WorkerError("out of time")
            if isinstance(item := self._pipe.recv(), WorkerError):
                raise item
        except (EOFError, OSError):
            self._process.join(5)
            self.stop()
            code = self._process.exitcode or 0
            raise WorkerError(signal.strsignal(-code) if code < 0 else f"exit {code}") from None
        except WorkerError:
            self.stop()
            raise
        return item

    def stop(self) -> None:
        self._process.kill()
        self._process.join()


def _serve(
    pipe: Connection, function: Callable[..., Iterator[Any]], arguments: tuple[Any, ...]
) -> None:
    items = function(*arguments)
    while True:
        pipe.recv()
        try:
            pipe.send(next(items))
        except Exception as error:
            traceback.print_exc()
            pipe.send(WorkerError(f"{type(error).__name__}: {error}".splitlines()[0][:200]))
