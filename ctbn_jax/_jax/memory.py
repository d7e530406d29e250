"""Refusing work that would not fit, before any of its memory is taken."""

import math
import os

import jax

from .._errors import CTBNError, TooLargeError
from .backend import is_accelerator
from .cgroups import memory_limits
from .devices import all_devices

_SHARE = 0.8
_ASSUMED_BYTES = 16 * 2**30  # where the system does not say


def host_limit() -> int:
    """The bytes that one computation may take there: `CTBN_MEMORY_GB`, or 80% of its memory."""
    return bytes_setting("CTBN_MEMORY_GB", int(_SHARE * _host_memory()))


def memory_limit() -> int:
    """The same for the device that the work is on, which for a CPU is the host."""
    if not is_accelerator():
        return host_limit()
    own = next(device for device in all_devices() if device.process_index == jax.process_index())
    allowed = (own.memory_stats() or {}).get("bytes_limit") or _host_memory()
    return bytes_setting(
        "CTBN_GPU_MEMORY_GB", bytes_setting("CTBN_MEMORY_GB", int(_SHARE * allowed))
    )


def require_memory(needed: int, what: str, advice: str = "") -> None:
    """Raise a `TooLargeError` if JAX's arrays would pass the limit on memory.

    Args:
        needed: About how many bytes they would take.
        what: What needs them, to begin the message.
        advice: What the user could do, to end it.
    """
    _require(needed, memory_limit(), " on the GPU" if is_accelerator() else "", what, advice)


def require_host_memory(needed: int, what: str, advice: str = "") -> None:
    """For NumPy's."""
    _require(needed, host_limit(), " on the host" if is_accelerator() else "", what, advice)


def require_memory_on_both(needed: int, what: str, advice: str = "") -> None:
    """For arrays that are put together on the host, and then go to the device."""
    require_host_memory(needed, what, advice)
    require_memory(needed, what, advice)


def _require(needed: int, limit: int, place: str, what: str, advice: str) -> None:
    if needed > limit:
        raise TooLargeError(
            f"{what} needs about {format_bytes(needed)}, and the limit{place} is "
            f"{format_bytes(limit)}" + (f"; {advice}" if advice else "")
        )


def bytes_setting(name: str, default: int) -> int:
    """An environment variable that is in GiB."""
    if not (setting := os.environ.get(name)):
        return default
    try:
        return int(float(setting) * 2**30)
    except (ValueError, OverflowError):
        raise CTBNError(f"{name} must be a number, not {setting!r}") from None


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
    return min([total, *memory_limits()])
