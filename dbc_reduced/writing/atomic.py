"""Writing files so that a failure leaves the earlier ones whole."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from ..errors import InputError
from ..interrupts import deferred_interrupt
from ..parallel import on_root


@contextmanager
def staged(folder: Path, comm: MPI.Comm) -> Iterator[Path]:
    """A scratch directory. If the block succeeds, all its files move into `folder`; otherwise none."""
    try:
        scratch = on_root(comm, lambda: _scratch_in(folder))
        try:
            yield scratch / "new"
            with deferred_interrupt(insist=False):
                on_root(comm, lambda: _move_in(scratch, folder))
        finally:
            if comm.rank == 0:
                shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise InputError(str(folder), f"cannot be written: {error.strerror or error}") from error


def _scratch_in(folder: Path) -> Path:
    if folder.exists() and not folder.is_dir():
        raise OSError("it is a file, not a directory")
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=folder))
    for name in ("new", "old"):
        (scratch / name).mkdir()
    return scratch


def _move_in(scratch: Path, folder: Path) -> None:
    files = sorted((scratch / "new").iterdir())
    for file in files:
        if (folder / file.name).is_dir():
            raise OSError(f"{file.name} in it is a directory")
    moves: list[tuple[Path, Path]] = []
    try:
        for file in files:
            place = folder / file.name
            aside = [(place, scratch / "old" / file.name)] if place.exists() and len(files) > 1 else []
            for source, destination in [*aside, (file, place)]:
                source.replace(destination)
                moves.append((source, destination))
    except OSError:
        for source, destination in reversed(moves):
            destination.replace(source)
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
