"""Ctrl-C as a request that is honoured at a safe moment."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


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
