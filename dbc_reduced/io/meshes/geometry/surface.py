"""The boundary as flat patches: segments in 2D and triangles in 3D."""

from collections.abc import Iterator

import numpy as np
from rtree import index
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ....fem.cells import distinct_rows
from ..facets import Facets
from ..joining import SINGLE_PRECISION

CHUNK = 20_000  # boxes per search, to bound the memory


def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i", left, right)


class Surface:
    """Each array has a row for each patch."""

    def __init__(self, facets: Facets, points: np.ndarray, cells: np.ndarray) -> None:
        shape, slots = facets.shape, facets.boundary
        owners, self.vertices = slots // len(shape.facets), facets.rows[slots]
        self.middles, self.bulge = _middles(facets, points, cells)
        if self.vertices.shape[1] == 4:
            a, b, c, d = points[self.vertices.T]
            normals = np.cross(c - a, d - b)
            self.bulge += abs(dot(a - b + c - d, normals)) / np.linalg.norm(normals, axis=1) / 4
            self.vertices = np.concatenate([self.vertices[:, [0, 1, 2]], self.vertices[:, [0, 2, 3]]])
            owners, self.bulge = np.tile(owners, 2), np.tile(self.bulge, 2)
        self.cells, self.corners = owners, points[self.vertices]
        edges = self.corners[:, 1:] - self.corners[:, :1]
        normals = edges[:, 0, ::-1] * [1, -1] if shape.dimension == 2 else np.cross(edges[:, 0], edges[:, 1])
        self.inside = points[cells[owners, : shape.vertices]].mean(axis=1)  # the centre of the patch's cell
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        depth = dot(self.corners[:, 0] - self.inside, normals)
        self.normals, self.depth = normals * np.where(depth < 0, -1, 1)[:, None], abs(depth)

        # The gradients of the barycentric coordinates, as unit vectors and the heights they belong to.
        gradients = np.linalg.inv(np.concatenate([edges, normals[:, None]], axis=1)).swapaxes(1, 2)[:, :-1]
        gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
        self.heights = 1 / np.sqrt(dot(gradients, gradients))
        self.inwards = gradients * self.heights[..., None]
        self.size = self.heights.min(axis=1)
        self.rounding = np.minimum(_rounding(points[np.unique(self.vertices)]), 1e-3 * self.size)

        margin = np.maximum(self.rounding, 1e-4 * self.size)[:, None]
        self.low, self.high = self.corners.min(axis=1) - margin, self.corners.max(axis=1) + margin
        settings = index.Property(dimension=shape.dimension, leaf_capacity=16, index_capacity=16)
        settings.near_minimum_overlap_factor = 8
        self._tree = index.Index((np.arange(len(owners)), self.low, self.high), properties=settings)

    def boxes_meeting(self, low: np.ndarray, high: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """In chunks, pairs of one of these boxes and a patch whose box it meets."""
        for start in range(0, len(low), CHUNK):
            patches, counts = self._tree.intersection_v(
                low[start : start + CHUNK], high[start : start + CHUNK]
            )
            yield start + np.repeat(np.arange(len(counts)), counts.astype(int)), patches

    def above(self, patches: np.ndarray, places: np.ndarray) -> np.ndarray:
        """How far each of a row of places lies outside the plane of its patch."""
        return dot(places - self.corners[patches, :1], self.normals[patches, None])

    def within(self, patches: np.ndarray, places: np.ndarray) -> np.ndarray:
        """How far each place lies within the rim of its patch, seen along the normal."""
        distances = dot((places - self.corners[patches, 0])[:, None], self.inwards[patches])
        distances[:, 0] += self.heights[patches, 0]
        return distances.min(axis=1)

    def sheets(self, apart: np.ndarray) -> np.ndarray:
        """Numbers the connected sheets. Patches that are masked as `apart` are sheets of their own."""
        count, width = self.vertices.shape
        rims = np.concatenate([np.delete(self.vertices, k, axis=1) for k in range(width)])
        first, sizes, group = distinct_rows(rims)
        ours, theirs = np.arange(len(rims)) % count, first[group] % count
        joined = (sizes[group] == 2) & ~apart[ours] & ~apart[theirs]
        graph = sparse.coo_array(
            (np.ones(joined.sum()), (ours[joined], theirs[joined])), shape=(count, count)
        )
        return connected_components(graph, directed=False)[1]


def _middles(facets: Facets, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The second-order nodes on the boundary, and how far each facet may lie from its straight shape."""
    shape = facets.shape
    owners, local = np.divmod(facets.boundary, len(shape.facets))
    if cells.shape[1] == shape.vertices:
        return np.zeros(0, dtype=int), np.zeros(len(owners))
    on_facet = np.array(
        [[k for k, ends in enumerate(shape.middles, shape.vertices) if {*ends} <= {*f}] for f in shape.facets]
    )[local]
    middles = np.take_along_axis(cells[owners], on_facet, axis=1)
    straight = shape.straight_nodes(cells.shape[1])[on_facet] @ points[cells[owners, : shape.vertices]]
    return np.unique(middles), 1.5 * np.linalg.norm(points[middles] - straight, axis=-1).max(axis=1)


def _rounding(coordinates: np.ndarray) -> float:
    """How far rounding may have moved a point: by single precision, or by text with 5 to 7 digits."""
    values = abs(coordinates[coordinates != 0])
    units = 10 ** np.floor(np.log10(values))

    def share_round(digits: int) -> float:
        scaled = values / units * 10 ** (digits - 1)
        return float(np.mean(abs(scaled - np.round(scaled)) < 1e-6))

    halved = (values * 2**12 % 1 == 0).all()  # as 1/64, which has few digits and is exact
    for digits in () if halved else (5, 6, 7):
        if share_round(digits) == 1 and share_round(digits - 1) < 0.7:
            return max(2 * units.max() * 10.0 ** (1 - digits), SINGLE_PRECISION * values.max())
    return SINGLE_PRECISION * values.max()
