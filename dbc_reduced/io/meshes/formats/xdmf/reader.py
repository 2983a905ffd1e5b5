"""An XDMF file as a `MeshFile`.

Grids on the same points are one mesh: DOLFINx gives tags and functions grids of their own. Grids on other
points are pieces if a spatial collection holds them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...contents import Block, BoundarySet, MeshFault, MeshFile
from ...joining import stacked
from ..markup import xml_root
from ..numbers import whole
from .document import DEEPEST, Node
from .grids import cells_of, points_of
from .tags import separate_clashes, tag_by_only_attribute, tag_names


@dataclass
class Grid:
    node: Node
    steps: int = 0  # of the time series that it ends
    is_piece: bool = False


def read(path: Path, data: bytes) -> MeshFile:
    root = Node(xml_root(data), path)
    if root.element.tag != "Xdmf":
        raise ValueError("it has no <Xdmf> element")
    grids = [grid for domain in root.children("Domain") for grid in _uniform(Grid(domain), 0)]
    if not grids:
        raise MeshFault("has no Grid")
    meshes: list[MeshFile] = []
    tagged: list[tuple[str, list[Block]]] = []
    cell_sets: list[tuple[str, list[tuple[Block, np.ndarray]]]] = []
    for grid in grids:
        points = points_of(grid.node)
        mesh = next((mesh for mesh in meshes if np.array_equal(mesh.points, points)), None)
        first = mesh is None
        if mesh is None:
            if meshes and not grid.is_piece:
                raise MeshFault("holds several meshes; write each to a file of its own")
            meshes.append(mesh := MeshFile(points, []))
        cells = cells_of(grid.node, points)
        part = MeshFile(points, [block for block, _ in cells])
        _add_attributes(mesh, grid, cells)
        _add_sets(mesh, grid.node, cells, cell_sets)
        mesh.names += tag_names(grid.node)
        if first or grid.is_piece:
            part.tag_by_cell_data()
        elif not grid.steps:
            tag_by_only_attribute(part)
        if not grid.is_piece:
            tagged.append((grid.node.get("Name"), part.blocks))
        mesh.blocks += part.blocks

    notices = separate_clashes(meshes[0], tagged)
    tags: dict[str, int] = {}
    for name, members in cell_sets:
        tag = tags.setdefault(name, max(mesh.free_tag() for mesh in meshes))
        for block, rows in members:
            block.tags[tag] = np.union1d(block.tags.get(tag, rows), rows)
            meshes[0].names.append((block.dimension, tag, name))
    file = stacked(meshes)
    file.notices = notices
    return file


def _uniform(parent: Grid, depth: int) -> Iterator[Grid]:
    """The grids that hold cells. Of a time series, the last step that has each attribute."""
    if depth > DEEPEST:
        raise MeshFault("has a Grid that includes itself")
    children = parent.node.children("Grid")
    if parent.node.get("CollectionType").lower() == "temporal" and children:
        latest: dict[frozenset[str], list[Node]] = {}
        for child in sorted(children, key=_time):
            latest.setdefault(frozenset(a.get("Name") for a in child.children("Attribute")), []).append(child)
        series = sorted(latest.values(), key=lambda steps: _time(steps[-1]))
        grids = [Grid(steps[-1], len(steps), parent.is_piece) for steps in series]
    else:
        grids = [Grid(child, parent.steps, parent.node.element.tag == "Grid") for child in children]
    for grid in grids:
        kind = grid.node.get("GridType", "Type", default="Uniform").lower()
        if kind in ("collection", "tree"):
            yield from _uniform(grid, depth + 1)
        elif kind == "uniform":
            yield grid
        else:
            raise MeshFault(f"has a Grid of the type {kind}; write its cells as a uniform grid")


def _time(grid: Node) -> float:
    return max((float(time.get("Value", default="0")) for time in grid.children("Time")), default=0)


def _add_attributes(mesh: MeshFile, grid: Grid, cells: list[tuple[Block, np.ndarray]]) -> None:
    for attribute in grid.node.children("Attribute"):
        name, centre = attribute.get("Name"), attribute.get("Center", default="Node").lower()
        kinds = [
            attribute.get("ItemType"),
            *(i.get("ItemType", "Type") for i in attribute.children("DataItem")),
        ]
        computed = [kind for kind in kinds if kind.lower() not in ("", "uniform", "hyperslab")]
        if computed or centre not in ("node", "cell"):
            mesh.unreadable[name] = f"an XDMF {computed[0]}" if computed else f"centred on each {centre}"
            continue
        values = attribute.array()
        count = (
            len(mesh.points)
            if centre == "node"
            else max((1 + r.max(initial=-1) for _, r in cells), default=0)
        )
        if count == 0:
            continue
        if values.size % count or (values.ndim == 2 and count not in (len(values), values.size)):
            raise MeshFault(f"has the Attribute {name!r} of the shape {values.shape}, for {count} {centre}s")
        values = values.reshape(count, -1)
        mesh.steps[name] = max(grid.steps, 1) + mesh.steps.get(name, 0) * bool(
            grid.steps and not grid.is_piece
        )
        if centre == "node":
            mesh.fields[name] = values
        else:
            for block, rows in cells:
                block.fields[name] = values[rows]


def _add_sets(
    mesh: MeshFile,
    grid: Node,
    cells: list[tuple[Block, np.ndarray]],
    cell_sets: list[tuple[str, list[tuple[Block, np.ndarray]]]],
) -> None:
    for part in grid.children("Set"):
        name, kind = part.get("Name"), part.get("SetType", "Type").lower()
        if kind not in ("node", "cell"):
            raise MeshFault(f"has the Set {name!r} of the type {kind}; give facets a grid of their own")
        members = whole(part.array()).ravel()
        if kind == "cell":
            cell_sets.append(
                (name, [(block, np.flatnonzero(np.isin(rows, members))) for block, rows in cells])
            )
        elif ((members < 0) | (members >= len(mesh.points))).any():
            raise MeshFault(f"has nodes in the Set {name!r} that it does not list")
        else:
            mesh.sets.append(BoundarySet(name, points=members))
