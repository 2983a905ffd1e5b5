"""Keeping our work off the caller's pyadjoint tape."""

from collections.abc import Iterator
from contextlib import contextmanager

from pyadjoint import Tape, set_working_tape, stop_annotating


@contextmanager
def private_tape() -> Iterator[Tape]:
    """A new working tape, with annotation off. Both are as before afterwards. Also a decorator."""
    with set_working_tape() as tape, stop_annotating():
        yield tape
