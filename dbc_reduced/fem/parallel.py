"""Keeping MPI ranks in step, in success and in failure.

A rank that raises alone leaves the others waiting for it for ever. So whatever can go wrong on one rank,
be it an error, a warning that the user has made an error, or Ctrl-C, is passed on to all of them here.
"""

import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from ..errors import warn_user
from .progress import deferred_interrupt

T = TypeVar("T")

PATIENCE = 10.0  # seconds that a rank which has failed waits for the others; ranks in step are far closer
_POLLING_INTERVAL = 0.005  # seconds
_FAILURE_TAG = 32767  # the largest tag that every MPI offers, and so the least likely to be the user's


def global_max(comm: MPI.Comm, values: np.ndarray) -> float:
    """The largest value on any rank, or −∞ if there is none."""
    largest = float(values.max(initial=-np.inf))
    return largest if comm.size == 1 else max(comm.allgather(largest))


def global_count(comm: MPI.Comm, mask: np.ndarray) -> int:
    """The number of entries that are not zero, on all ranks together."""
    count = int(np.count_nonzero(mask))
    return count if comm.size == 1 else comm.allreduce(count)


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


def warn_together(comm: MPI.Comm, message: str, category: type[Warning]) -> None:
    """Warn once, on rank 0. If the user has made the warning an error, raise it on all ranks.

    Every rank must call this.
    """
    on_root(comm, lambda: warn_user(message, category))


@contextmanager
def interrupted_together(comm: MPI.Comm) -> Iterator[None]:
    """If SIGINT reaches any rank inside the block, all raise `KeyboardInterrupt` at its end.

    A single rank has nobody to wait for, and is interrupted at once.
    """
    if comm.size == 1:
        yield
        return
    with deferred_interrupt() as interrupt:
        yield
        if comm.allreduce(interrupt.is_set(), op=MPI.LOR):
            raise KeyboardInterrupt


def completes_in_time(requests: list[MPI.Request]) -> bool:
    """Wait for the requests, but for no longer than `PATIENCE`."""
    deadline = time.monotonic() + PATIENCE
    while not MPI.Request.Testall(requests):
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLLING_INTERVAL)
    return True


def all_have_failed(comm: MPI.Comm) -> bool:
    """Each rank that has failed calls this, to learn whether all have.

    The others may be waiting in any collective call, so this one uses messages from rank to rank.
    """
    others = [rank for rank in range(comm.size) if rank != comm.rank]
    sent = [comm.Isend(b"", rank, _FAILURE_TAG) for rank in others]
    received = [comm.Irecv(bytearray(), rank, _FAILURE_TAG) for rank in others]
    return completes_in_time(sent + received)


def lead(comm: MPI.Comm, driver: Callable[[Any], T], services: object) -> T:
    """Run `driver(services)` on rank 0, while the other ranks join in each method that it calls.

    One rank takes every decision, so rounding cannot send the ranks down different branches. That includes
    what follows when a service raises: the driver may catch the error and go on, as it may on one rank.
    Every rank gets the driver's result or its error.

    A service that fails should fail on all ranks. A rank that fails alone raises after `PATIENCE`.
    """
    if comm.size == 1:
        return driver(services)
    if comm.rank > 0:
        return _follow(comm, services)
    leader = _Leader(comm, services)
    try:
        result = driver(_Announced(leader))
    except BaseException as error:
        leader.announce(_End(error=_sendable(error), is_of_service=error is leader.last_error))
        raise
    leader.announce(_End(result=result))
    return result


@dataclass(frozen=True)
class _Call:
    """The driver calls this method of the services."""

    name: str
    arguments: tuple[object, ...]
    keywords: dict[str, object]

    def make(self, services: object) -> Any:
        return getattr(services, self.name)(*self.arguments, **self.keywords)


@dataclass(frozen=True)
class _End:
    """The driver has returned a result, or has raised an error: its own, or the last one of a service."""

    result: Any = None
    error: BaseException | None = None
    is_of_service: bool = False


def _follow(comm: MPI.Comm, services: object) -> Any:
    """Make each call that rank 0 announces, until it announces the end."""
    last_error = None
    message = comm.bcast(None)
    while isinstance(message, _Call):
        try:
            message.make(services)
        except BaseException as error:
            if not all_have_failed(comm):
                raise
            last_error = error
        message = comm.bcast(None)
    if message.is_of_service and last_error is not None:
        raise last_error
    if message.error is not None:
        raise message.error
    return message.result


class _Leader:
    """Rank 0, which announces each call to the other ranks before it makes it."""

    def __init__(self, comm: MPI.Comm, services: object) -> None:
        self._comm = comm
        self._services = services
        self._lone_error: BaseException | None = None  # after it, the other ranks are out of reach
        self.last_error: BaseException | None = None

    def announce(self, message: _Call | _End) -> None:
        if self._lone_error is not None:
            raise self._lone_error
        self._comm.bcast(message)

    def make(self, call: _Call) -> Any:
        self.announce(call)
        try:
            return call.make(self._services)
        except BaseException as error:
            self.last_error = error
            if not all_have_failed(self._comm):
                self._lone_error = error
            raise


class _Announced:
    """What the driver gets in place of the services."""

    def __init__(self, leader: _Leader) -> None:
        self.__leader = leader

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return lambda *arguments, **keywords: self.__leader.make(_Call(name, arguments, keywords))
