"""`read_mesh` and `read_field`."""

import warnings
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...errors import InputError, MeshWarning, suggestion
from ...fem.checks import check_mesh, whole_number
from ...fem.parallel import on_root
from ...fem.tags import known_name
from ...fem.tape import private_tape
from .building import build
from .built_in import built_in, is_built_in
from .cleaning import clean
from .contents import MeshFault, MeshFile
from .formats.choice import read_file

_FIELDS = "dbc_reduced_fields"


def read_mesh(
    source: str | PathLike[str],
    *,
    degree: int = 1,
    tags: Iterable[str | PathLike[str]] = (),
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> fd.MeshGeometry:
    """A Firedrake mesh from a file, or one of square:N, cube:N, lshape:N, disk:LEVEL and ball:LEVEL.

    `degree` is that of the cells of the disk and the ball. A file brings its own.
    `tags` lists files with more facet or cell tags, on the same points.
    """
    if not isinstance(source, str | PathLike):
        raise InputError("mesh", f"expected a path or a name such as 'square:64', got {source!r}")
    degree, path = whole_number("degree", degree, 1, 3), Path(source)
    with private_tape():
        if isinstance(source, str) and is_built_in(source) and not on_root(comm, path.is_file):
            if tags:
                raise InputError("tags", f"tag files belong to a mesh file, and {source} is built in")
            return built_in(source, degree, comm)
        try:
            contents = on_root(comm, lambda: clean(_with_tags(read_file(path), tags)))
            mesh, fields = build(contents, comm)
        except MeshFault as fault:
            raise InputError(str(path), str(fault)) from fault.__cause__
    mesh.topology_dm.setAttr(_FIELDS, fields)
    for notice in contents.notices * (comm.rank == 0):
        warnings.warn(f"{path}: {notice}", MeshWarning, stacklevel=2)
    return mesh


def _with_tags(file: MeshFile, paths: Iterable[str | PathLike[str]]) -> MeshFile:
    for path in paths:
        tagged = read_file(Path(path))
        if not np.array_equal(tagged.points, file.points):
            raise InputError(str(path), "has other points than the mesh, so its tags are for another mesh")
        file.blocks += tagged.blocks
        file.names += tagged.names
    return file


@private_tape()
def read_field(mesh: fd.MeshGeometry, name: str) -> fd.Function:
    """The data `name` of the file that `read_mesh` read this mesh from, as a `Function`.

    Point data are continuous and cell data constant on each cell. Both may be scalars or vectors.
    """
    check_mesh(mesh)
    fields = mesh.topology_dm.getAttr(_FIELDS) or {}
    if (found := known_name(str(name), fields)) is None:
        known = f"the mesh file has {', '.join(map(repr, fields))}" if fields else "the mesh has none"
        raise InputError(
            "field",
            f"no scalar point data {name!r}{suggestion(str(name), fields)}, nor cell or vector data; {known}",
        )
    return fields[found](mesh)
