"""Refusing work that would not fit, before any of its memory is taken."""

import math
import os
from pathlib import Path

import jax

from .._errors import CTBNError, TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 16 * 2**30  # where the system does not say


def memory_limit() -> int:
    """The bytes that one computation may take: `CTBN_MEMORY_GB`, or 80% of the device's memory."""
    if setting := os.environ.get("CTBN_MEMORY_GB"):
        try:
            return int(float(setting) * 2**30)
        except (ValueError, OverflowError):
            raise CTBNError(f"CTBN_MEMORY_GB must be a number, not {setting!r}") from None
    device = jax.local_devices()[0].memory_stats() or {}
    return int(0.8 * (device.get("bytes_limit") or _host_memory()))


def require_memory(needed: int, what: str, advice: str = "") -> None:
    limit = memory_limit()
    if needed > limit:
        raise TooLargeError(
            f"{what} needs about {format_bytes(needed)}, and the limit is {format_bytes(limit)}"
            + (f"; {advice}" if advice else "")
        )


def format_count(count: int) -> str:
    """A whole number of any size, even one too large for a float."""
    if count < 10**15:
        return f"{count:,}"
    exponent = int(math.log10(count))
    return f"{count / 10**exponent:.1f}e{exponent}"


def format_bytes(count: int) -> str:
    for power, unit in enumerate(("bytes", "KiB", "MiB", "GiB", "TiB", "PiB")):
        if count < 1000 * 1024**power:
            return f"{count / 1024**power:.3g} {unit}"
    return f"{format_count(count)} bytes"


def _host_memory() -> int:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_BYTES
    for path in _CONTAINER_LIMITS:
        try:
            total = min(total, int(Path(path).read_text()))
        except (OSError, ValueError):  # no container, or no limit on it
            continue
    return total
