"""Writing files so that a failure leaves the earlier ones whole."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from ..errors import InputError
from ..fem.parallel import on_root
from ..fem.progress import deferred_interrupt

_unfinished: set[Path] = set()


class _Stranded(OSError):
    """Earlier files were moved aside and could not be moved back."""


@contextmanager
def staged(
    folder: Path, comm: MPI.Comm, subject: Path | None = None, obsolete: Sequence[str] = ()
) -> Iterator[Path]:
    """A scratch directory. If the block succeeds, all its files move into `folder` and the `obsolete` ones
    leave it; otherwise nothing changes.

    An `OSError` becomes an `InputError` that names `subject`, or else the folder.
    """
    try:
        scratch = on_root(comm, lambda: _scratch_in(folder))
        _unfinished.add(scratch)
        try:
            yield scratch / "new"
            on_root(comm, lambda: _flush_to_disk(scratch / "new"))
            with deferred_interrupt(insist=False):
                on_root(comm, lambda: _move_in(scratch, folder, obsolete))
        finally:
            _unfinished.discard(scratch)
            if comm.rank == 0 and not isinstance(sys.exception(), _Stranded):
                shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise InputError(str(subject or folder), f"cannot be written: {error.strerror or error}") from error


def discard_unfinished() -> None:
    """For a rank that is about to end the job, which skips all other cleaning up."""
    for scratch in _unfinished:
        shutil.rmtree(scratch, ignore_errors=True)


def _scratch_in(folder: Path) -> Path:
    if folder.exists() and not folder.is_dir():
        raise OSError("it is a file, not a directory")
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=folder))
    try:
        for name in ("new", "old"):
            (scratch / name).mkdir()
    except OSError:
        shutil.rmtree(scratch, ignore_errors=True)
        raise
    return scratch


def _flush_to_disk(folder: Path) -> None:
    """Network file systems and quotas may report a failed write no earlier than this."""
    for path in folder.iterdir():
        with path.open("rb+") as file:
            os.fsync(file.fileno())


def _move_in(scratch: Path, folder: Path, obsolete: Sequence[str]) -> None:
    files = sorted((scratch / "new").iterdir())
    for file in files:
        if (folder / file.name).is_dir():
            raise OSError(f"{file.name} in it is a directory")
    leaving = {*obsolete, *(file.name for file in files if len(files) > 1)}  # a single file needs no way back
    planned = [
        (folder / name, scratch / "old" / name) for name in sorted(leaving) if (folder / name).exists()
    ]
    moves: list[tuple[Path, Path]] = []
    try:
        for source, destination in [*planned, *((file, folder / file.name) for file in files)]:
            source.replace(destination)
            moves.append((source, destination))
    except OSError as error:
        try:
            for source, destination in reversed(moves):
                destination.replace(source)
        except OSError:
            raise _Stranded(
                f"{error.strerror}; the earlier files it lacks are in {scratch / 'old'}"
            ) from None
        raise


def require_writable(folder: Path, comm: MPI.Comm) -> None:
    """Try the folder out, and leave nothing behind."""

    def try_out() -> None:
        missing = [
            path for path in (folder, *folder.parents) if not os.path.exists(path) and path.name != ".."
        ]
        with staged(folder, MPI.COMM_SELF) as scratch:
            (scratch / "probe").write_bytes(bytes(4096))
            (scratch / "probe").unlink()
        for path in missing:
            path.rmdir()

    on_root(comm, try_out)
