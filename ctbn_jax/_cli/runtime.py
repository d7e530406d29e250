"""The settings that the command, unlike the library, makes for itself.

One is a folder for compiled kernels, which JAX neither mends nor trims.
"""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from .._errors import CTBNError
from .._jax.memory import bytes_setting

_MOST_CORES = 8  # unless more are asked for, since each holds its own batch
_MOST_DEVICES = 1024
_PATHS_FOR_A_CORE = 20_000
_DEFAULT_BYTES = 2**29
_KERNEL_FILE = re.compile(r"(.+)-[0-9a-f]{64}-cache")
_COMPLAINT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.+?)':")


def configure_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    # JAX would take three quarters of a GPU at once, and leave no room for a second command.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def use_devices(asked: int | None, useful: int = 1) -> list[Any]:
    """The devices for `--devices`. Without it: every GPU, or as many cores as are `useful`.

    JAX sees all of a CPU's cores as one device, unless it is told otherwise before it starts.
    """
    if asked is not None and not 1 <= asked <= _MOST_DEVICES:
        raise CTBNError(f"--devices must be from 1 to {_MOST_DEVICES}, not {asked}")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if (count := asked or min(cores or 1, _MOST_CORES, useful)) > 1:
        with contextlib.suppress(RuntimeError):  # it has started
            jax.config.update("jax_num_cpu_devices", count)
    if asked is not None and asked > jax.local_device_count():
        raise CTBNError(f"--devices is {asked}, but JAX has {jax.local_device_count()}")
    return jax.local_devices()[:asked]


@contextlib.contextmanager
def kernel_cache() -> Iterator[None]:
    """Keep kernels for next time, unless `CTBN_CACHE` is empty or JAX was given a folder."""
    own = getattr(jax.config, "jax_compilation_cache_dir", None)
    if (folder := _folder()) is None or own not in (None, str(folder)):
        yield
        return
    limit = bytes_setting("CTBN_CACHE_GB", _DEFAULT_BYTES)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        with _mending(folder):
            yield
    finally:
        _trim(folder, limit)


@contextlib.contextmanager
def _mending(folder: Path) -> Iterator[None]:
    """JAX warns of a damaged file and compiles afresh, but writes only where there is no file.

    The warning names the function and not the file, so all of that function's files go.
    """
    show = warnings.showwarning

    def mend(message: Warning | str, *rest: Any, **named: Any) -> None:
        if (complaint := _COMPLAINT.match(str(message))) is None:
            show(message, *rest, **named)
        elif complaint[1] == "reading":  # what a failed write leaves is mended when it is read
            for function, entry in _kernels(folder):
                if function == complaint[2]:
                    _remove(entry.path)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _COMPLAINT.pattern)
        warnings.showwarning = mend
        yield


def _trim(folder: Path, limit: int) -> None:
    """Keep those most recently used, as far as the file system records reading."""
    files = []
    for _, entry in _kernels(folder):
        with contextlib.suppress(OSError):  # another run has removed it
            facts = entry.stat()
            files.append((max(facts.st_atime, facts.st_mtime), facts.st_size, entry.path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        if (total := total + size) > limit:
            _remove(path)


def _kernels(folder: Path) -> Iterator[tuple[str, os.DirEntry[str]]]:
    """Each kernel's function and file. The folder may hold a user's own files too."""
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if named := _KERNEL_FILE.fullmatch(entry.name):
                yield named[1], entry


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)


def _folder() -> Path | None:
    chosen = os.environ.get("CTBN_CACHE")
    if chosen == "":
        return None
    try:
        folder = Path(
            chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ctbn-jax")
        )
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # its files are machine code
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def devices_for_paths(count: int | None, paths: int) -> Any:
    """`use_devices`, with by default no more cores than the paths are worth."""
    return use_devices(count, 1 + paths // _PATHS_FOR_A_CORE)
