"""Keeping MPI ranks in step, in success and in failure."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

T = TypeVar("T")


@contextmanager
def failing_together(comm: MPI.Comm) -> Iterator[None]:
    """If the block raises on any rank, raise on all. It must not wait for other ranks after it fails."""
    try:
        yield
    except BaseException as error:
        comm.allgather(_sendable(error))
        raise
    for other in comm.allgather(None):
        if other is not None:
            raise other


def _sendable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"another rank raised {error!r}")


def on_root(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0 alone, and give every rank its result or its error."""
    with failing_together(comm):
        result = action() if comm.rank == 0 else None
    return result if comm.size == 1 else comm.bcast(result)  # type: ignore[return-value]


def global_max(comm: MPI.Comm, values: np.ndarray) -> float:
    return max(comm.allgather(float(values.max(initial=-np.inf))))


def global_count(comm: MPI.Comm, mask: np.ndarray) -> int:
    return comm.allreduce(int(np.count_nonzero(mask)))


def lead(comm: MPI.Comm, driver: Callable[[Any], T], services: object) -> T:
    """Run `driver(services)` on rank 0, while the other ranks join in each method that it calls.

    One rank takes every decision, so rounding cannot send the ranks down different branches.
    A service that fails must fail on all ranks.
    """
    if comm.size == 1:
        return driver(services)
    if comm.rank > 0:
        while (call := comm.bcast(None)) is not None:
            getattr(services, call[0])(*call[1])
        with failing_together(comm):
            pass
        return comm.bcast(None)
    announcer = _Announcer(comm, services)
    try:
        result = driver(announcer)
    except BaseException:
        if announcer.followers_left:
            raise
        comm.bcast(None)
        with failing_together(comm):
            raise
    comm.bcast(None)
    return on_root(comm, lambda: result)


class _Announcer:
    def __init__(self, comm: MPI.Comm, services: object) -> None:
        self._comm, self._services = comm, services
        self.followers_left = False

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def call(*arguments: object) -> Any:
            self._comm.bcast((name, arguments))
            self.followers_left = True
            result = getattr(self._services, name)(*arguments)
            self.followers_left = False
            return result

        return call
