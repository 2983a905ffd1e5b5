"""`read_mesh` and `read_field`."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import firedrake as fd
from mpi4py import MPI

from ...errors import InputError, MeshWarning, printable, suggestion
from ...fem.checks import check_mesh, whole_number
from ...fem.parallel import interrupted_together, on_root, warn_together
from ...fem.tags import known_name
from ...fem.tape import private_tape
from .building import build
from .built_in import built_in, is_built_in
from .cleaning import CleanMesh, clean
from .contents import MeshFault
from .guard import read_guarded
from .scaling import as_factors, scale_in_place, scaled_file
from .tagging import TagFile

_FIELDS = "dbc_reduced_fields"


def read_mesh(
    source: str | PathLike[str],
    *,
    degree: int = 1,
    tags: Iterable[str | PathLike[str]] = (),
    scale: float | Iterable[float] = 1,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> fd.MeshGeometry:
    """Return a Firedrake mesh from a file, or a built-in one.

    Args:
        source: The path of a mesh file, or one of interval:N, square:N, cube:N, lshape:N, disk:LEVEL and
            ball:LEVEL.
        degree: That of the cells of the disk and the ball. A file brings its own.
        tags: The paths of files with more facet or cell tags, as FEniCS and cashocs keep them.
        scale: Multiplies the coordinates: one factor, or one for each axis, all above 0. Expressions and
            sensors then use the scaled coordinates. The file's fields keep their values.
        comm: The ranks that share the mesh. All must call this, and the first reads the files.

    Raises:
        InputError: A file cannot be used. What can be used, but may not be meant, gives a `MeshWarning`.
    """
    if not isinstance(source, str | PathLike):
        raise InputError("mesh", f"expected a path or a name such as 'square:64', got {source!r}")
    degree = whole_number("degree", degree, 1, 3)
    path = Path(source)
    tag_paths = _tag_paths(tags)
    factors = as_factors(scale)
    with interrupted_together(comm), private_tape():
        if isinstance(source, str) and is_built_in(source) and not on_root(comm, path.is_file):
            if tag_paths:
                raise InputError("tags", f"tag files belong to a mesh file, and {source} is built in")
            mesh = built_in(source, degree, comm)
            scale_in_place(mesh, factors)
            return mesh
        try:
            contents = on_root(comm, lambda: clean_file(path, tag_paths))
            mesh, fields = build(scaled_file(contents, factors), comm)
        except MeshFault as fault:
            raise InputError(str(path), printable(str(fault))) from None
    mesh.topology_dm.setAttr(_FIELDS, fields)
    for notice in contents.notices:
        warn_together(comm, f"{path}: {notice}", MeshWarning)
    return mesh


def _tag_paths(tags: object) -> list[Path]:
    if tags is None:
        return []
    listed = list(tags) if isinstance(tags, Iterable) and not isinstance(tags, str) else [tags]
    paths = [Path(entry) for entry in listed if isinstance(entry, str | PathLike)]
    if len(paths) < len(listed):
        raise InputError("tags", f"expected a list of paths, got {tags!r}")
    return paths


def clean_file(path: Path, tag_paths: list[Path]) -> CleanMesh:
    """Read and clean a mesh file with its tag files. This is the part of `read_mesh` that one rank does."""
    file, *others = read_guarded(path, tag_paths)
    return clean(file, list(map(TagFile, tag_paths, others)))


@private_tape()
def read_field(mesh: fd.MeshGeometry, name: str) -> fd.Function:
    """Return point or cell data of a mesh file as a `Function`.

    Point data are continuous, and cell data constant on each cell. Both may be scalars or vectors.

    Args:
        mesh: A mesh that `read_mesh` has read from a file.
        name: The name of the data in that file, in any letter case.
    """
    check_mesh(mesh)
    fields = mesh.topology_dm.getAttr(_FIELDS) or {}
    found = known_name(str(name), fields)
    if found is None:
        known = f"the mesh file has {', '.join(map(repr, fields))}" if fields else "the mesh has none"
        raise InputError(
            "field",
            f"no scalar point data {name!r}{suggestion(str(name), fields)}, nor cell or vector data; {known}",
        )
    return fields[found](mesh)
