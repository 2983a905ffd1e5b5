"""Exodus II. Element blocks tag the cells, and side sets and node sets the boundary, each by its ID."""

import re
from pathlib import Path

import numpy as np

from ....fem.cells import SHAPES, distinct_rows, facets_of
from ..contents import Block, BoundarySet, MeshFault, MeshFile, kind_of, unsupported_cells
from .middles import sort_middles
from .netcdf import variables
from .numbers import padded_name

Arrays = dict[str, np.ndarray]

_SHAPES = {
    "TRI": "triangle",
    "QUA": "quad",
    "SHE": "quad",
    "TET": "tetra",
    "HEX": "hexahedron",
    "CIR": "vertex",
}
_SHAPES |= {"SPH": "vertex", "BAR": "line", "BEA": "line", "TRU": "line", "EDG": "line", "ROD": "line"}
_SIDES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "hexahedron": [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
}


def read(path: Path, data: bytes) -> MeshFile:
    arrays, types = variables(data, "elem_type")
    axes = (
        arrays["coord"]
        if "coord" in arrays
        else [arrays[n] for n in ("coordx", "coordy", "coordz") if n in arrays]
    )
    if not len(axes):
        raise ValueError("it has no coordinates")
    file = MeshFile(np.column_stack(list(axes)).astype(float), [])
    indices = _indices(arrays, "connect")
    if any(re.fullmatch(r"facconn\d+", name) and name in types for name in arrays):
        raise unsupported_cells("polyhedral")
    for index in indices:
        file.blocks.append(block := _block(types[f"connect{index}"].upper(), arrays[f"connect{index}"]))
        if block.kind in ("hexahedron20", "hexahedron27"):  # meshio writes these in VTK's order
            sort_middles(block, file.points)
        number, name = _identity(arrays, "eb", index)
        block.tags[number] = np.arange(len(block.nodes))
        file.names += [(block.dimension, number, name)] * bool(name)
        block.fields = _fields(arrays, "elem", f"eb{index}", file)
    file.fields = _fields(arrays, "nod", "", file)

    _add_side_sets(file, arrays, [types[f"connect{index}"].upper() for index in indices])
    for index in _indices(arrays, "node_ns"):
        number, name = _identity(arrays, "ns", index)
        nodes = arrays[f"node_ns{index}"].astype(int) - 1
        if ((nodes < 0) | (nodes >= len(file.points))).any():
            raise MeshFault(f"has nodes in the node set {name or number} that it does not list")
        file.sets.append(BoundarySet(name or f"nodeset_{number}", points=nodes, number=number))
    starts = np.cumsum([0, *(len(block.nodes) for block in file.blocks)])
    for index in _indices(arrays, "elem_els"):
        number, name = _identity(arrays, "els", index)
        members = arrays[f"elem_els{index}"].astype(int) - 1
        rows = [members[(members >= a) & (members < b)] - a for a, b in zip(starts, starts[1:], strict=False)]
        file.add_group(name or f"elemset_{number}", file.free_tag(), rows)
    return file


def _block(name: str, nodes: np.ndarray) -> Block:
    if name[:3] not in _SHAPES or name.startswith("HEXSHELL"):
        raise unsupported_cells(name.lower())
    shape = "line" if name.startswith("SHE") and nodes.shape[1] == 2 else _SHAPES[name[:3]]
    if name.startswith("SHE") and nodes.shape[1] in (3, 6):
        shape = "triangle"
    return Block.of(kind_of(shape, nodes.shape[1]), nodes - 1)


def _indices(arrays: Arrays, prefix: str) -> list[int]:
    return sorted(int(name[len(prefix) :]) for name in arrays if re.fullmatch(rf"{prefix}\d+", name))


def _identity(arrays: Arrays, kind: str, index: int) -> tuple[int, str]:
    """The ID and the name of a block or set."""
    number = int(arrays[f"{kind}_prop1"][index - 1]) if f"{kind}_prop1" in arrays else index
    name = padded_name(arrays[f"{kind}_names"][index - 1]) if f"{kind}_names" in arrays else ""
    return number if number >= 0 else index, name


def _add_side_sets(file: MeshFile, arrays: Arrays, types: list[str]) -> None:
    indices = _indices(arrays, "elem_ss")
    sets = [
        BoundarySet(name or None, number=number)
        for number, name in (_identity(arrays, "ss", k) for k in indices)
    ]
    listed = [(arrays[f"elem_ss{k}"].astype(int) - 1, arrays[f"side_ss{k}"].astype(int) - 1) for k in indices]
    if any(((cells < 0) | (cells >= sum(len(b.nodes) for b in file.blocks))).any() for cells, _ in listed):
        raise MeshFault("has a side set with elements that it does not list")
    start = 0
    for block, name in zip(file.blocks, types, strict=True):
        own = [(cells >= start) & (cells < start + len(block.nodes)) for cells, _ in listed]
        parts = [(cells[mask] - start, sides[mask]) for (cells, sides), mask in zip(listed, own, strict=True)]
        start += len(block.nodes)
        if block.dimension < file.dimension:
            for part, (rows, _) in zip(sets, parts, strict=True):
                part.facets += [block.vertices[rows]] * (block.dimension == file.dimension - 1)
        elif parts:
            table = np.array(_SIDES[SHAPES[block.kind].name])
            faces = 2 * _is_shell(file, block, name, parts)
            for part, (rows, sides) in zip(sets, parts, strict=True):
                if ((sides < 0) | (sides >= faces + len(table))).any():
                    raise MeshFault(f"names a side in the side set {part.number} that a {name} does not have")
                edge = sides >= faces
                part.facets.append(np.take_along_axis(block.nodes[rows[edge]], table[sides[edge] - faces], 1))
    file.sets += sets


def _is_shell(file: MeshFile, block: Block, name: str, parts: list[tuple[np.ndarray, np.ndarray]]) -> bool:
    """A shell's first two sides are its faces. A triangle in space is one, but not for every writer."""
    if block.dimension == 3 or "SHELL" in name:
        return block.dimension == 2
    if file.points.shape[1] == 2 or not name.startswith("TRI"):
        return False
    rows, sides = (np.concatenate(column) for column in zip(*parts, strict=True))
    if not len(sides) or sides.max() > 2:
        return True
    _, count, group = distinct_rows(facets_of(SHAPES[block.kind], block.nodes))
    outer = (count[group] == 1).reshape(-1, 3)
    fits_shell, fits_plane = outer[rows[sides == 2], 0].all(), outer[rows, sides].all()
    return bool(fits_shell and ((sides == 2).all() or not fits_plane))


def _fields(arrays: Arrays, kind: str, block: str, file: MeshFile) -> Arrays:
    """The last time step of each variable. Those that end in x, y and z are also a vector."""
    fields = {}
    for k, name in enumerate(map(padded_name, arrays.get(f"name_{kind}_var", [])), 1):
        steps = arrays["vals_nod_var"][:, k - 1] if kind == "nod" and "vals_nod_var" in arrays else None
        steps = arrays.get(f"vals_{kind}_var{k}{block}", steps)
        if steps is not None and len(steps):
            fields[name], file.steps[name] = steps[-1].astype(float), len(steps)
    for name in [name for name in fields if name[-1:] in ("x", "X")]:
        stem, vector = name[:-1], name[:-1].rstrip("_")
        parts = [
            fields[stem + axis] for axis in ("xyz" if name[-1] == "x" else "XYZ") if stem + axis in fields
        ]
        if len(parts) > 1 and vector and vector not in fields:
            fields[vector], file.steps[vector] = np.column_stack(parts), file.steps[name]
    return fields
