"""Cells that still lie in a file's UTF-8 text, read eight bytes at a time."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from .columns import Coded, Column, code_texts, factorize
from .decimals import LAST_BYTES, read_decimals

WIDEST = 64
"""The widest cell that is read without Python. The text must be longer than this."""

_BLOCK = 2**14  # rows at a time, few enough for the work to stay in the cache


class ByteColumn(Column):
    """Each cell lies strictly between two marks: separators, line ends or quotes.

    At least eight bytes of the text must come before the first cell.
    """

    def __init__(
        self, text: bytes, opens: Int[np.ndarray, " row"], closes: Int[np.ndarray, " row"]
    ) -> None:
        self.text, self.opens, self.closes = text, opens, closes

    def cell(self, row: int) -> str:
        return self.text[self.opens[row] + 1 : self.closes[row]].decode()

    def take(self, rows: Int[np.ndarray, " kept"]) -> "ByteColumn":
        return ByteColumn(self.text, self.opens[rows], self.closes[rows])

    def _blocks(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Some rows, with the ends and the widths of their cells."""
        for first in range(0, len(self.opens), _BLOCK):
            rows = slice(first, first + _BLOCK)
            widths = (self.closes[rows] - self.opens[rows] - 1).astype(np.intp)
            yield rows, self.closes[rows].astype(np.intp), widths

    def _words(self) -> Int[np.ndarray, "word row"] | None:
        """Each cell's bytes, with zeros in front of them."""
        widest = int((self.closes - self.opens).max(initial=2)) - 1
        if widest > WIDEST:
            return None
        words = np.empty(((widest + 7) // 8, len(self.opens)), "<u8")
        windows = np.ndarray(len(self.text) - 7, "V8", self.text, 0, (1,))
        for rows, ends, widths in self._blocks():
            for word in words[::-1]:
                ends -= 8
                keep = LAST_BYTES[8][:, 0].take(widths, mode="clip")
                np.bitwise_and(windows[ends].view("<u8"), keep, out=word[rows])
                widths -= 8
        return words

    def _code(self) -> Coded:
        if (words := self._words()) is None:
            return code_texts([self.cell(row) for row in range(len(self.opens))])
        codes, examples = factorize(*words.byteswap(inplace=True))  # many ids come out sorted
        cells = np.full((len(examples), len(words) + 1), ord("\n"), ">u8")
        cells[:, :-1] = words[:, examples].T
        return Coded(codes, cells.tobytes().translate(None, b"\0").decode().split("\n")[:-1])

    def _numbers(self) -> Float[np.ndarray, " row"] | None:
        numbers = np.empty(len(self.opens))
        for rows, ends, widths in self._blocks():
            numbers[rows], right = read_decimals(self.text, ends, widths)
            if right.all():
                continue
            others = np.flatnonzero(~right)
            bounds = zip((ends - widths)[others].tolist(), ends[others].tolist(), strict=True)
            cells = [self.text[start:end] for start, end in bounds]
            if b"_" in b"".join(cells):  # Python would read 1_0 as 10
                return None
            try:
                numbers[rows][others] = list(map(float, cells))
            except ValueError:
                return None
        return numbers
