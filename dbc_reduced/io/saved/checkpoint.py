"""Saving a `Solution` as a Firedrake checkpoint file, and loading it."""

import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import BinaryIO

import firedrake as fd
import h5py
from mpi4py import MPI

from ...errors import InputError, is_out_of_memory
from ...fem.parallel import failing_together, interrupted_together, on_root
from ...fem.tape import private_tape
from ...solution import Solution
from ..atomic import staged
from ..inputs import note_input
from ..text import require_file
from .allow_list import allowed_part, require_indices_in_range
from .draft import shared_file, written_by_firedrake
from .hdf5 import SIGNATURE, Reader, Unexpected, image_of, is_sealed, require_unbroken_seal, seal
from .levels import Table, as_tree
from .record import FORMAT_VERSION, RECORD, Record, storable_functions, tables_of, version_of


def save(solution: Solution, path: str | PathLike[str]) -> None:
    """Write the file whole or not at all. An earlier file of that name is replaced, and never read."""
    path = _as_path(path)
    comm = solution.state.function_space().mesh().comm
    if on_root(comm, lambda: os.path.isdir(path)):
        raise InputError(str(path), "is a directory; give the name of a file")
    with staged(path.parent, comm, subject=path) as scratch:
        write_checkpoint(solution, scratch / path.name)


@private_tape()
def write_checkpoint(solution: Solution, path: Path) -> None:
    """Write into a scratch directory that is still empty. A failure is an `OSError` on all ranks."""
    mesh = solution.state.function_space().mesh()
    record = Record.of(solution)
    tables = tables_of(solution)
    with written_by_firedrake(mesh, storable_functions(solution), path.parent) as draft:
        on_root(mesh.comm, lambda: _write(path, draft, record, tables))


def _write(path: Path, draft: Path, record: Record, tables: Mapping[str, Table]) -> None:
    # HDF5 gets a stream: it would look for a real path, which a file in memory lacks.
    with _as_failure_to_write("its draft"), draft.open("rb") as stream, h5py.File(stream, "r") as file:
        tree = allowed_part(Reader(file, draft.stat().st_size), record.mesh_name, record.function_names)
    image = image_of(tree | record.as_tree() | as_tree(tables), compressed=True)
    content = b"".join([image, seal(image)])
    path.write_bytes(content)
    with _as_failure_to_write("the new file"):
        written = path.read_bytes()
        require_unbroken_seal(written)
        if len(written) != len(content):
            raise Unexpected("it is cut short")


@contextmanager
def _as_failure_to_write(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise OSError(f"{what} does not read back{_detail(error)}") from error


@private_tape()
def load(path: str | PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> Solution:
    """Read what `Solution.save` wrote. No code in the file is run, and no other file is read through it.

    Args:
        path: the file, from this release or an earlier one.
        comm: the ranks that are to share the solution. They need not be as many as those that saved it.

    Returns:
        The solution, on a new mesh.

    Raises:
        InputError: if the file is no saved solution, is damaged, or holds what `Solution.save` never writes.
    """
    path = _as_path(path)
    with interrupted_together(comm), _checked_draft(path, comm) as (record, tables, draft), _as_damage(path):
        with fd.CheckpointFile(str(draft), "r", comm=comm) as checkpoint:
            mesh = checkpoint.load_mesh(record.mesh_name)
            functions = {name: checkpoint.load_function(mesh, name) for name in record.function_names}
        return record.solution(mesh, functions, tables)


@contextmanager
def _checked_draft(path: Path, comm: MPI.Comm) -> Iterator[tuple[Record, dict[str, Table], Path]]:
    """The file's record, on rank 0 its levels, and a draft with what Firedrake may see of it."""
    record = None
    tables: dict[str, Table] = {}
    image = memoryview(b"")
    with failing_together(comm):
        if comm.rank == 0:
            record, tables, image = _read(path)
    try:
        with shared_file(comm.bcast(len(image)), comm) as draft:
            on_root(comm, lambda: draft.write_bytes(image))
            image.release()
            yield comm.bcast(record), tables, draft
    except OSError as error:
        if is_out_of_memory(error):
            raise MemoryError(f"memory ran out while {str(path)!r} was loaded") from error
        raise InputError(str(path), f"cannot be loaded: {error.strerror or error}") from error


def _read(path: Path) -> tuple[Record, dict[str, Table], memoryview]:
    """The file is read once, so it cannot change between the check and the use."""
    content = _content_of(path)
    with _as_damage(path):
        require_unbroken_seal(content)
        with h5py.File(io.BytesIO(content), "r") as opened:
            file = Reader(opened, len(content))
            _require_known_version(path, version_of(file))
            record = Record.read(file)
            tables = record.read_tables(file)
            tree = allowed_part(file, record.mesh_name, record.function_names)
        require_indices_in_range(tree)
        return record, tables, image_of(tree, compressed=False)


def _content_of(path: Path) -> bytes:
    require_file(path)
    note_input(path)
    if not os.path.isfile(path):
        raise _no_solution(path, "it is a device or a pipe")
    try:
        with path.open("rb") as stream:
            if not is_sealed(stream):
                _require_record(path, stream)
            stream.seek(0)
            return stream.read()
    except OSError as error:
        raise InputError(str(path), f"cannot be read: {error.strerror}") from None


def _require_record(path: Path, stream: BinaryIO) -> None:
    """Another program's file may be huge, so it is told apart before it is read."""
    stream.seek(0)
    start = stream.read(len(SIGNATURE))
    if not start:
        raise _no_solution(path, "it is empty")
    if not SIGNATURE.startswith(start):
        raise _no_solution(path, "it is no HDF5 file")
    with _as_damage(path), h5py.File(stream, "r") as file:
        if not file.id.links.exists(RECORD.encode()):
            raise _no_solution(path, "it is an HDF5 file without our record")


def _require_known_version(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        cause = f"has format version {version}, and this release reads up to {FORMAT_VERSION}; upgrade it"
        raise InputError(str(path), cause)


def _as_path(path: object) -> Path:
    if not isinstance(path, str | PathLike) or "\0" in os.fsdecode(path):
        raise InputError("path", f"expected the name of a file, got {path!r}")
    return Path(os.fsdecode(path))


def _no_solution(path: Path, reason: str) -> InputError:
    return InputError(str(path), f"is not a saved solution: {reason}, so it was not written by Solution.save")


@contextmanager
def _as_damage(path: Path) -> Iterator[None]:
    """Damage shows as nearly any error, of h5py, of PETSc or of Firedrake."""
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError) or is_out_of_memory(error):
            raise
        cause = f"is damaged, or was not written by Solution.save{_detail(error)}"
        raise InputError(str(path), cause) from error


def _detail(error: Exception) -> str:
    return f": {error}" if isinstance(error, Unexpected) else ""
