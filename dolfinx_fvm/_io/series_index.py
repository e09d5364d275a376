"""The `.pvd` file of a series, which lists its entries. Nothing here is collective."""

import re
import xml.etree.ElementTree as ET
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dolfinx_fvm._backend.files import replace_end, write_text

_HEAD = '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="Collection" version="1.0">\n'
_FOOT = "  </Collection>\n</VTKFile>\n"
_ENTRY = re.compile(r' timestep="(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)" .*/level(\d+)_0+\.pvtu" />')


class Entry(NamedTuple):
    """One level or step of a series.

    Attributes:
        time: A level's number as an int, or a step's time as a float.
        number: That in the names of its files.
    """

    time: int | float
    number: int

    @property
    def is_step(self) -> bool:
        """Whether it is from a run in time."""
        return isinstance(self.time, float)

    @property
    def summary(self) -> str:
        """DOLFINx's name for the file that lists its pieces."""
        return f"level{self.number}_000000.pvtu"


class Index:
    """The file that ParaView opens."""

    def __init__(self, path: Path, folder: str) -> None:
        """Take the file, and the name of the folder beside it that has the pieces."""
        self._path = path
        self._folder = folder
        self._size = 0

    def read(self) -> list[Entry]:
        """Return the entries, if rewriting the file would lose nothing."""
        text = self._path.read_text(encoding="utf-8", errors="replace")
        entries = [
            Entry(int(time) if time.isdigit() else float(time), int(number))
            for time, number in _ENTRY.findall(text)
        ]
        if text != self._text(entries):
            raise ValueError(f"{self._path} cannot be continued: it is not as a Series wrote it.")
        return entries

    def write(self, entries: Sequence[Entry]) -> None:
        """Replace the file in one step."""
        text = self._text(entries)
        write_text(self._path, text, overwrite=True)
        self._size = len(text.encode())

    def add(self, entries: Sequence[Entry], new: Entry) -> None:
        """List one more entry after those that the file has, at a cost that does not grow."""
        if entries and self._path.is_file() and self._path.stat().st_size == self._size:
            self._size = replace_end(self._path, _FOOT, self._line(new) + _FOOT)
        else:
            self.write([*entries, new])

    def _text(self, entries: Sequence[Entry]) -> str:
        if not entries:
            return f"{_HEAD}  <Collection />\n</VTKFile>\n"
        return f"{_HEAD}  <Collection>\n{''.join(map(self._line, entries))}{_FOOT}"

    def _line(self, entry: Entry) -> str:
        file = f"{self._folder}/{entry.summary}"
        element = ET.Element("DataSet", timestep=repr(entry.time), part="0", file=file)
        return f"    {ET.tostring(element, 'unicode')}\n"
