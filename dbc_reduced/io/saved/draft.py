"""Firedrake's own checkpoint of some functions, as a temporary file."""

import os
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import firedrake as fd
from firedrake.mesh import MeshTopology
from mpi4py import MPI

from ...fem.parallel import failing_together
from ...fem.progress import deferred_interrupt
from ..atomic import discard_unfinished
from .room import draft_size, room_for

PATIENCE = 10.0  # seconds that a rank waits for the others after its write has failed
_unclosed: list[fd.CheckpointFile] = []


class _OneMeshFile(fd.CheckpointFile):
    """Firedrake counts the mesh's cones three times for each function, to see that it is still the same.

    That is 85 % of the time, and no public route avoids it. Without this hook, saving is only slower.
    """

    _has_topology = False

    def _save_mesh_topology(self, tmesh: MeshTopology) -> None:
        if not self._has_topology:
            super()._save_mesh_topology(tmesh)
            self._has_topology = True


@contextmanager
def drafted(mesh: fd.MeshGeometry, functions: Mapping[str, fd.Function], folder: Path) -> Iterator[Path]:
    """A failure is an `OSError` on all ranks. `folder` is an empty scratch directory that they all see."""
    comm = mesh.comm
    with room_for(draft_size(mesh, list(functions.values())), folder, comm) as path:
        with deferred_interrupt() as interrupt:
            with _collective_write(comm, path, folder):
                file = _OneMeshFile(str(path), "w", comm=comm)
            try:
                with _collective_write(comm, path, folder):
                    file.save_mesh(mesh)
                    for name, function in functions.items():
                        file.save_function(function, name=name)
            except OSError:
                with suppress(OSError):
                    os.truncate(path, 0)  # closing writes, too, and needs the space
                raise
            finally:
                _unclosed.append(file)
                with _collective_write(comm, path, folder):
                    file.close()
                _unclosed.remove(file)
        with failing_together(comm):
            if interrupt.is_set():
                raise KeyboardInterrupt
        yield path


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
    except Exception as error:  # h5py also reports a failed write as a KeyError or a ValueError
        detail = str(error).partition("\n")[0] or type(error).__name__
        cause = getattr(error, "strerror", None) or f"HDF5 could not write ({detail}); is the disk full?"
        if not _all_arrive(meeting):
            _abort(comm, path, folder, cause)
        with failing_together(meeting):
            raise OSError(cause) from error
    else:
        meeting.Ibarrier().Wait()
        with failing_together(meeting):
            pass
    finally:
        meeting.Free()


def _all_arrive(comm: MPI.Comm) -> bool:
    arrival, deadline = comm.Ibarrier(), time.monotonic() + PATIENCE
    while not arrival.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def _abort(comm: MPI.Comm, path: Path, folder: Path, cause: str) -> None:
    """Of the ranks that come here, the one that removes the folder reports."""
    with suppress(OSError):
        path.unlink()
    try:
        folder.rmdir()
    except FileNotFoundError:
        time.sleep(PATIENCE)
    except OSError:
        pass
    print(f"dbc-reduced: error: the solution cannot be written: {cause}", file=sys.stderr, flush=True)
    discard_unfinished()
    comm.Abort(2)


@contextmanager
def _libraries_silenced() -> Iterator[None]:
    """MPI and PETSc print each failed write, besides returning the error."""
    with ExitStack() as undo, open(os.devnull, "w") as nowhere:
        with suppress(OSError):  # there may be no standard error
            original = os.dup(2)
            undo.callback(os.close, original)
            undo.callback(os.dup2, original, 2)
            os.dup2(nowhere.fileno(), 2)
        yield
