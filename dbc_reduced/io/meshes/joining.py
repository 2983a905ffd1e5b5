"""Joins what a format stores apart: the pieces of a parallel run, and cells with points of their own."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...fem.cells import Shape, distinct_rows, facets_of, point_tree
from .contents import MeshFile

LOOSE_NOTICE = (
    "gives each cell its own points, as for discontinuous data, so the points in one place are merged; "
    "a slit would be lost"
)
SINGLE_PRECISION = 3e-7


def stacked(files: list[MeshFile]) -> MeshFile:
    """The files as the pieces of one. A field that a piece lacks is NaN there."""
    starts = np.cumsum([0, *(len(file.points) for file in files)])
    whole = MeshFile(np.concatenate([file.points for file in files]), [])
    whole.pieces = np.repeat(np.arange(len(files)), np.diff(starts))
    for start, file in zip(starts, files, strict=False):
        whole.blocks += [replace(block, nodes=block.nodes + start) for block in file.blocks]
        whole.sets += [replace(s, points=s.points + start) for s in file.sets if s.points is not None]
        whole.names += file.names
        whole.steps |= file.steps
        whole.unreadable |= file.unreadable
        for name, values in file.fields.items():
            if name not in whole.fields:
                whole.fields[name] = np.full((starts[-1], values.size // len(values)), np.nan)
            whole.fields[name][start : start + len(values)] = values.reshape(len(values), -1)
    return whole


def merged_points(
    shape: Shape, points: np.ndarray, cells: np.ndarray, pieces: np.ndarray | None
) -> tuple[np.ndarray | None, list[str]]:
    """For each point the one that stands for it, or None if all stay apart; and notices."""
    if pieces is None:
        return None, []
    corners = cells[:, : shape.vertices]
    uses = np.bincount(corners.ravel(), minlength=len(points))
    # Nodes that were added to serendipity cells belong to their cell's piece.
    piece = np.concatenate([pieces, np.zeros(len(points) - len(pieces), dtype=int)])
    piece[cells] = piece[cells[:, :1]]
    cells_in_piece = np.bincount(piece[cells[:, 0]])
    loose = uses.max() == 1 and cells_in_piece.max() > 1
    if not loose and pieces.min() == pieces.max():
        return None, []
    same = _same_place(points, corners, uses > 0)
    if loose:
        return same, [LOOSE_NOTICE] * bool((same[corners] != corners).any())

    # Where one piece has two vertices in a place, a slit ends or passes. There only facets join the pieces.
    vertices = np.flatnonzero(uses)
    keys, count = np.unique(same[vertices] * (piece.max() + 1) + piece[vertices], return_counts=True)
    at_slit = np.isin(same, keys[count > 1] // (piece.max() + 1))
    if not at_slit.any():
        return same, []
    facets = facets_of(shape, corners)
    facets = facets[at_slit[facets].any(axis=1)]
    facets = np.take_along_axis(facets, same[facets].argsort(axis=1), axis=1)
    first, count, group = distinct_rows(same[facets])
    partners = facets[first[group]]
    meet = (count[group] == 2) & (piece[facets[:, 0]] != piece[partners[:, 0]])
    elsewhere = np.flatnonzero(~at_slit)
    pairs = np.hstack([[elsewhere, same[elsewhere]], [facets[meet].ravel(), partners[meet].ravel()]])
    return _lowest_connected(pairs, len(points)), []


def _same_place(points: np.ndarray, corners: np.ndarray, is_vertex: np.ndarray) -> np.ndarray:
    shortest = np.linalg.norm(points[corners] - points[np.roll(corners, 1, axis=1)], axis=-1).min()
    reach = min(SINGLE_PRECISION * abs(points[is_vertex]).max(), 1e-3 * shortest)
    finite = np.flatnonzero(np.isfinite(points).all(axis=1))
    places, first, inverse = np.unique(points[finite], axis=0, return_index=True, return_inverse=True)
    near = point_tree(places).query_pairs(reach, output_type="ndarray").T
    same = np.arange(len(points))
    same[finite] = finite[first[_lowest_connected(near, len(places))[inverse.ravel()]]]
    return same


def _lowest_connected(pairs: np.ndarray, count: int) -> np.ndarray:
    graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(count, count))
    groups = connected_components(graph, directed=False)[1]
    return np.unique(groups, return_index=True)[1][groups]
