"""`read_mesh` and `read_field`."""

import warnings
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ...domain.data import check_mesh, whole_number
from ...errors import InputError, MeshWarning, matching_name, suggestion
from ...isolation import private_tape
from ...parallel import on_root
from .building import build
from .built_in import built_in, is_built_in
from .cleaning import clean
from .contents import MeshFault
from .formats import read_file


def read_mesh(source: str | PathLike[str], *, degree: int = 1, comm: Any = MPI.COMM_WORLD) -> Any:
    """A Firedrake mesh from a file, or one of square:N, cube:N, lshape:N, disk:LEVEL and ball:LEVEL.

    `degree` is that of the cells of the disk and the ball. A file brings its own.
    """
    if not isinstance(source, str | PathLike):
        raise InputError("mesh", f"expected a path or a name such as 'square:64', got {source!r}")
    degree, path = whole_number("degree", degree, 1, 3), Path(source)
    with private_tape():
        if isinstance(source, str) and is_built_in(source) and not on_root(comm, path.is_file):
            return built_in(source, degree, comm)
        try:
            contents = on_root(comm, lambda: clean(read_file(path)))
            mesh, fields = build(contents, comm)
        except MeshFault as fault:
            raise InputError(str(path), str(fault)) from fault.__cause__
    mesh._dbc_point_data = fields
    for notice in contents.notices * (comm.rank == 0):
        warnings.warn(f"{path}: {notice}", MeshWarning, stacklevel=2)
    return mesh


@private_tape()
def read_field(mesh: Any, name: str) -> Any:
    """The scalar point data `name` of the file that `read_mesh` read this mesh from, as a `Function`."""
    check_mesh(mesh)
    fields = getattr(mesh, "_dbc_point_data", {})
    if (found := matching_name(str(name), fields)) is None:
        known = f"the mesh file has {', '.join(map(repr, fields))}" if fields else "the mesh has none"
        raise InputError("field", f"no scalar point data {name!r}{suggestion(str(name), fields)}; {known}")
    return fields[found].copy(deepcopy=True)
