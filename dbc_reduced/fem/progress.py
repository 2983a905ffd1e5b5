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
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


@contextmanager
def deferred_interrupt(*, insist: bool = True) -> Iterator[threading.Event]:
    """Turn Ctrl-C into a flag. With `insist`, a second Ctrl-C raises at once."""
    requested = threading.Event()

    def note(*_: object) -> None:
        if insist and requested.is_set():
            raise KeyboardInterrupt
        requested.set()

    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if ours:
        signal.signal(signal.SIGINT, note)
    try:
        yield requested
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
