"""Exodus II. Element blocks tag the cells, and side sets and node sets the boundary, each by its ID."""

import re
from collections import defaultdict
from io import BytesIO
from typing import NamedTuple

import numpy as np

from ..contents import (
    CELL_TYPES,
    Block,
    BlockIndex,
    BoundarySet,
    MeshFault,
    MeshFile,
    TagName,
    kind_of,
    unsupported_cells,
)
from .parsing import Source, decoded, joined, padded_name

Arrays = dict[str, np.ndarray]

# The shapes, by the first three letters of the element's type
_SHAPES = {"TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra", "HEX": "hexahedron"}
_SHAPES |= dict.fromkeys(["BAR", "BEA", "TRU", "EDG", "ROD"], "line")
_SHAPES |= dict.fromkeys(["CIR", "SPH"], "vertex")
_SHELL_SHAPES = {2: "line", 3: "triangle", 6: "triangle"}  # by the number of nodes
_SIDES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "hexahedron": [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
}
SHELL_FACES = 2  # the top and bottom of a shell come before its edges


def read(source: Source) -> MeshFile:
    """Read the mesh, its sets, and the last time step of its variables."""
    arrays, element_types = _netcdf_variables(source.data)
    axes = arrays.get("coord", [arrays[name] for name in ("coordx", "coordy", "coordz") if name in arrays])
    if not len(axes):
        raise ValueError("it has no coordinates")
    if any(re.fullmatch(r"facconn\d+", name) for name in element_types):
        raise unsupported_cells("polyhedral")

    file = MeshFile(np.column_stack(list(axes)).astype(float), [])
    indices = _indices(arrays, "connect")
    types = [element_types[f"connect{index}"].upper() for index in indices]
    for index, name in zip(indices, types, strict=True):
        file.blocks.append(_block(name, arrays[f"connect{index}"]))
        file.blocks[-1].fields = _fields(arrays, "elem", f"eb{index}", file)
    file.fields = _fields(arrays, "nod", "", file)

    _add_side_sets(file, arrays, types)
    _add_node_sets(file, arrays)
    _tag_blocks(file, [_identity(arrays, "eb", index) for index in indices])
    _add_element_sets(file, arrays)
    return file


def _netcdf_variables(data: bytes) -> tuple[Arrays, dict[str, str]]:
    """Return the arrays, and the element type of those that have one. netCDF-4 is HDF5.

    Each library is loaded only for its own kind of file.
    """
    if data.startswith(b"CDF\5"):
        raise MeshFault("is in netCDF's format CDF-5; convert it with nccopy -k netCDF-4")
    if data.startswith(b"CDF"):
        from scipy.io import netcdf_file

        with netcdf_file(BytesIO(data), mmap=False) as classic:
            arrays = {name: variable.data for name, variable in classic.variables.items()}
            types = {
                name: getattr(variable, "elem_type", None) for name, variable in classic.variables.items()
            }
    else:
        import h5py

        with h5py.File(BytesIO(data), "r") as file:
            # A dimension without a variable of its own is an empty dataset with this mark.
            names = [n for n in file if b"not a netCDF variable" not in bytes(file[n].attrs.get("NAME", b""))]
            arrays = {name: file[name][()] for name in names if isinstance(file[name], h5py.Dataset)}
            types = {name: file[name].attrs.get("elem_type") for name in arrays}
    return arrays, {name: decoded(np.ravel(t)[0]).strip("\0 ") for name, t in types.items() if t is not None}


def _indices(arrays: Arrays, prefix: str) -> list[int]:
    return sorted(int(name.removeprefix(prefix)) for name in arrays if re.fullmatch(rf"{prefix}\d+", name))


class _Identity(NamedTuple):
    """The ID of a block or set, and its name, which may be empty."""

    number: int
    name: str


def _identity(arrays: Arrays, kind: str, index: int) -> _Identity:
    number = int(arrays[f"{kind}_prop1"][index - 1]) if f"{kind}_prop1" in arrays else index
    name = padded_name(arrays[f"{kind}_names"][index - 1]) if f"{kind}_names" in arrays else ""
    return _Identity(number if number >= 0 else index, name)


def _block(name: str, nodes: np.ndarray) -> Block:
    if name[:3] not in _SHAPES or name.startswith("HEXSHELL"):
        raise unsupported_cells(name.lower())
    shape = _SHELL_SHAPES.get(nodes.shape[1], "quad") if name.startswith("SHE") else _SHAPES[name[:3]]
    block = Block.of(kind_of(shape, nodes.shape[1]), nodes - 1)
    block.order_is_known = shape != "hexahedron"  # meshio writes these in VTK's order
    return block


def _tag_blocks(file: MeshFile, identities: list[_Identity]) -> None:
    """Bars or shells on the boundary tag it too. A set with their ID keeps it, and they go by name."""
    of_sets = {part.number for part in file.sets}
    facet_dimension = file.dimension - 1
    fresh = max([file.free_tag(), *(1 + identity.number for identity in identities)])
    for block, (number, name) in zip(file.blocks, identities, strict=True):
        if block.dimension == facet_dimension and number in of_sets:
            name = name or f"block_{number}"
            number = fresh
            fresh += 1
        block.tags[number] = np.arange(len(block.nodes))
        if name:
            file.names.append(TagName(block.dimension, number, name))


def _add_node_sets(file: MeshFile, arrays: Arrays) -> None:
    for index in _indices(arrays, "node_ns"):
        number, name = _identity(arrays, "ns", index)
        nodes = arrays[f"node_ns{index}"].astype(int) - 1
        if ((nodes < 0) | (nodes >= len(file.points))).any():
            raise MeshFault(f"has nodes in the node set {name or number} that it does not list")
        file.sets.append(BoundarySet(name or f"nodeset_{number}", points=nodes, number=number))


def _add_element_sets(file: MeshFile, arrays: Arrays) -> None:
    blocks = BlockIndex(file.blocks)
    for tag, index in enumerate(_indices(arrays, "elem_els"), file.free_tag()):
        number, name = _identity(arrays, "els", index)
        members = arrays[f"elem_els{index}"].astype(int) - 1
        if ((members < 0) | (members >= blocks.size)).any():
            raise MeshFault(f"has elements in the element set {name or number} that it does not list")
        file.add_group(name or f"elemset_{number}", tag, blocks.rows(members))


class _Sides(NamedTuple):
    """The entries of one side set in one block."""

    part: BoundarySet
    rows: np.ndarray
    sides: np.ndarray  # counted from 0


def _add_side_sets(file: MeshFile, arrays: Arrays, types: list[str]) -> None:
    blocks = BlockIndex(file.blocks)
    by_block: dict[int, list[_Sides]] = defaultdict(list)
    for index in _indices(arrays, "elem_ss"):
        number, name = _identity(arrays, "ss", index)
        file.sets.append(BoundarySet(name or None, number=number))
        cells = arrays[f"elem_ss{index}"].astype(int) - 1
        sides = arrays[f"side_ss{index}"].astype(int) - 1
        if ((cells < 0) | (cells >= blocks.size)).any():
            raise MeshFault("has a side set with elements that it does not list")
        for owner, places, rows in blocks.locate(cells):
            by_block[owner].append(_Sides(file.sets[-1], rows, sides[places]))

    dimension = file.dimension
    for owner, entries in by_block.items():
        block = file.blocks[owner]
        if block.dimension == dimension - 1:
            for entry in entries:
                entry.part.facets.append(block.vertices[entry.rows])
        elif block.dimension == dimension > 1:
            first_edge = SHELL_FACES if _is_shell(file, block, types[owner], entries) else 0
            for entry in entries:
                _add_sides(entry, block, types[owner], first_edge)


def _add_sides(entry: _Sides, block: Block, name: str, first_edge: int) -> None:
    table = np.array(_SIDES[CELL_TYPES[block.kind].shape])
    if ((entry.sides < 0) | (entry.sides >= first_edge + len(table))).any():
        raise MeshFault(f"names a side in the side set {entry.part.number} that a {name} does not have")
    is_edge = entry.sides >= first_edge
    corners = table[entry.sides[is_edge] - first_edge]
    entry.part.facets.append(np.take_along_axis(block.nodes[entry.rows[is_edge]], corners, axis=1))
    if not is_edge.all():
        entry.part.caveat = "also names the top or bottom of a shell, which is no edge"


def _is_shell(file: MeshFile, block: Block, name: str, entries: list[_Sides]) -> bool:
    """A triangle in space is a shell, but not for every writer. Then the boundary decides."""
    if block.dimension == 3 or "SHELL" in name:
        return block.dimension == 2
    if file.points.shape[1] == 2 or not name.startswith("TRI"):
        return False
    rows = joined([entry.rows for entry in entries])
    sides = joined([entry.sides for entry in entries])
    if sides.max() > SHELL_FACES:
        return True
    edges = np.sort(block.nodes[:, _SIDES["triangle"]]) @ [len(file.points), 1]
    _, group, uses = np.unique(edges.ravel(), return_inverse=True, return_counts=True)
    is_outer = (uses[group] == 1).reshape(-1, 3)
    fits_shell = is_outer[rows[sides == SHELL_FACES], 0].all()
    fits_plane = is_outer[rows, sides].all()
    return bool(fits_shell and ((sides == SHELL_FACES).all() or not fits_plane))


def _fields(arrays: Arrays, kind: str, block: str, file: MeshFile) -> Arrays:
    """Return the last time step of each variable. Those that end in x, y and z are also a vector."""
    fields = {}
    for k, name in enumerate(map(padded_name, arrays.get(f"name_{kind}_var", [])), 1):
        steps = arrays.get(f"vals_{kind}_var{k}{block}")
        if steps is None and kind == "nod" and "vals_nod_var" in arrays:  # old files have one array for all
            steps = arrays["vals_nod_var"][:, k - 1]
        if steps is not None and len(steps):
            fields[name] = steps[-1].astype(float)
            file.steps[name] = len(steps)
    for name in [name for name in fields if name.endswith(("x", "X"))]:
        stem = name[:-1]
        vector = stem.rstrip("_")
        axes = "xyz" if name.endswith("x") else "XYZ"
        components = [fields[stem + axis] for axis in axes if stem + axis in fields]
        if len(components) > 1 and vector and vector not in fields:
            fields[vector] = np.column_stack(components)
            file.steps[vector] = file.steps[name]
    return fields
