"""Any mesh file as a `MeshFile`."""

import io
import re
import tempfile
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import meshio
import numpy as np
from meshio._helpers import reader_map  # meshio.read prints, and exits on a bad file

from ..text import plain_text, read_bytes
from .abaqus import read_abaqus
from .contents import Block, MeshFault, MeshFile, rows_by_tag
from .gmsh import read_gmsh

TAG_ARRAYS = ("gmsh:physical", "medit:ref", "CellEntityIds", "name_to_read", "cell_tags")


def read_file(path: Path) -> MeshFile:
    data, suffix = read_bytes(path), path.suffix.lower()
    if not data.strip():
        raise MeshFault("is empty")
    formats = [name for name in meshio.extension_to_filetypes.get(suffix, []) if name in reader_map]
    if not formats:
        cure = (
            "mesh it first, with gmsh -2 or -3"
            if suffix == ".geo"
            else "use .msh, .vtu, .vtk, .xdmf, .inp or .mesh"
        )
        raise MeshFault(f"{suffix or 'a name without an extension'} is not a mesh format; {cure}")
    with (
        tempfile.TemporaryDirectory() as folder,
        redirect_stdout(io.StringIO()),
        redirect_stderr(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            return _read(path, data, formats[-1], Path(folder) / f"mesh{suffix}")
        except MeshFault:
            raise
        except Exception as error:  # meshio's parsers raise whatever NumPy does
            detail = f" ({error})" if str(error) else ""
            raise MeshFault(
                f"is not a valid {suffix} file{detail}; export it again, best as MSH 4.1"
            ) from error


def _read(path: Path, data: bytes, file_format: str, scratch: Path) -> MeshFile:
    if scratch.suffix == ".msh":
        return read_gmsh(plain_text(data), scratch)
    if file_format == "abaqus":
        return _from_meshio(read_abaqus(plain_text(data), scratch))
    if file_format in ("vtk", "medit"):
        text = plain_text(data)
        if file_format == "medit" and re.search(rb"(?m)^\s*[A-Z][a-z]+[PQ][2-9]\s", text):
            raise MeshFault("has cells of higher order, which are not read from Medit files; save it as .msh")
        # Version 1 of Medit would be read in single precision. Gmsh's binary VTK lacks the last line end.
        scratch.write_bytes(re.sub(rb"MeshVersionFormatted\s+\d", b"MeshVersionFormatted 2", text) + b"\n")
        path = scratch
    return _from_meshio(reader_map[file_format](str(path)))


def _from_meshio(mesh: meshio.Mesh) -> MeshFile:
    blocks = [Block(cells.type, cells.dim, cells.data) for cells in mesh.cells]
    for block, tags in zip(blocks, _tag_array(mesh), strict=False):
        block.tags = rows_by_tag(np.ravel(tags))
    names = [
        (int(entry[1]), int(entry[0]), name)
        for name, entry in mesh.field_data.items()
        if np.shape(entry) == (2,) and np.asarray(entry).dtype.kind in "iu"
    ]
    named_sets = [(name, rows) for name, rows in mesh.cell_sets.items() if not name.startswith("gmsh:")]
    first_free = 1 + max((tag for block in blocks for tag in block.tags), default=0)
    for tag, (name, members) in enumerate(named_sets, first_free):
        for block, rows in zip(blocks, members, strict=False):
            if rows is not None and len(rows):
                block.tags[tag] = np.asarray(rows, dtype=int)
                names.append((block.dimension, tag, name))
    fields = {
        name: values for name, values in mesh.point_data.items() if not name.startswith(("gmsh:", "medit:"))
    }
    return MeshFile(mesh.points, blocks, names, fields, mesh.point_sets)


def _tag_array(mesh: meshio.Mesh) -> list[np.ndarray]:
    """The cell data that hold the tags: known by name, or else the only array of whole numbers."""
    whole = [
        name
        for name, arrays in mesh.cell_data.items()
        if all(array.dtype.kind in "iu" and array.size == len(array) for array in arrays)
    ]
    chosen = [name for name in TAG_ARRAYS if name in mesh.cell_data] or whole * (len(whole) == 1)
    return mesh.cell_data[chosen[0]] if chosen else []
