"""The draft: the private file through which a checkpoint passes to or from Firedrake.

HDF5 does not recover from a failed write: it may report nothing, crash at exit, or leave ranks waiting.
So the draft is in memory if all ranks share that, and otherwise on a disk whose room has been tried out.
"""

import errno
import os
import re
import resource
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import firedrake as fd
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...errors import is_out_of_memory, printable
from ...fem.parallel import PATIENCE, completes_in_time, failing_together, on_root
from ...fem.progress import deferred_interrupt
from ...fem.workarounds.checkpoints import OneMeshCheckpointFile
from ..atomic import discard_unfinished, scratch_directory

_HEADER_BYTES = 5120  # HDF5's own, for a dataset and its group
_FIXED_DATASETS = 20  # of a mesh's topology and distribution
# Open MPI adds to a path in a buffer of 256 bytes, PETSc expands ${...} and ~, and petsc4py wants UTF-8.
_PLAIN_FOLDER = re.compile(r"[\w/.+@= -]{1,160}", re.ASCII)

_unclosed: list[fd.CheckpointFile] = []


@contextmanager
def written_by_firedrake(
    mesh: fd.MeshGeometry, functions: Mapping[str, fd.Function], folder: Path
) -> Iterator[Path]:
    """A draft that holds the mesh and the functions. A failure is an `OSError` on all ranks.

    Args:
        folder: an empty scratch directory that all ranks see.
    """
    size = draft_size(mesh, list(functions.values()))
    with shared_file(size, mesh.comm, preferred=[folder]) as path:
        with deferred_interrupt() as interrupt:
            _write(path, mesh, functions, folder)
        with failing_together(mesh.comm):
            if interrupt.is_set():
                raise KeyboardInterrupt
        yield path


def draft_size(mesh: fd.MeshGeometry, functions: Sequence[fd.Function]) -> int:
    """An upper bound on the bytes of a checkpoint."""
    plex = mesh.topology_dm
    stored = [mesh.coordinates, *functions]
    labels = [plex.getLabel(plex.getLabelName(number)) for number in range(plex.getNumLabels())]
    strata = [label.getStratumSize(value) for label in labels for value in label.getValueIS().indices]
    sections = len({function.ufl_element() for function in stored}) + 1  # and PETSc's coordinates

    # For each point: its cone's size, its owner, two numberings, and three entries in each section.
    integers = plex.getChart()[1] * (4 + 3 * sections) + sum(strata)
    for start, end in map(plex.getDepthStratum, range(plex.getDimension() + 1)):
        if end > start:
            integers += 2 * (end - start) * plex.getConeSize(start)  # the cones and their orientations
    values = sum(function.dat.nbytes for function in [mesh.coordinates, *stored])
    local = integers * PETSc.IntType().itemsize + values + _HEADER_BYTES * len(strata)
    return mesh.comm.allreduce(local) + _HEADER_BYTES * (_FIXED_DATASETS + 3 * sections + len(stored))


@contextmanager
def shared_file(size: int, comm: MPI.Comm, preferred: Sequence[Path] = ()) -> Iterator[Path]:
    """A temporary file with room for `size` bytes, which all ranks and no other user can open.

    If it cannot be in memory, it is in the first folder that will do: one of the `preferred`, the system's
    for temporary files, or the user's home.
    """
    with failing_together(comm):
        limit, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
        if limit != resource.RLIM_INFINITY and limit < size:
            cause = f"the limit on file sizes is {limit:,} bytes, and a temporary copy takes up to {size:,}"
            raise OSError(errno.EFBIG, cause)
    with ExitStack() as cleanup:
        yield _in_memory(comm, cleanup) or _on_disk(size, comm, preferred, cleanup)


def _in_memory(comm: MPI.Comm, cleanup: ExitStack) -> Path | None:
    name = on_root(comm, lambda: f"draft-{uuid.uuid4().hex}")

    def create() -> Path | None:
        try:
            descriptor = os.memfd_create(name)
        except (AttributeError, OSError):  # Linux alone has it
            return None
        cleanup.callback(os.close, descriptor)
        return Path(f"/proc/{os.getpid()}/fd/{descriptor}")

    path = on_root(comm, create)
    return path if path is not None and all(comm.allgather(_leads_to(path, name))) else None


def _leads_to(link: Path, name: str) -> bool:
    """On another node the same path is missing, or belongs to another process."""
    try:
        return name in os.readlink(link) and os.access(link, os.R_OK | os.W_OK)
    except OSError:
        return False


def _on_disk(size: int, comm: MPI.Comm, preferred: Sequence[Path], cleanup: ExitStack) -> Path:
    for folder in on_root(comm, lambda: _usable_folders(preferred)):
        with ExitStack() as attempt:
            scratch = attempt.enter_context(scratch_directory(folder, comm))
            if all(comm.allgather(scratch.is_dir())):
                cleanup.push(attempt.pop_all())
                break
    else:
        raise OSError("there is no folder for a temporary copy; set TMPDIR to one that all ranks see")
    on_root(comm, lambda: _try_out_room(scratch / "draft.h5", size))
    return scratch / "draft.h5"


def _usable_folders(preferred: Sequence[Path]) -> list[Path]:
    folders = [*map(os.path.abspath, preferred), tempfile.gettempdir(), os.path.expanduser("~")]
    return [Path(name) for name in folders if _PLAIN_FOLDER.fullmatch(name) and os.access(name, os.W_OK)]


def _try_out_room(path: Path, size: int) -> None:
    """The room cannot be kept, since HDF5 cuts the file back at each flush."""
    block = os.urandom(min(size, 2**20))  # zeros would take no space on a disk that compresses
    with path.open("wb") as file:
        for _ in range(0, size, len(block)):
            file.write(block)
        file.flush()
        os.fsync(file.fileno())


def _write(path: Path, mesh: fd.MeshGeometry, functions: Mapping[str, fd.Function], folder: Path) -> None:
    comm = mesh.comm
    with _collective_write(comm, path, folder):
        file = OneMeshCheckpointFile(str(path), "w", comm=comm)
    try:
        with _collective_write(comm, path, folder):
            file.save_mesh(mesh)
            for name, function in functions.items():
                file.save_function(function, name=name)
    except (OSError, MemoryError):
        with suppress(OSError):
            os.truncate(path, 0)  # closing writes, too, and needs the space
        raise
    finally:
        _unclosed.append(file)
        with _collective_write(comm, path, folder):
            file.close()
        _unclosed.remove(file)


def leave_if_stuck(status: int) -> None:
    """End the process at once if a file would not close, since HDF5 would crash on it at a normal exit."""
    if _unclosed:
        _unclosed[0].comm.Barrier()  # rank 0 has reported the error
        os._exit(status)


@contextmanager
def _collective_write(comm: MPI.Comm, path: Path, folder: Path) -> Iterator[None]:
    """Ends the job if some ranks fail and leave the others inside HDF5, where nothing can reach them."""
    meeting = comm.Dup()  # whatever those ranks wait for, it is not on this communicator
    try:
        with _libraries_silenced():
            yield
    except Exception as error:
        failure = _as_failure_to_write(error)
        if not completes_in_time([meeting.Ibarrier()]):
            _abort(comm, path, folder, str(failure))
        with failing_together(meeting):
            raise failure from error
    else:
        meeting.Ibarrier().Wait()
        with failing_together(meeting):
            pass
    finally:
        meeting.Free()


def _as_failure_to_write(error: Exception) -> Exception:
    """h5py also reports a failed write as a KeyError or a ValueError."""
    if is_out_of_memory(error):
        return MemoryError("memory ran out while the solution was saved")
    detail = str(error).partition("\n")[0] or type(error).__name__
    return OSError(getattr(error, "strerror", None) or f"HDF5 could not write ({detail}); is the disk full?")


def _abort(comm: MPI.Comm, path: Path, folder: Path, cause: str) -> None:
    """Of the ranks that come here, the one that removes the folder reports."""
    with suppress(OSError):
        path.unlink()
        path.parent.rmdir()
    try:
        folder.rmdir()
    except FileNotFoundError:
        time.sleep(PATIENCE)
    except OSError:
        pass
    line = printable(f"dbc-reduced: error: the solution cannot be written: {cause}")
    print(line, file=sys.stderr, flush=True)
    discard_unfinished()
    comm.Abort(2)


@contextmanager
def _libraries_silenced() -> Iterator[None]:
    """MPI and PETSc print each failed write, besides returning the error."""
    standard_error = 2
    with ExitStack() as undo, open(os.devnull, "w") as nowhere:
        with suppress(OSError):  # there may be no standard error
            original = os.dup(standard_error)
            undo.callback(os.close, original)
            undo.callback(os.dup2, original, standard_error)
            os.dup2(nowhere.fileno(), standard_error)
        yield
