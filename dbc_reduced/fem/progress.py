"""The terminal's side of a long computation: the names of its stages, and Ctrl-C."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import monotonic

_STEP_INTERVAL = 0.1  # seconds between two steps that are shown; a step may take only microseconds
_STOPPING = "finishing the iteration; Ctrl-C stops now"


@dataclass
class _Progress:
    stage: str = ""
    in_sweep: bool = False


_progress = _Progress()
_listeners: list[Callable[[str], None]] = []


def announce(text: str) -> None:
    """A stage such as "factorising" begins, and the one before it has ended. One rank alone may call this."""
    if not _progress.in_sweep:  # each of its steps may factorise, which would hide their count
        _progress.stage = text
        _tell(text)


def counted_sweep(sweep: int, steps: range) -> Iterator[int]:
    """Yield the steps of a sweep through time. Meanwhile the sweep and the step stand before the stage."""
    if not _listeners:
        yield from steps
        return
    next_due = 0.0
    _progress.in_sweep = True
    try:
        for step in steps:
            if (now := monotonic()) >= next_due:
                next_due = now + _STEP_INTERVAL
                stage = _STOPPING if _is_interrupt_pending() else _progress.stage
                _tell(f"sweep {sweep}, step {step}/{len(steps)}; {stage}")
            yield step
    finally:
        _progress.in_sweep = False
        _tell(_progress.stage)


def _tell(text: str) -> None:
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


def _is_interrupt_pending() -> bool:
    handler = signal.getsignal(signal.SIGINT)
    return isinstance(handler, _Deferral) and handler.requested.is_set()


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
