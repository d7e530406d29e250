"""A long file that is written in pieces, survives being killed, and appears only when whole."""

import contextlib
import json
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, final

from .._errors import CTBNError, warn_caller
from .files import PathLike

Convert = Callable[[IO[bytes], IO[bytes]], None]
_OWN_FILES = ("data", "whole", "progress.json", "progress.new")


@final
class Draft:
    """`saved` is what the last `checkpoint` was given, and `file` ends where it did then."""

    def __init__(self, folder: Path, file: IO[bytes], job: str) -> None:
        self._folder, self.file, self._job = folder, file, job
        self.saved: Any = None
        length, written = 0, file.seek(0, os.SEEK_END)
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            record = json.loads((folder / "progress.json").read_bytes())
            if record["job"] == job and 0 <= record["length"] <= written:
                length, self.saved = int(record["length"]), record["saved"]
        if self.saved is None and (folder / "progress.json").exists():
            message = f"{folder} is from a different run, or is damaged; starting afresh"
            warn_caller(message)
            (folder / "progress.json").unlink()
        file.truncate(length)
        file.seek(length)

    def checkpoint(self, saved: Any) -> None:
        """Make all that was written safe, with anything that JSON can hold."""
        record = {"job": self._job, "length": _flush(self.file), "saved": saved}
        with open(self._folder / "progress.new", "wb") as file:
            file.write(json.dumps(record).encode())
            _flush(file)
        os.replace(file.name, self._folder / "progress.json")


@contextlib.contextmanager
def resumable(path: PathLike, job: str, convert: Convert | None = None) -> Iterator[Draft]:
    """A draft in the folder `<path>.partial`, which becomes `path` if the block succeeds.

    An earlier draft is taken up if its `job` was the same. `convert` makes the file from the draft.
    """
    target = Path(os.path.realpath(path))
    folder = target.with_name(f"{target.name}.partial")
    try:
        folder.mkdir(exist_ok=True)
        if foreign := [entry for entry in folder.iterdir() if entry.name not in _OWN_FILES]:
            raise CTBNError(
                f"{path}: its draft would go in {folder}, which holds {foreign[0].name}"
            )
        with open(folder / "data", "a+b") as file:
            _lock(file, path)
            try:
                yield Draft(folder, file, job)
            except BaseException:
                if not (folder / "progress.json").exists():  # there is nothing to resume from
                    shutil.rmtree(folder, ignore_errors=True)
                raise
            _flush(file)
            if convert is not None:
                with open(folder / "whole", "wb") as whole:
                    file.seek(0)
                    convert(file, whole)
                    _flush(whole)
        finished = folder / ("data" if convert is None else "whole")
        if target.exists():
            shutil.copymode(target, finished)
        os.replace(finished, target)
        shutil.rmtree(folder)
    except OSError as error:
        raise CTBNError(f"{path}: cannot write it: {error.strerror or error}") from None


def _flush(file: IO[bytes]) -> int:
    file.flush()
    os.fsync(file.fileno())
    return file.tell()


def _lock(file: IO[bytes], path: PathLike) -> None:
    # Windows and some network file systems have no such lock.
    with contextlib.suppress(ImportError, OSError):
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise CTBNError(f"{path}: another run is writing it") from None
