"""The progress of a run in time: a bar on a terminal, and lines in a log. Nothing is collective."""

import math
import os
import shutil
import sys
import time
from collections.abc import Iterable

from dolfinx_fvm._time.ledger import StepRow

_SECONDS_PER_BAR = 0.2
_SECONDS_PER_LINE = 30.0
_LINES = 25  # A log has a line for each of so many parts of the time span.
_SHORTEST_BAR = 8
_LONGEST_BAR = 40


class Progress:
    """Shows the rows of a run on standard output."""

    def __init__(self, start: float, until: float, outputs: Iterable[float]) -> None:
        """Take the time span, and the times that get a line of their own in a log."""
        self._start = start
        self._until = until
        self._outputs = set(outputs)
        self._has_bar = _can_redraw()
        self._latest: StepRow | None = None
        self._is_line_open = False
        self._shown_at = -math.inf
        self._part = -1

    def show(self, row: StepRow) -> None:
        """Take the next row, and show it if it is due."""
        if self._latest is None and row.step > 0:
            print(f"continuing from step {row.step}, t = {row.t:.6g}", flush=True)
        self._latest = row
        now = time.monotonic()
        if self._has_bar:
            if now - self._shown_at >= _SECONDS_PER_BAR or row.t >= self._until:
                self._shown_at = now
                self._draw(row)
            if row.t >= self._until:
                self._end_line()
            return
        share = self._share(row)
        part = math.floor(_LINES * share)
        is_late = now - self._shown_at >= _SECONDS_PER_LINE
        if is_late or part > self._part or row.t in self._outputs:
            self._shown_at = now
            self._part = part
            print(f"{_percent(share)}  {row}", flush=True)

    def close(self) -> None:
        """End the bar's line at the latest row, if the run stops before its end."""
        if self._is_line_open and self._latest is not None:
            self._draw(self._latest)
            self._end_line()

    def _share(self, row: StepRow) -> float:
        return min((row.t - self._start) / (self._until - self._start), 1.0)

    def _draw(self, row: StepRow) -> None:
        width = shutil.get_terminal_size().columns
        # The text fills the line, so that whatever else is printed starts on the next one.
        print("\r" + _bar(row, self._share(row), width).ljust(width), end="", flush=True)
        self._is_line_open = True

    def _end_line(self) -> None:
        print(flush=True)
        self._is_line_open = False


def _can_redraw() -> bool:
    """Tell whether standard output is known to be a terminal on which a line can be rewritten."""
    # Open MPI's launcher gives each rank a terminal, even if its own output goes to a file.
    if "OMPI_COMM_WORLD_RANK" in os.environ:
        return False
    is_terminal = sys.stdout is not None and sys.stdout.isatty()
    return is_terminal and os.environ.get("TERM") != "dumb"


def _percent(share: float) -> str:
    """Round down, so that only the end is 100%."""
    return f"{math.floor(100 * share + 1e-9):3}%"


def _bar(row: StepRow, share: float, width: int) -> str:
    """Return at most `width` characters. In a narrow terminal the bar goes, and then figures."""
    figures = [
        f"t {row.t:.4e}",
        f"dt {row.dt:.1e}",
        f"cells {row.cells:7}",
        f"{row.seconds:6.1f} s",
    ]
    items = [_percent(share), *figures]
    length = min(width - len("  ".join(items)) - len("  []"), _LONGEST_BAR)
    if length >= _SHORTEST_BAR:
        items.insert(1, f"[{'#' * math.floor(length * share):-<{length}}]")
    while len("  ".join(items)) > width:
        items.pop()
    return "  ".join(items)
