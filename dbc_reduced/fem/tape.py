"""Keeping our work off the caller's pyadjoint tape."""

from collections.abc import Iterator
from contextlib import contextmanager

from firedrake.adjoint_utils.checkpointing import stop_disk_checkpointing
from pyadjoint import Tape, set_working_tape, stop_annotating


@contextmanager
def private_tape() -> Iterator[Tape]:
    """Work on a new tape, with annotation off, and leave the caller's settings as they were.

    Checkpointing to disk is off too: Firedrake has one switch for all tapes, but only the caller's own tape
    has a file. This serves as a decorator as well.
    """
    with set_working_tape() as tape, stop_annotating(), stop_disk_checkpointing():
        yield tape
