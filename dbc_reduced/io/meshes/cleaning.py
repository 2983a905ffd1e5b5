"""Removes what does not matter from a mesh file, and refuses what cannot be mended.

The cells become one block of one shape, the pieces are joined, and the data follow their points and cells.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from ...fem.cells import (
    QUADRILATERAL,
    SHAPES,
    TRIANGLE,
    Shape,
    corner_volumes,
    distinct_rows,
    facets_of,
    point_tree,
)
from ...fem.periodic import Seam
from ...fem.tags import Names
from .contents import Advice, Block, MeshFault, MeshFile, place, unsupported_cells
from .geometry import SINGLE_PRECISION, Facets, check_geometry
from .tagging import TagFile, add_tag_files, seams_of, tags_of

FLAT = 1e-12  # a cell thinner than this, for its size, is degenerate
PLANE = 1e-9  # a mesh thinner than this in z, for its size, lies in the plane
SAME_LENGTH = 1e-9  # diagonals that differ by less, relatively, are a tie
MOST_MERGING = 1e-3  # points are never merged over more than this share of the shortest edge
SAMPLE_SIZE = 1000  # cells from which the order of their second-order nodes is found


@dataclass(frozen=True)
class Field:
    """Point or cell data of the clean mesh. The last axis of `values` runs over the components."""

    values: np.ndarray = field(default_factory=lambda: np.zeros((0, 1)))
    at: Literal["points", "cells", "nodes of cells"] = "points"
    steps: int = 1
    fault: str | None = None  # what the data are, if they cannot be used


@dataclass(frozen=True)
class CleanMesh:
    """A conforming mesh of one shape, with its tags and data. `geometry.Facets` says what a slot is."""

    shape: Shape
    points: np.ndarray  # also those that no cell uses
    cells: np.ndarray
    first_slots: np.ndarray  # a mask, cells by facets: this is the first cell at the facet
    cell_tags: dict[int, np.ndarray]  # cell numbers
    facet_tags: dict[int, np.ndarray]  # first slots
    names: Names
    caveats: dict[int, str]  # what to tell whoever uses a facet tag
    seams: list[Seam]
    seam_sides: dict[int, np.ndarray]  # first slots
    fields: dict[str, Field]
    notices: list[str]
    advice: Advice

    @property
    def curved(self) -> bool:
        """Whether the cells have order 2."""
        return self.cells.shape[1] > self.shape.vertices

    @property
    def corners(self) -> np.ndarray:
        """The vertices of each cell."""
        return self.cells[:, : self.shape.vertices]


def clean(file: MeshFile, tag_files: Sequence[TagFile] = ()) -> CleanMesh:
    """Return the mesh that a file describes, or raise a `MeshFault`."""
    blocks = _full_blocks(file)
    notices = list(file.notices)
    if len({SHAPES[block.kind] for block in blocks}) > 1:
        notices.append("mixes triangles with quadrilaterals, so each quadrilateral is split in two")
    # One table holds the coordinates and all point data, so that added nodes get both.
    columns = [np.reshape(values, (len(file.points), -1)) for values in (file.points, *file.fields.values())]
    block, table = _single_block(blocks, np.hstack(columns, dtype=float))
    coordinates, *point_data = np.split(table, np.cumsum([c.shape[1] for c in columns])[:-1], axis=1)
    shape = SHAPES[block.kind]
    points = _flat_points(coordinates, block.nodes, shape.dimension, file.advice)

    merged = _merged_points(shape, points, block.nodes, file.pieces, notices)
    same = np.arange(len(points)) if merged is None else merged
    nodes = block.nodes if merged is None else merged[block.nodes]
    first, _, group = distinct_rows(nodes[:, : shape.vertices])  # a cell may be listed twice
    cells = nodes[first]
    facets = Facets(shape, cells, len(points))
    notices += check_geometry(facets, points, _right_handed(shape, points, cells), file.advice.merge)

    tags = tags_of(file, {tag: np.unique(group[rows]) for tag, rows in block.tags.items()}, facets, same)
    if tag_files:
        add_tag_files(tags, list(tag_files), facets, points, same, len(file.points))
    seams = seams_of(file.links, facets, points)
    first_slots = np.zeros((len(cells), len(shape.facets)), dtype=bool)
    first_slots.flat[facets.first] = True

    fields = {name: Field(fault=what) for name, what in file.unreadable.items()}
    for name, values in block.fields.items():
        fields[name] = _cell_field(values, group)
    for name, values in zip(file.fields, point_data, strict=True):
        fields[name] = (
            Field(values) if merged is None else _merged_field(values, block.nodes, merged, first, group)
        )
    return CleanMesh(
        shape=shape,
        points=points,
        cells=cells,
        first_slots=first_slots,
        cell_tags=tags.members["cell"],
        facet_tags=tags.members["facet"],
        names=tags.names,
        caveats=tags.caveats,
        seams=seams.seams,
        seam_sides=seams.sides,
        fields={
            name: replace(data, steps=file.steps.get(name, 1))
            for name, data in fields.items()
            if not name.startswith(("gmsh:", "medit:"))
        },
        notices=notices + tags.notices + seams.notices,
        advice=file.advice,
    )


def _flat_points(points: np.ndarray, cells: np.ndarray, dimension: int, advice: Advice) -> np.ndarray:
    """Return the points with as many coordinates as the cells have dimensions."""
    used = points[np.bincount(cells.ravel(), minlength=len(points)) > 0]
    if not np.isfinite(used).all():
        raise MeshFault("has coordinates that are not finite; export it again")
    if points.shape[1] < dimension:
        raise MeshFault(f"has {dimension}D cells but {points.shape[1]}D points; export it again")
    extent = np.array([np.ptp(column) for column in used.T])
    if (extent[dimension:] > PLANE * extent.max()).any():
        raise MeshFault(
            f"has only surface cells, and not in a plane z = constant; {advice.no_volume}. "
            "A flat domain belongs in the x-y plane"
        )
    return np.ascontiguousarray(points[:, :dimension])


def _right_handed(shape: Shape, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return a mask of the right-handed cells. A cell that is neither that nor left-handed is refused."""
    volumes = corner_volumes(shape, points, cells)
    right_handed = volumes.min(axis=1) > FLAT
    faulty = ~(right_handed | (volumes.max(axis=1) < -FLAT))
    if faulty.any():
        raise MeshFault(
            f"has {faulty.sum()} degenerate cell(s), flat or folded, the first at "
            f"{place(points[cells[faulty][0, : shape.vertices]].mean(axis=0))}; remove them or mesh again"
        )
    return right_handed


# One block of cells


def _full_blocks(file: MeshFile) -> list[Block]:
    """Return the cells of full dimension as one block for each type. They must be able to form one mesh."""
    dimension = file.dimension
    if dimension == 1 and file.points.size and np.count_nonzero(np.ptp(file.points, axis=0)) == 1:
        raise MeshFault(
            "has only line cells, and a 1D mesh is not read from a file; use interval:N with a scale, or "
            f"Firedrake's IntervalMesh. If the domain is 2D or 3D, {file.advice.no_cells}"
        )
    if dimension < 2:
        raise MeshFault(f"has no 2D or 3D cells; {file.advice.no_cells}")
    by_kind = defaultdict(list)
    for block in file.blocks:
        if block.dimension == dimension and len(block.nodes):
            by_kind[block.kind].append(block)
    unknown = sorted(set(by_kind) - set(SHAPES))
    if unknown:
        raise unsupported_cells(unknown[0])
    if dimension == 3 and len({SHAPES[kind] for kind in by_kind}) > 1:
        raise MeshFault("mixes tetrahedra with hexahedra; mesh it with one of them")
    if len({kind == SHAPES[kind].name for kind in by_kind}) > 1:
        raise MeshFault("mixes cells of order 1 and 2; mesh it with one order")
    for blocks in by_kind.values():
        if any(block.nodes.min() < 0 or block.nodes.max() >= len(file.points) for block in blocks):
            raise MeshFault("has cells that use points which it does not list; export it again")
    return [_concatenated([_in_order(block, file.points) for block in blocks]) for blocks in by_kind.values()]


def _in_order(block: Block, points: np.ndarray) -> Block:
    """Give all cells the one order of second-order nodes that brings them nearest to straight cells."""
    shape = SHAPES[block.kind]
    if block.order_is_known or block.nodes.shape[1] == shape.vertices:
        return block
    places = np.nan_to_num(points[block.nodes[:: 1 + len(block.nodes) // SAMPLE_SIZE]].astype(float))
    straight = shape.straight_nodes(block.nodes.shape[1]) @ places[:, : shape.vertices]
    offsets = straight[:, shape.vertices :, None] - places[:, None, shape.vertices :]
    order = shape.vertices + linear_sum_assignment(np.nan_to_num((offsets**2).sum(axis=(0, 3))))[1]
    return replace(block, nodes=block.nodes[:, [*range(shape.vertices), *order]])


def _concatenated(blocks: list[Block]) -> Block:
    """Join blocks of one type. Cell data become tables, with NaN where a block has none."""
    tags = defaultdict(list)
    widths: dict[str, int] = defaultdict(int)
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    for block, start in zip(blocks, starts, strict=False):
        for tag, rows in block.tags.items():
            tags[tag].append(start + rows)
        for name, values in block.fields.items():
            widths[name] = max(widths[name], values.size // len(values))
    fields = {name: np.full((starts[-1], width), np.nan) for name, width in widths.items()}
    for block, start in zip(blocks, starts, strict=False):
        for name, values in block.fields.items():
            table = values.reshape(len(values), -1)
            fields[name][start : start + len(table), : table.shape[1]] = table
    nodes = np.concatenate([block.nodes for block in blocks], dtype=np.int64, casting="unsafe")
    joined = {tag: np.concatenate(rows) for tag, rows in tags.items()}
    return Block(blocks[0].kind, blocks[0].dimension, nodes, joined, fields)


def _single_block(blocks: list[Block], table: np.ndarray) -> tuple[Block, np.ndarray]:
    """Return the cells with one shape and all their nodes, and `table` with a row for each added node."""
    is_mixed = len({SHAPES[block.kind] for block in blocks}) > 1
    uniform = []
    for block in blocks:
        shape = SHAPES[block.kind]
        nodes, table = _completed(shape, block.nodes, table)
        if is_mixed and shape is QUADRILATERAL:
            uniform += [
                replace(block, kind=TRIANGLE.name, nodes=half) for half in _halves(nodes, table[:, :2])
            ]
        else:
            uniform.append(replace(block, kind=shape.name, nodes=nodes))
    return uniform[0] if len(uniform) == 1 else _concatenated(uniform), table


def _completed(shape: Shape, cells: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add the face and centre nodes that serendipity cells lack, where their own map puts them.

    With n corners around it, such a node is 2/n times the sum of the edge nodes, less ¼ that of the corners.
    """
    if cells.shape[1] == shape.vertices:
        return cells, table
    edges = [middle for middle in shape.middles if len(middle) == 2]
    for corners in shape.middles[cells.shape[1] - shape.vertices :]:
        middles = [shape.vertices + i for i, edge in enumerate(edges) if set(edge) <= set(corners)]
        added = (
            table[cells[:, middles]].sum(axis=1) * 2 / len(corners) - table[cells[:, corners]].sum(axis=1) / 4
        )
        cells = np.column_stack([cells, len(table) + np.arange(len(cells))])
        table = np.concatenate([table, added])
    return cells, table


def _halves(quads: np.ndarray, points: np.ndarray) -> list[np.ndarray]:
    """Cut along the shorter diagonal that lies inside. The numbering has no say, even in a tie."""
    corners = points[quads[:, :4]]
    even = np.linalg.norm(corners[:, 0] - corners[:, 2], axis=1)
    odd = np.linalg.norm(corners[:, 1] - corners[:, 3], axis=1)
    lowest = np.lexsort((corners[..., 1], corners[..., 0]))[:, 0]
    prefers_odd = np.where(abs(even - odd) > SAME_LENGTH * even, odd < even, lowest % 2 == 1)
    volumes = corner_volumes(QUADRILATERAL, points, quads)
    odd_is_inside = volumes[:, 0] * volumes[:, 2] > FLAT
    even_is_inside = volumes[:, 1] * volumes[:, 3] > FLAT
    turn = (prefers_odd & odd_is_inside) | ~even_is_inside
    quads = np.where(turn[:, None], quads[:, [1, 2, 3, 0, 5, 6, 7, 4, 8][: quads.shape[1]]], quads)
    width = 3 if quads.shape[1] == 4 else 6
    return [quads[:, half[:width]] for half in ([0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7])]


# Joining the pieces of a parallel run, and cells that have points of their own


def _merged_points(
    shape: Shape, points: np.ndarray, cells: np.ndarray, pieces: np.ndarray | None, notices: list[str]
) -> np.ndarray | None:
    """Return for each point the one that stands for it, or None if all stay apart. May add a notice."""
    if pieces is None:
        return None
    corners = cells[:, : shape.vertices]
    uses = np.bincount(corners.ravel(), minlength=len(points))
    # Nodes that were added to serendipity cells belong to their cell's piece.
    piece = np.concatenate([pieces, np.zeros(len(points) - len(pieces), dtype=int)])
    piece[cells] = piece[cells[:, :1]]
    is_loose = uses.max() == 1 and np.bincount(piece[cells[:, 0]]).max() > 1
    if not is_loose and pieces.min() == pieces.max():
        return None
    same = _same_place(points, corners, uses > 0)
    if not is_loose:
        return _keeping_slits(shape, corners, piece, same)
    if (same[corners] != corners).any():
        notices.append(
            "gives each cell its own points, as for discontinuous data, so the points in one place are "
            "merged; a slit would be lost"
        )
    return same


def _same_place(points: np.ndarray, corners: np.ndarray, is_vertex: np.ndarray) -> np.ndarray:
    shortest = np.linalg.norm(points[corners] - points[np.roll(corners, 1, axis=1)], axis=-1).min()
    reach = min(SINGLE_PRECISION * abs(points[is_vertex]).max(), MOST_MERGING * shortest)
    finite = np.flatnonzero(np.isfinite(points).all(axis=1))
    places, first, inverse = np.unique(points[finite], axis=0, return_index=True, return_inverse=True)
    near = point_tree(places).query_pairs(reach, output_type="ndarray").T
    same = np.arange(len(points))
    same[finite] = finite[first[_lowest_connected(near, len(places))[inverse.ravel()]]]
    return same


def _keeping_slits(shape: Shape, corners: np.ndarray, piece: np.ndarray, same: np.ndarray) -> np.ndarray:
    """Where one piece has two vertices in a place, a slit ends or passes. There only facets join pieces."""
    vertices = np.unique(corners)
    piece_count = piece.max() + 1
    keys, count = np.unique(same[vertices] * piece_count + piece[vertices], return_counts=True)
    at_slit = np.isin(same, keys[count > 1] // piece_count)
    if not at_slit.any():
        return same
    facets = facets_of(shape, corners)
    facets = facets[at_slit[facets].any(axis=1)]
    facets = np.take_along_axis(facets, same[facets].argsort(axis=1), axis=1)
    first, count, group = distinct_rows(same[facets])
    partners = facets[first[group]]
    meet = (count[group] == 2) & (piece[facets[:, 0]] != piece[partners[:, 0]])
    elsewhere = np.flatnonzero(~at_slit)
    pairs = np.hstack([[elsewhere, same[elsewhere]], [facets[meet].ravel(), partners[meet].ravel()]])
    return _lowest_connected(pairs, len(same))


def _lowest_connected(pairs: np.ndarray, count: int) -> np.ndarray:
    """Return for each of `count` points the lowest one that the columns of `pairs` connect it to."""
    graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(count, count))
    groups = connected_components(graph, directed=False)[1]
    return np.unique(groups, return_index=True)[1][groups]


# Data. A file may list a cell twice, and give data for only one of the two: `group` is each listing's cell.


def _cell_field(values: np.ndarray, group: np.ndarray) -> Field:
    merged = np.full((group.max() + 1, values.shape[1]), np.nan)
    known = np.flatnonzero(~np.isnan(values).all(axis=1))
    cells, first = np.unique(group[known], return_index=True)
    merged[cells] = values[known[first]]
    if not _alike(merged[group[known]], values[known]):
        return Field(fault="cell data with two values on a cell that is listed twice")
    return Field(merged, "cells")


def _merged_field(
    values: np.ndarray, listed: np.ndarray, same: np.ndarray, first: np.ndarray, group: np.ndarray
) -> Field:
    """Return point data after the points were merged. Data that differ between them stay discontinuous."""
    chosen = first.copy()
    if len(first) < len(listed):
        known = np.flatnonzero(~np.isnan(values).all(axis=1)[listed].all(axis=1))
        chosen[group[known]] = known
    cells = listed[chosen]
    at_nodes = values[cells]
    merged = np.full_like(values, np.nan)
    merged[same[cells]] = at_nodes
    if _alike(merged[same[cells]], at_nodes):
        return Field(merged)
    if _alike(at_nodes[:, :1], at_nodes):
        return Field(at_nodes[:, 0], "cells")
    if not np.array_equal(same[cells], same[listed[first]]):
        return Field(
            fault="discontinuous data on cells that are listed twice, with their nodes in two orders"
        )
    return Field(at_nodes, "nodes of cells")


def _alike(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether they are equal up to rounding, which for values near zero is that of the typical value."""
    sizes = abs(theirs[np.isfinite(theirs)])
    typical = np.median(sizes) if sizes.size else 0
    return np.allclose(ours, theirs, rtol=1e-12, atol=1e-13 * typical, equal_nan=True)
