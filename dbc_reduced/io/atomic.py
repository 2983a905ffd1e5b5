"""Writing files so that a failure leaves the earlier ones whole, and nothing unfinished behind."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from ..errors import InputError, is_out_of_memory
from ..fem.parallel import on_root
from ..fem.progress import deferred_interrupt

# What a batch system, `kill` and a closed terminal send. Python dies of them without cleaning up.
_TERMINATIONS = (signal.SIGTERM, signal.SIGHUP)
_DISK_BLOCK = 4096  # bytes: a smaller file may fit into its directory entry on a full disk

_unfinished: set[Path] = set()


class _Stranded(OSError):
    """Earlier files were moved aside and could not be moved back."""


@contextmanager
def staged(
    folder: Path, comm: MPI.Comm, subject: Path | None = None, obsolete: Sequence[str] = ()
) -> Iterator[Path]:
    """An empty directory whose files all move into `folder` if the block succeeds.

    The `obsolete` files leave the folder at the same moment. If anything fails, nothing changes.
    An `OSError` becomes an `InputError` that names `subject`, or else the folder.
    """
    try:
        on_root(comm, lambda: _create(folder))
        with scratch_directory(folder, comm) as scratch:
            on_root(comm, (scratch / "new").mkdir)
            yield scratch / "new"
            on_root(comm, lambda: _flush_to_disk(scratch / "new"))
            with deferred_interrupt(insist=False), _termination_postponed():
                comm.Barrier()  # from here on, no rank would discard the earlier files with the scratch
                _replace_files(scratch, folder, obsolete, comm)
    except OSError as error:
        if is_out_of_memory(error):
            raise MemoryError("memory ran out while the files were written") from error
        raise InputError(str(subject or folder), f"cannot be written: {error.strerror or error}") from error


def require_writable(folder: Path, comm: MPI.Comm) -> None:
    """Try the folder out, and leave nothing behind."""

    def try_out() -> None:
        ancestry = (folder, *folder.parents)
        missing = [path for path in ancestry if not os.path.exists(path) and path.name != ".."]
        with staged(folder, MPI.COMM_SELF) as scratch:
            (scratch / "probe").write_bytes(bytes(_DISK_BLOCK))
            (scratch / "probe").unlink()
        for path in missing:
            path.rmdir()

    on_root(comm, try_out)


@contextmanager
def scratch_directory(folder: Path, comm: MPI.Comm) -> Iterator[Path]:
    """A private directory in `folder`. It goes when the block ends, or when the process is terminated."""
    with _discarding_on_termination(), ExitStack() as cleanup:
        with _termination_postponed():
            scratch = Path(on_root(comm, lambda: tempfile.mkdtemp(prefix=".unfinished-", dir=folder)))
            _unfinished.add(scratch)
            cleanup.callback(_remove, scratch, comm)
        yield scratch


def discard_unfinished() -> None:
    """Remove all scratch directories. This is for a rank that is about to end without unwinding."""
    for scratch in _unfinished:
        shutil.rmtree(scratch, ignore_errors=True)


def _remove(scratch: Path, comm: MPI.Comm) -> None:
    if comm.rank == 0 and scratch in _unfinished:
        shutil.rmtree(scratch, ignore_errors=True)
    _unfinished.discard(scratch)


def _create(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise OSError("it is a file, not a directory")
    folder.mkdir(parents=True, exist_ok=True)


def _flush_to_disk(folder: Path) -> None:
    """Network file systems and quotas may report a failed write no earlier than this."""
    for path in folder.iterdir():
        with path.open("rb+") as file:
            os.fsync(file.fileno())


@dataclass(frozen=True)
class _Move:
    source: Path
    destination: Path


def _replace_files(scratch: Path, folder: Path, obsolete: Sequence[str], comm: MPI.Comm) -> None:
    try:
        on_root(comm, lambda: _make_all_or_none(_planned_moves(scratch, folder, obsolete), scratch / "old"))
    except _Stranded:
        _unfinished.discard(scratch)  # it holds the only copies
        raise


def _planned_moves(scratch: Path, folder: Path, obsolete: Sequence[str]) -> list[_Move]:
    """The earlier files go aside first, so that there is a way back. A single rename needs none."""
    arriving = sorted(file.name for file in (scratch / "new").iterdir())
    for name in arriving:
        if (folder / name).is_dir():
            raise OSError(f"{name} in it is a directory")
    leaving = {*obsolete, *arriving} if len(arriving) > 1 else set(obsolete)
    present = [name for name in sorted(leaving) if os.path.lexists(folder / name)]
    aside = [_Move(folder / name, scratch / "old" / name) for name in present]
    return aside + [_Move(scratch / "new" / name, folder / name) for name in arriving]


def _make_all_or_none(moves: list[_Move], aside: Path) -> None:
    aside.mkdir()
    made: list[_Move] = []
    try:
        for move in moves:
            move.source.replace(move.destination)
            made.append(move)
    except OSError as error:
        try:
            for move in reversed(made):
                move.destination.replace(move.source)
        except OSError:
            raise _Stranded(f"{error.strerror}; the earlier files it lacks are in {aside}") from None
        raise


def _discard_and_die(number: int, _: object = None) -> None:
    discard_unfinished()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def _terminations_handled_by(handler: object) -> list[signal.Signals]:
    """Only the main thread may change a handler."""
    if threading.current_thread() is not threading.main_thread():
        return []
    return [number for number in _TERMINATIONS if signal.getsignal(number) is handler]


@contextmanager
def _discarding_on_termination() -> Iterator[None]:
    """The process still dies of the signal. A handler of the user's own stays."""
    with ExitStack() as undo:
        for number in _terminations_handled_by(signal.SIG_DFL):
            undo.callback(signal.signal, number, signal.SIG_DFL)
            signal.signal(number, _discard_and_die)
        yield


@contextmanager
def _termination_postponed() -> Iterator[None]:
    """A termination takes effect when the block has ended."""
    received: list[int] = []
    numbers = _terminations_handled_by(_discard_and_die)
    for number in numbers:
        signal.signal(number, lambda arrived, _: received.append(arrived))
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, _discard_and_die)
        if received:
            _discard_and_die(received[0])
