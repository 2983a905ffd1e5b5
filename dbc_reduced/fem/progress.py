"""The terminal's side of a long computation: the names of its stages, and Ctrl-C."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_listeners: list[Callable[[str], None]] = []


def announce(text: str) -> None:
    """A stage such as "factorising" begins, and the one before it has ended. One rank alone may call this."""
    for listener in _listeners:
        listener(text)


@contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    """Inside the block, `listener` gets the name of each stage that is announced."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


class _Deferral:
    """A handler of SIGINT that only notes the request."""

    def __init__(self, insist: bool) -> None:
        self.insist = insist
        self.requested = threading.Event()

    def __call__(self, *_: object) -> None:
        if self.insist and self.requested.is_set():
            raise KeyboardInterrupt
        self.requested.set()


@contextmanager
def deferred_interrupt(*, insist: bool = True) -> Iterator[threading.Event]:
    """Turn Ctrl-C into a flag. With `insist`, a second Ctrl-C raises at once.

    A request that an enclosing block has noted passes to this one. A handler of the user's own stays.
    """
    deferral = _Deferral(insist)
    previous = signal.getsignal(signal.SIGINT)
    is_ours = previous is signal.default_int_handler or isinstance(previous, _Deferral)
    if not is_ours or threading.current_thread() is not threading.main_thread():
        yield deferral.requested
        return
    signal.signal(signal.SIGINT, deferral)
    if isinstance(previous, _Deferral) and previous.requested.is_set():
        previous.requested.clear()
        deferral.requested.set()
    try:
        yield deferral.requested
    finally:
        signal.signal(signal.SIGINT, previous)
