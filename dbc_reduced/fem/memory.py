"""How much memory there is, so that a problem can be refused before it runs out."""

from contextlib import suppress
from pathlib import Path

import psutil
from mpi4py import MPI

_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> int:
    """In bytes: that of the machine, or of the container if it has less."""
    limits = [psutil.virtual_memory().total]
    for path in _LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def total_memory(comm: MPI.Comm) -> int:
    """Of all the machines that the ranks run on."""
    return sum(dict(comm.allgather((MPI.Get_processor_name(), machine_memory()))).values())
