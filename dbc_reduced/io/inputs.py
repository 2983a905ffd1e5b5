"""The files that a run reads, so that it can refuse to write over them."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

_recordings: list[list[Path]] = []


def note_input(path: str | PathLike[str]) -> None:
    """Each reader calls this for every file that it opens, on the rank that opens it."""
    for recording in _recordings:
        recording.append(Path(path).absolute())


@contextmanager
def recording_inputs() -> Iterator[list[Path]]:
    """A list that gains each file that this rank reads inside the block."""
    recording: list[Path] = []
    _recordings.append(recording)
    try:
        yield recording
    finally:
        _recordings.pop()
