"""Removes what does not matter from a mesh file, and refuses what cannot be mended."""

from dataclasses import dataclass

import numpy as np

from ...fem.cells import SHAPES, Shape, corner_volumes, distinct_rows
from ...fem.periodic import Seam
from ...fem.tags import Names
from .contents import MeshFault, MeshFile, place
from .facets import Facets
from .fields import Field, cell_field, point_field
from .geometry.check import check_geometry
from .joining import merged_points
from .tagging import facet_tags, seams
from .uniform import single_block

FLAT = 1e-12  # a cell thinner than this, for its size, is degenerate
ADD_GROUP = "Gmsh saves only physical groups, so add a Physical {} or save with Mesh.SaveAll = 1"


@dataclass(frozen=True)
class CleanMesh:
    shape: Shape
    points: np.ndarray  # also those that no cell uses
    cells: np.ndarray
    first_slots: np.ndarray  # a mask, cells by facets: this is the first cell at the facet
    cell_tags: dict[int, np.ndarray]  # cell numbers
    facet_tags: dict[int, np.ndarray]  # first slots
    names: Names
    seams: list[Seam]
    seam_sides: dict[int, np.ndarray]  # first slots
    fields: dict[str, Field]
    notices: list[str]

    @property
    def curved(self) -> bool:
        return self.cells.shape[1] > self.shape.vertices

    @property
    def corners(self) -> np.ndarray:
        return self.cells[:, : self.shape.vertices]


def clean(file: MeshFile) -> CleanMesh:
    dimension = file.dimension
    if dimension < 2:
        raise MeshFault(f"has no 2D or 3D cells. {ADD_GROUP.format('Surface or Volume')}")
    full = [block for block in file.blocks if block.dimension == dimension and len(block.nodes)]
    if any(
        block.kind in SHAPES and not 0 <= block.nodes.min() <= block.nodes.max() < len(file.points)
        for block in full
    ):
        raise MeshFault("has cells that use points which it does not list; export it again")

    columns = [np.reshape(values, (len(file.points), -1)) for values in (file.points, *file.fields.values())]
    block, table, notices = single_block(full, np.hstack(columns, dtype=float))
    coordinates, *point_data = np.split(table, np.cumsum([c.shape[1] for c in columns])[:-1], axis=1)
    shape = SHAPES[block.kind]
    points = _flat_points(coordinates, block.nodes, dimension)
    same, merging = merged_points(shape, points, block.nodes, file.pieces)
    nodes = block.nodes if same is None else same[block.nodes]
    first, _, group = distinct_rows(nodes[:, : shape.vertices])
    cells = nodes[first]

    facets = Facets(shape, cells[:, : shape.vertices])
    contacts = check_geometry(facets, points, cells, _handedness(shape, points, cells))
    tagged, names, untagged = facet_tags(file, facets, np.arange(len(points)) if same is None else same)
    if (largest := max([0, *tagged, *block.tags])) >= 2**31:
        raise MeshFault(f"has the tag {largest}; number the tags below {2**31}")
    joined, sides, untied = seams(file.links, facets, points)
    first_slots = np.zeros((len(cells), len(shape.facets)), dtype=bool)
    first_slots.flat[facets.first] = True

    fields = {name: Field(fault=what) for name, what in file.unreadable.items()}
    for name, values in block.fields.items():
        fields[name] = cell_field(values, group, file.steps.get(name, 1))
    for name, values in zip(file.fields, point_data, strict=True):
        fields[name] = point_field(values, block.nodes[first], same, file.steps.get(name, 1))
    return CleanMesh(
        shape,
        points,
        cells,
        first_slots,
        {tag: np.unique(group[rows]) for tag, rows in block.tags.items()},
        tagged,
        names,
        joined,
        sides,
        {name: field for name, field in fields.items() if not name.startswith(("gmsh:", "medit:"))},
        file.notices + notices + merging + contacts + untagged + untied,
    )


def _flat_points(points: np.ndarray, cells: np.ndarray, dimension: int) -> np.ndarray:
    used = points[np.bincount(cells.ravel(), minlength=len(points)) > 0]
    if not np.isfinite(used).all():
        raise MeshFault("has coordinates that are not finite; export it again")
    if points.shape[1] < dimension:
        raise MeshFault(f"has {dimension}D cells but {points.shape[1]}D points; export it again")
    extent = np.array([np.ptp(column) for column in used.T])
    if (extent[dimension:] > 1e-9 * extent.max()).any():
        raise MeshFault(
            f"has only surface cells, and not in a plane z = constant. {ADD_GROUP.format('Volume')}; "
            "a flat domain belongs in the x-y plane"
        )
    return np.ascontiguousarray(points[:, :dimension])


def _handedness(shape: Shape, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A mask of the right-handed cells. A cell that is neither that nor left-handed is refused."""
    volumes = corner_volumes(shape, points, cells)
    right_handed = volumes.min(axis=1) > FLAT
    faulty = ~(right_handed | (volumes.max(axis=1) < -FLAT))
    if faulty.any():
        raise MeshFault(
            f"has {faulty.sum()} degenerate cell(s), flat or folded, the first at "
            f"{place(points[cells[faulty][0, : shape.vertices]].mean(axis=0))}; remove them or mesh again"
        )
    return right_handed
