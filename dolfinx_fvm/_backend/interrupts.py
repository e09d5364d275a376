"""End the whole job when one rank ends, instead of leaving the others to wait for it."""

import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType, TracebackType

from mpi4py import MPI

#: The handlers that Python starts with.
_USUAL: dict[int, Callable[[int, FrameType | None], object] | signal.Handlers] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


def abort_on_uncaught_exceptions() -> None:
    """In a parallel job, print an exception that nothing catches, and then end all ranks."""
    if not MPI.Is_initialized() or MPI.COMM_WORLD.size == 1:
        return
    report = sys.excepthook

    def report_and_abort(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        try:
            report(kind, error, trace)
            sys.stdout.flush()
            sys.stderr.flush()
            time.sleep(0.3)  # The launcher drops what it has not yet passed on.
        finally:
            MPI.COMM_WORLD.Abort(1)

    sys.excepthook = report_and_abort


def all_arrive(comm: MPI.Intracomm, seconds: float = 10) -> bool:
    """Wait a while for the other ranks, on a communicator that serves nothing else."""
    barrier = comm.Ibarrier()
    deadline = time.monotonic() + seconds
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


@contextlib.contextmanager
def prompt_interrupts(active: bool = True) -> Iterator[None]:
    """Let Ctrl-C and SIGTERM end the process: Python's handler would wait for MPI or PETSc."""
    if not active or threading.current_thread() is not threading.main_thread():
        yield
        return
    # Linux drops a signal that process 1, as in a container, has no handler for.
    handler = _exit_on_signal if os.getpid() == 1 else signal.SIG_DFL
    # A handler that the program has set stays.
    replaced = [number for number, usual in _USUAL.items() if signal.getsignal(number) is usual]
    for number in replaced:
        signal.signal(number, handler)
    try:
        yield
    finally:
        for number in replaced:
            signal.signal(number, _USUAL[number])


def _exit_on_signal(number: int, frame: FrameType | None) -> None:
    """End without any clean-up, and with the status that a shell reports for the signal."""
    os._exit(128 + number)
