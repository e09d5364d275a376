"""Numbers in text or in bytes, and the records that they form."""

from collections.abc import Callable

import numpy as np
import numpy.typing as npt

from dolfinx_fvm._backend.arrays import Array
from dolfinx_fvm._io.read.errors import check_claim, damaged

_FORTRAN_EXPONENT = bytes.maketrans(b"Dd", b"Ee")


class Stream:
    """Hands out the numbers of one part of a file in turn, and never more than there are.

    Args:
        what: The part, as a message calls it.
        data: Its bytes.
        is_text: Whether the numbers are written out. Their types then only tell the integers.
    """

    def __init__(self, what: str, data: bytes, is_text: bool) -> None:
        self.what = what
        self.position = 0
        self._is_text = is_text
        self._data = parse(what, data) if is_text else np.frombuffer(data, np.uint8)

    @property
    def left(self) -> int:
        """How many numbers of a text, or how many bytes, have not been taken."""
        return len(self._data) - self.position

    def table(self, rows: int, *columns: tuple[npt.DTypeLike, int]) -> list[Array]:
        """Take a table, and return an array (rows, width) for each (type, width) of a row."""
        sizes = [n if self._is_text else n * np.dtype(dtype).itemsize for dtype, n in columns]
        check_claim(f"Its {self.what}", rows, self.left // max(sum(sizes), 1))
        start = self.position
        self.position += rows * sum(sizes)
        whole = self._data[start : self.position].reshape(rows, sum(sizes))
        parts = np.split(whole, np.cumsum(sizes)[:-1], axis=1)
        return [self._typed(part, dtype) for part, (dtype, _) in zip(parts, columns, strict=True)]

    def take(self, dtype: npt.DTypeLike, count: int) -> Array:
        """Take numbers of one type."""
        return self.table(count, (dtype, 1))[0].ravel()

    def integer(self, dtype: npt.DTypeLike = "i4") -> int:
        """Take one integer."""
        return int(self.take(dtype, 1)[0])

    def finish(self) -> None:
        """Refuse numbers that the counts have left over."""
        rest = self._data[self.position :]
        if rest.size and (self._is_text or rest.tobytes().strip()):
            raise damaged(f"its {self.what} holds more than it claims")

    def _typed(self, part: Array, dtype: npt.DTypeLike) -> Array:
        values = part if self._is_text else np.ascontiguousarray(part).view(dtype)
        if np.dtype(dtype).kind == "f":
            return values.astype(np.float64)
        return integers(self.what, values)


class Lines:
    """The numbers of a text whose lines may differ in length. Empty lines do not count.

    Attributes:
        words: All numbers, as floats.
        starts: (n,) where each line starts among them.
        widths: (n,) how many each line has.
    """

    def __init__(self, what: str, data: bytes) -> None:
        self.words = parse(what, data)
        characters = np.frombuffer(b" " + data + b"\n", np.uint8)
        filled = characters > ord(" ")
        word_starts = np.flatnonzero(filled[1:] > filled[:-1])
        line_ends = np.flatnonzero(characters[1:] == ord("\n"))
        widths = np.diff(np.searchsorted(word_starts, line_ends), prepend=0)
        self.widths = widths[widths > 0]
        self.starts = np.cumsum(self.widths) - self.widths

    def columns(self, start: int, stop: int, missing: float = np.nan) -> Array:
        """Return (n, stop - start) these numbers of each line, or `missing` beyond its end."""
        columns = np.arange(start, stop)
        values = self.words.take(self.starts[:, None] + columns, mode="clip")
        return np.where(columns < self.widths[:, None], values, missing)


class Numbering:
    """The numbers (n,) that a file gives its nodes. However high, they take no more memory."""

    def __init__(self, numbers: Array) -> None:
        if numbers.size == 0:
            raise ValueError("It has no nodes: it is cut off, or the model was not meshed.")
        self._order = np.argsort(numbers, kind="stable")
        self._sorted = numbers[self._order]
        steps = np.diff(self._sorted)
        self._has_gaps = bool((steps > 1).any())
        if (steps == 0).any():
            raise damaged(
                f"it has two nodes with the number {self._sorted[steps.argmin()]}, but no two may "
                "have the same number"
            )

    def rows(self, numbers: Array) -> Array:
        """Return the position of the node that has each of these numbers."""
        lowest = self._sorted[0]
        at = np.searchsorted(self._sorted, numbers) if self._has_gaps else numbers - lowest
        unknown = self._sorted.take(at, mode="clip") != numbers
        if unknown.any():
            raise damaged(
                f"an element has the node {numbers[unknown][0]}, which is not among the "
                f"{self._order.size:,} nodes"
            )
        return self._order[at]


def parse(what: str, data: bytes) -> Array:
    """Return all numbers of a text, as floats."""
    try:
        return np.fromstring(data.strip().translate(_FORTRAN_EXPONENT), sep=" ")
    except ValueError as error:
        raise damaged(f"its {what} does not hold numbers only") from error


def integers(what: str, values: Array) -> Array:
    """Turn whole numbers into integers, and refuse others."""
    if values.dtype.kind == "f" and not (whole := is_whole(values)).all():
        raise damaged(f"its {what} has {values[~whole][0]} in place of an integer")
    return values.astype(np.int64)


def is_whole(values: Array) -> Array:
    """Tell which floats stand for an integer."""
    return (values == np.round(values)) & (np.abs(values) <= 2**53)


def record_starts(what: str, words: Array, key: slice, length: Callable[..., int]) -> Array:
    """Return where the records start that fill `words`.

    The words `key` of a record are the arguments of `length`, which returns its number of words.
    Records with equal keys are passed in runs.
    """
    runs = [np.empty(0, np.int64)]
    at = 0
    while at < words.size:
        header = words[at:][key]
        step = length(*header.tolist()) if at + key.stop <= words.size else 0
        if not 0 < step <= words.size - at:
            raise damaged(f"its {what} ends within an entry, or has a false one")
        most = min((words.size - at) // step, 2 * len(runs[-1]) + 16)
        keys = words[at : at + most * step].reshape(most, step)[:, key]
        alike = int(np.cumprod((keys == header).all(axis=1)).sum())
        runs.append(at + step * np.arange(alike))
        at += step * alike
    return np.concatenate(runs)


def gather(words: Array, starts: Array, width: int) -> Array:
    """Return (n, width) the words from each of the starts (n,) on."""
    return words[starts[:, None] + np.arange(width)]
