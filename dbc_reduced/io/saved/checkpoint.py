"""A `Solution` in a Firedrake checkpoint file."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import firedrake as fd
import h5py
from mpi4py import MPI

from ...errors import InputError
from ...fem.parallel import on_root
from ...fem.tape import private_tape
from ...solution import Solution
from ..atomic import staged
from ..text import require_file
from .draft import drafted
from .integrity import require_intact, seal
from .packing import packed
from .record import FORMAT_VERSION, Record, storable_functions, version_of


def save(solution: Solution, path: str | PathLike[str]) -> None:
    path, mesh = Path(path), solution.state.function_space().mesh()
    if on_root(mesh.comm, path.is_dir):
        raise InputError(str(path), "is a directory; give the name of a file")
    with staged(path.parent, mesh.comm, subject=path) as scratch:
        write_checkpoint(solution, scratch / path.name)


@private_tape()
def write_checkpoint(solution: Solution, path: Path) -> None:
    """Into a scratch directory that is still empty. A failure is an `OSError` on all ranks."""
    mesh = solution.state.function_space().mesh()
    record = Record.of(solution)
    with drafted(mesh, storable_functions(solution), path.parent) as draft:
        on_root(mesh.comm, lambda: _write(path, draft, record))


def _write(path: Path, draft: Path, record: Record) -> None:
    image = io.BytesIO()
    with _hdf5_errors_as(OSError("its draft does not read back")), packed(draft, image) as copy:
        record.write(copy)
    with path.open("wb") as file:
        file.write(image.getbuffer())
        file.write(seal(image.getbuffer()))
    with _hdf5_errors_as(OSError("the new file does not read back")), _opened(path) as written:
        Record.read(written)


@private_tape()
def load(path: str | PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> Solution:
    """Read what `Solution.save` wrote, on any number of ranks. The solution comes on a new mesh."""
    record = on_root(comm, lambda: _read_record(Path(path)))
    with _hdf5_errors_as(_damaged(path)):
        with fd.CheckpointFile(str(path), "r", comm=comm) as checkpoint:
            mesh = checkpoint.load_mesh(record.mesh_name)
            functions = {name: checkpoint.load_function(mesh, name) for name in record.function_names}
        return record.solution(mesh, functions)


def _read_record(path: Path) -> Record:
    require_file(path)
    if not os.access(path, os.R_OK):
        raise InputError(str(path), "cannot be read: Permission denied")
    with _hdf5_errors_as(_damaged(path)), _opened(path) as file:
        if (version := version_of(file)) <= FORMAT_VERSION:
            return Record.read(file)
    raise InputError(
        str(path), f"has format version {version}, and this release reads up to {FORMAT_VERSION}; upgrade it"
    )


def _opened(path: Path) -> h5py.File:
    require_intact(path)
    return h5py.File(path, "r")


def _damaged(path: str | PathLike[str]) -> InputError:
    return InputError(str(path), "is damaged, or was not written by Solution.save")


@contextmanager
def _hdf5_errors_as(replacement: Exception) -> Iterator[None]:
    """Damage shows as nearly any error: Firedrake unpickles and evaluates what it finds in the file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise replacement from error
