"""What this process holds."""

from mpi4py import MPI


def resident():
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmRSS"))


def communicators():
    """MPI hands out the lowest free handles, so the highest of many counts those in use."""
    copies = [MPI.COMM_SELF.Dup() for _ in range(200)]
    highest = max(copy.py2f() & 0xFFFF for copy in copies)
    for copy in copies:
        copy.Free()
    return highest
