"""A place for a draft that is known to hold it."""

import errno
import os
import resource
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import firedrake as fd
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...fem.parallel import failing_together, on_root

_HEADERS = 5120  # bytes of HDF5's own for a dataset and its group


def draft_size(mesh: fd.MeshGeometry, functions: Sequence[fd.Function]) -> int:
    """An upper bound on the bytes of a checkpoint."""
    plex, functions = mesh.topology_dm, [mesh.coordinates, *functions]
    labels = [plex.getLabel(plex.getLabelName(number)) for number in range(plex.getNumLabels())]
    strata = [label.getStratumSize(value) for label in labels for value in label.getValueIS().indices]
    sections = len({function.ufl_element() for function in functions}) + 1  # and PETSc's coordinates
    # For each point: its cone's size, its owner, two numberings, and three entries in each section.
    integers = plex.getChart()[1] * (4 + 3 * sections)
    for start, end in map(plex.getDepthStratum, range(plex.getDimension() + 1)):
        integers += 2 * (end - start) * plex.getConeSize(start) if end > start else 0  # with orientations
    values = sum(function.dat.nbytes for function in [mesh.coordinates, *functions])
    local = (integers + sum(strata)) * PETSc.IntType().itemsize + values + _HEADERS * len(strata)
    return mesh.comm.allreduce(local) + _HEADERS * (20 + 3 * sections + len(functions))


@contextmanager
def room_for(size: int, folder: Path, comm: MPI.Comm) -> Iterator[Path]:
    """A temporary file for all ranks: in memory if they share it, and otherwise in `folder`."""
    with failing_together(comm):
        limit, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
        if limit != resource.RLIM_INFINITY and limit < size:
            cause = f"the limit on file sizes is {limit:,} bytes, and saving takes up to {size:,}"
            raise OSError(errno.EFBIG, cause)
    name = on_root(comm, lambda: f"draft-{uuid.uuid4().hex}")
    with ExitStack() as cleanup:
        path = on_root(comm, lambda: _in_memory(name, cleanup))
        if path is None or not all(comm.allgather(_leads_to(path, name))):
            path = on_root(comm, lambda: _on_disk(folder / name, size, cleanup))
        yield path


def _in_memory(name: str, cleanup: ExitStack) -> Path | None:
    try:
        descriptor = os.memfd_create(name)
    except (AttributeError, OSError):  # Linux alone has it
        return None
    cleanup.callback(os.close, descriptor)
    return Path(f"/proc/{os.getpid()}/fd/{descriptor}")


def _leads_to(link: Path, name: str) -> bool:
    """On another node the same path is missing, or belongs to another process."""
    try:
        return name in os.readlink(link) and os.access(link, os.R_OK | os.W_OK)
    except OSError:
        return False


def _on_disk(path: Path, size: int, cleanup: ExitStack) -> Path:
    """Tries the space out. It cannot be kept, since HDF5 cuts the file back at each flush."""
    cleanup.callback(path.unlink, missing_ok=True)
    block = os.urandom(min(size, 2**20))  # zeros would take no space on a disk that compresses
    with path.open("wb") as file:
        for _ in range(0, size, len(block)):
            file.write(block)
        file.flush()
        os.fsync(file.fileno())
    return path
