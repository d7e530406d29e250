"""Plain decimals such as `12.375`, from bytes to floats in whole arrays, with correct rounding.

Python's `float` takes several times as long as all the rest of reading a table.
"""

import functools

import numpy as np
from jaxtyping import Bool, Float, Int

WIDEST = 24

_POINT = ord(".") ^ ord("0")
_POWERS = np.array([float(10**power) for power in range(WIDEST + 1)])
_NINES = np.array([0] + [9 * 10**power % 2**64 for power in range(WIDEST)], np.uint64)
# Times one of these, a word that marks one byte has that byte's distance from the end on top.
_DISTANCES = np.arange(1, WIDEST + 1, dtype=np.uint8).view("<u8")[::-1, None]
_SPLITTER = 2.0**27 + 1


def _last_bytes(size: int) -> np.ndarray:
    """Row k keeps the last k of `size` bytes."""
    kept = np.arange(size) >= size - np.arange(size + 1)[:, None]
    return (kept * np.uint8(255)).view("<u8")


LAST_BYTES = {size: _last_bytes(size) for size in (8, 16, 24)}


def read_decimals(
    text: bytes, ends: Int[np.ndarray, " cell"], widths: Int[np.ndarray, " cell"]
) -> tuple[Float[np.ndarray, " cell"], Bool[np.ndarray, " cell"]]:
    """The cells' values, and which of them are right. Signs and exponents are not read."""
    size = min(WIDEST, (int(widths.max(initial=1)) + 7) // 8 * 8)
    windows = np.ndarray(len(text) - size + 1, f"V{size}", text, 0, (1,))
    words = windows[ends - size].view("<u8").reshape(len(ends), -1)
    words ^= int.from_bytes(b"0" * 8)
    words &= LAST_BYTES[size].take(widths, axis=0, mode="clip")
    words = np.ascontiguousarray(words.T)
    digits = words.view(np.uint8)
    points = digits == _POINT
    digits *= (~points).view(np.uint8)  # a point reads as 0, which is taken out again below
    right = (widths <= size) & (ends >= size)
    if digits.max() > 9:
        right &= ~(digits > 9).view("<u8").any(0)
    marks = points.view("<u8") * _DISTANCES[-len(words) :]
    marks >>= 56
    places = marks.view(np.int64).sum(0)  # from the end of the cell, counting the point; or 0
    if np.count_nonzero(points) != np.count_nonzero(places):
        right &= np.bitwise_count(points.view("<u8")).sum(0) < 2
    whole = _whole_numbers(words)
    if size == WIDEST:
        right &= words[0] < 900  # or the whole number has overflowed
    right &= (widths > (places > 0)) & (places < WIDEST)
    before = whole.view(np.int64) / _POWERS.take(places, mode="clip") + 0.05
    right &= (before < 2.0**44) | (places == 0)
    whole -= before.astype(np.int64).view(np.uint64) * _NINES.take(places, mode="clip")
    values, certain = _quotient(whole.view(np.int64) * right, _POWERS.take(places - 1, mode="clip"))
    return values, right & certain


def _whole_numbers(words: Int[np.ndarray, "word cell"]) -> Int[np.ndarray, " cell"]:
    """Each byte is a digit. In place, each step joins neighbouring groups of them within a word."""
    for scale, bits, keep in ((10, 8, 0x00FF00FF00FF00FF), (100, 16, 0x0000FFFF0000FFFF)):
        words *= (scale << bits) + 1
        words >>= bits
        words &= keep
    words *= (10_000 << 32) + 1
    words >>= 32
    return functools.reduce(lambda whole, word: whole * 10**8 + word, words)


def _quotient(
    whole: Int[np.ndarray, " cell"], power: Float[np.ndarray, " cell"]
) -> tuple[Float[np.ndarray, " cell"], Bool[np.ndarray, " cell"] | bool]:
    """`whole / power`, and where its rounding is beyond doubt. `power` is held exactly."""
    rounded = whole.astype(float)
    estimate = rounded / power
    if whole.max() <= 2**53:
        return estimate, True
    # Dekker's exact product gives the remainder of the division.
    (a, b), (c, d), product = _halves(estimate), _halves(power), estimate * power
    error = a * c - product + a * d + b * c + b * d
    correction = (rounded - product - error + (whole - rounded.astype(np.int64))) / power
    values = estimate + correction * (1 - 1e-9)
    return values, values == estimate + correction * (1 + 1e-9)


def _halves(values: Float[np.ndarray, " cell"]) -> tuple[np.ndarray, np.ndarray]:
    high = values * _SPLITTER
    high -= high - values
    return high, values - high
