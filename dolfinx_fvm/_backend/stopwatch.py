"""Wall time by phase."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Iterator


class Stopwatch:
    """Adds up the seconds of named phases on this rank."""

    def __init__(self) -> None:
        """Start at zero."""
        self.phases: dict[str, float] = defaultdict(float)

    @contextlib.contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        """Time a block."""
        start = time.perf_counter()
        yield
        self.phases[phase] += time.perf_counter() - start

    def record(self, phase: str, seconds: float) -> None:
        """Set all the seconds of a phase that was timed elsewhere."""
        self.phases[phase] = seconds

    @property
    def total(self) -> float:
        """The seconds of all phases."""
        return sum(self.phases.values())
