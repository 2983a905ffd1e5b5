"""Removes what does not matter from a mesh file, and refuses what cannot be mended."""

from dataclasses import dataclass

import numpy as np

from ...domain.cells import SHAPES, Shape, corner_volumes, distinct_rows, facets_of
from ...domain.tags import Names
from .contents import MeshFault, MeshFile
from .uniform import single_block

FLAT = 1e-12  # a cell thinner than this, for its size, is degenerate
ADD_GROUP = "Gmsh saves only physical groups, so add a Physical {} or save with Mesh.SaveAll = 1"


@dataclass(frozen=True)
class CleanMesh:
    shape: Shape
    points: np.ndarray  # also those that no cell uses
    cells: np.ndarray
    cell_tags: dict[int, np.ndarray]  # cell numbers
    facet_tags: dict[int, list[np.ndarray]]  # rows of vertices
    names: Names
    fields: dict[str, np.ndarray]
    notices: list[str]

    @property
    def curved(self) -> bool:
        return self.cells.shape[1] > self.shape.vertices

    @property
    def corners(self) -> np.ndarray:
        return self.cells[:, : self.shape.vertices]


def clean(file: MeshFile) -> CleanMesh:
    blocks = [block for block in file.blocks if len(block.nodes)]
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension < 2:
        raise MeshFault(f"has no 2D or 3D cells. {ADD_GROUP.format('Surface or Volume')}")
    full = [block for block in blocks if block.dimension == dimension]
    if any(
        block.kind in SHAPES and not 0 <= block.nodes.min() <= block.nodes.max() < len(file.points)
        for block in full
    ):
        raise MeshFault("has cells that use points which it does not list; export it again")

    width = file.points.shape[1]
    scalars = {
        name: np.ravel(values) for name, values in file.fields.items() if np.size(values) == len(file.points)
    }
    block, table, notices = single_block(
        full, np.column_stack([file.points, *scalars.values()]).astype(float)
    )
    shape = SHAPES[block.kind]
    first, _, group = distinct_rows(block.nodes[:, : shape.vertices])
    cells = block.nodes[first].astype(int)
    corners = cells[:, : shape.vertices]
    points = _flat_points(table[:, :width], cells, dimension)
    _reject_degenerate(shape, points, corners)
    boundary = _boundary_facets(shape, points, corners)

    facet_tags: dict[int, list[np.ndarray]] = {}
    for part in blocks:
        if part.dimension == dimension - 1:
            for tag, rows in part.tags.items():
                facet_tags.setdefault(tag, []).append(part.nodes[rows, : boundary.shape[1]])
    names: Names = {"facet": {}, "cell": {}}
    for own, tag, name in dict.fromkeys(file.names):
        if own in (dimension, dimension - 1):
            names["cell" if own == dimension else "facet"].setdefault(name, []).append(tag)
    for name, members in file.point_sets.items():
        if name not in names["facet"]:
            tag = 1 + max(facet_tags, default=0)
            facet_tags[tag], names["facet"][name] = [boundary[np.isin(boundary, members).all(axis=1)]], [tag]

    return CleanMesh(
        shape,
        points,
        cells,
        {tag: np.unique(group[rows]) for tag, rows in block.tags.items()},
        facet_tags,
        names,
        dict(zip(scalars, table[:, width:].T, strict=True)),
        notices + _seams(points[np.unique(boundary)]),
    )


def _flat_points(points: np.ndarray, cells: np.ndarray, dimension: int) -> np.ndarray:
    used = points[np.unique(cells)]
    if not np.isfinite(used).all():
        raise MeshFault("has coordinates that are not finite; export it again")
    if points.shape[1] < dimension:
        raise MeshFault(f"has {dimension}D cells but {points.shape[1]}D points; export it again")
    extent = np.ptp(used, axis=0)
    if (extent[dimension:] > 1e-9 * extent.max()).any():
        raise MeshFault(
            f"has only surface cells, and not in a plane z = constant. {ADD_GROUP.format('Volume')}; "
            "a flat domain belongs in the x-y plane"
        )
    return np.ascontiguousarray(points[:, :dimension])


def place(point: np.ndarray) -> str:
    return f"({', '.join(f'{c:.6g}' for c in point)})"


def _reject_degenerate(shape: Shape, points: np.ndarray, corners: np.ndarray) -> None:
    volumes = corner_volumes(shape, points, corners)
    faulty = ~((volumes > FLAT).all(axis=1) | (volumes < -FLAT).all(axis=1))
    if faulty.any():
        raise MeshFault(
            f"has {faulty.sum()} degenerate cell(s), flat or folded, the first at "
            f"{place(points[corners[faulty][0]].mean(axis=0))}; remove them or mesh again"
        )


def _boundary_facets(shape: Shape, points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    facets = facets_of(shape, corners)
    first, count, _ = distinct_rows(facets)
    if count.max() > 2:
        where = place(points[facets[first[count.argmax()]]].mean(axis=0))
        raise MeshFault(f"has overlapping cells: {count.max()} share the facet at {where}; mesh again")
    return facets[first[count == 1]]


def _seams(boundary_points: np.ndarray) -> list[str]:
    places, count = np.unique(boundary_points, axis=0, return_counts=True)
    if count.max() == 1:
        return []
    return [
        f"has distinct points at {(count > 1).sum()} place(s), such as {place(places[count.argmax()])}, "
        "so it is cut there and the cut is boundary; if not meant, merge them (Gmsh: Coherence Mesh)"
    ]
