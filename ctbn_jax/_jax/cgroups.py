"""The memory limits that Linux puts on this process: a container's, Slurm's or systemd's."""

import contextlib
import functools
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

# By the type of file system. Above `memory.high`, a process is not killed but all but stopped.
_LIMIT_FILES = {"cgroup2": ("memory.max", "memory.high"), "cgroup": ("memory.limit_in_bytes",)}
_USUAL_MOUNTS = (("cgroup2", "/", "/sys/fs/cgroup"), ("cgroup", "/", "/sys/fs/cgroup/memory"))


def memory_limits(process: Path = Path("/proc/self")) -> Iterator[int]:
    """In bytes, of the process's own control group and of each one above it."""
    for path in _limit_files(process):
        with contextlib.suppress(OSError, ValueError):  # "max" is no limit
            yield int(path.read_text())


@functools.cache
def _limit_files(process: Path) -> list[Path]:
    groups, files = _own_groups(process), []
    for kind, root, mount in _mounts(process) or _USUAL_MOUNTS:
        # A container sees only the part of the hierarchy below `root`.
        group = PurePosixPath(groups.get(kind, root))
        below = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
        for folder in (below, *below.parents):
            files += [Path(mount, folder, name) for name in _LIMIT_FILES[kind]]
    return files


def _own_groups(process: Path) -> dict[str, str]:
    groups = {}
    for line in _lines(process / "cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = group
    return groups


def _mounts(process: Path) -> list[tuple[str, str, str]]:
    """The type, root and mount point of each hierarchy that can limit memory."""
    mounts = []
    for line in _lines(process / "mountinfo"):
        match [part.split(" ") for part in line.split(" - ", 1)]:
            case [[_, _, _, root, mount, *_], [kind, _, options]] if kind == "cgroup2" or (
                kind == "cgroup" and "memory" in options.split(",")
            ):
                mounts.append((kind, _unescaped(root), _unescaped(mount)))
    return mounts


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:  # not Linux
        return []
