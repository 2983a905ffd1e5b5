"""The points and cells of one XDMF grid."""

import re

import numpy as np

from ...contents import KINDS, Block, MeshFault, kind_of, unsupported_cells
from ..middles import sort_middles
from ..numbers import repeats, whole
from .document import Node

_SHAPES = {"polyvertex": "vertex", "polyline": "line", "edge": "line", "tri": "triangle", "quad": "quad"}
_SHAPES |= {"line": "line", "tet": "tetra", "hex": "hexahedron"}
_MIXED = {4: "triangle", 5: "quad", 6: "tetra", 9: "hexahedron", 34: "line3", 35: "quad9", 36: "triangle6"}
_MIXED |= {37: "quad8", 38: "tetra10", 48: "hexahedron20", 50: "hexahedron27"}
_COUNTED = {1: "polyvertex", 2: "polyline", 3: "polygon"}  # in a mixed list, their number of nodes follows


def points_of(grid: Node) -> np.ndarray:
    found = [_points(geometry) for geometry in grid.children("Geometry")]
    if not found:
        raise MeshFault(f"has no Geometry in its grid {grid.get('Name')!r}")
    if not all(np.array_equal(found[0], other) for other in found[1:]):
        raise MeshFault("holds several meshes; write each to a file of its own")
    return found[0]


def _points(geometry: Node) -> np.ndarray:
    kind = geometry.get("GeometryType", "Type", default="XYZ").upper()
    if kind in ("XY", "XYZ"):
        values = geometry.array()
        points = values if values.ndim == 2 and values.shape[1] in (2, 3) else values.reshape(-1, len(kind))
    elif kind in ("X_Y", "X_Y_Z"):
        points = np.column_stack([values.ravel() for values in geometry.arrays()])
    else:
        raise MeshFault(f"has a Geometry of the type {kind}; write it as an unstructured grid")
    if origin := [float(word) for word in geometry.get("Origin").split()]:
        points = points + np.array(origin)[: points.shape[1]]
    return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))


def cells_of(grid: Node, points: np.ndarray) -> list[tuple[Block, np.ndarray]]:
    """Blocks, each with its rows in the grid's cell data."""
    if len(topologies := grid.children("Topology")) != 1:
        raise MeshFault(
            f"has {len(topologies)} Topologies in its grid {grid.get('Name')!r}, where one belongs"
        )
    topology = topologies[0]
    name = topology.get("TopologyType", "Type").lower()
    if "mesh" in name:
        raise MeshFault(f"has a structured Topology, {name}; write it as an unstructured grid")
    values, base = whole(topology.array()), int(topology.get("BaseOffset", default="0"))
    if name == "mixed":
        runs = _mixed(values.ravel())
    else:
        suffix = re.search(r"\d+$", name)
        count = int(suffix[0] if suffix else topology.get("NodesPerElement", default="0"))
        count = count or (
            values.shape[1] if values.ndim == 2 and values.shape[1] > 1 else KINDS[_shape(name, 0)][1]
        )
        order = [int(word) for word in topology.get("Order").split()] or slice(None)
        runs = [(name, values.reshape(-1, count)[:, order])]

    start = 0
    parts: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    for name, nodes in runs:
        rows, shape = start + np.arange(len(nodes)), _shape(name, nodes.shape[1])
        start += len(nodes)
        if name == "polyline":
            rows, nodes = (
                rows.repeat(nodes.shape[1] - 1),
                np.stack([nodes[:, :-1], nodes[:, 1:]], -1).reshape(-1, 2),
            )
        elif shape == "vertex":
            nodes = nodes[:, :1]
        parts.setdefault(kind_of(shape, nodes.shape[1]), []).append((nodes - base, rows))
    if int(topology.get("NumberOfElements", default=str(start))) != start:
        raise ValueError(f"a Topology has {start} cells, and says {topology.get('NumberOfElements')}")
    blocks = []
    for kind, found in parts.items():
        nodes, rows = (np.concatenate(column) for column in zip(*found, strict=True))
        blocks.append((Block.of(kind, nodes), rows))
        if kind == "hexahedron27":  # writers order the faces as VTK does, or as Exodus does
            sort_middles(blocks[-1][0], points)
    return blocks


def _shape(name: str, count: int) -> str:
    if name == "polygon" and count in (3, 4):
        return "triangle" if count == 3 else "quad"
    for prefix, shape in _SHAPES.items():
        if name.startswith(prefix):
            return shape
    raise unsupported_cells(name)


def _mixed(values: np.ndarray) -> list[tuple[str, np.ndarray]]:
    position, runs = 0, []
    while position < len(values):
        code = int(values[position])
        if code in _COUNTED:
            name, head, count = _COUNTED[code], 2, max(int(values[position + 1]), 1)
        elif code in _MIXED:
            name, head, count = _MIXED[code], 1, KINDS[_MIXED[code]][1]
        else:
            raise unsupported_cells(
                {7: "pyramid", 8: "wedge", 16: "polyhedron"}.get(code, f"XDMF type {code}")
            )
        end = position + (head + count) * repeats(values, position, head + count, head)
        runs.append((name, values[position:end].reshape(-1, head + count)[:, head:]))
        position = end
    return runs
