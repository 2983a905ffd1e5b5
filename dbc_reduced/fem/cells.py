"""The cell shapes, in the node order of VTK and meshio."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

Corners = tuple[tuple[int, ...], ...]


def _corners(listing: str) -> Corners:
    """Read "01 12" as ((0, 1), (1, 2))."""
    return tuple(tuple(map(int, word)) for word in listing.split())


@dataclass(frozen=True)
class Shape:
    """A kind of cell. `Corners` list groups of its vertices, by their local numbers."""

    name: str
    dimension: int
    vertices: int
    facets: Corners  # oriented outwards
    frames: Corners  # a corner and its neighbours, in right-handed order
    middles: Corners  # the vertices between which each second-order node lies

    def straight_nodes(self, count: int) -> np.ndarray:
        """Return the weights that give the first `count` nodes of a straight cell from its vertices."""
        parents = [(vertex,) for vertex in range(self.vertices)] + list(self.middles)
        return np.array([np.bincount(p, minlength=self.vertices) / len(p) for p in parents[:count]])


INTERVAL = Shape("line", 1, 2, _corners("0 1"), _corners("01"), _corners("01"))
TRIANGLE = Shape("triangle", 2, 3, _corners("01 12 20"), _corners("012"), _corners("01 12 20"))
QUADRILATERAL = Shape(
    "quad", 2, 4, _corners("01 12 23 30"), _corners("013 120 231 302"), _corners("01 12 23 30 0123")
)
TETRAHEDRON = Shape(
    "tetra", 3, 4, _corners("021 013 123 032"), _corners("0123"), _corners("01 12 20 03 13 23")
)
HEXAHEDRON = Shape(
    "hexahedron",
    3,
    8,
    _corners("0473 1265 0154 3762 0321 4567"),
    _corners("0134 1205 2316 3027 4750 5461 6572 7643"),
    _corners("01 12 23 30 45 56 67 74 04 15 26 37 0473 1265 0154 3762 0321 4567 01234567"),
)
SHAPES = {  # of the cells that are read from files
    "triangle": TRIANGLE,
    "triangle6": TRIANGLE,
    "quad": QUADRILATERAL,
    "quad8": QUADRILATERAL,
    "quad9": QUADRILATERAL,
    "tetra": TETRAHEDRON,
    "tetra10": TETRAHEDRON,
    "hexahedron": HEXAHEDRON,
    "hexahedron20": HEXAHEDRON,
    "hexahedron27": HEXAHEDRON,
}


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Group the rows that hold the same numbers, in any order.

    Returns:
        The first row of each group, the size of each group, and the group of each row.
    """
    keys = np.sort(rows, axis=1)
    starts = np.ones(len(rows), dtype=bool)
    low = int(keys.min(initial=0))
    base = int(keys.max(initial=0)) - low + 1
    if base ** keys.shape[1] < 2**63:  # one integer per row sorts several times faster
        packed = (keys.astype(np.int64) - low) @ base ** np.arange(keys.shape[1])
        order = np.argsort(packed, kind="stable")
        starts[1:] = np.diff(packed[order]) != 0
    else:
        order = np.lexsort(keys.T)
        starts[1:] = (keys[order[1:]] != keys[order[:-1]]).any(axis=1)
    group = np.empty(len(rows), dtype=int)
    group[order] = np.cumsum(starts) - 1
    return order[starts], np.bincount(group), group


def facets_of(shape: Shape, cells: np.ndarray) -> np.ndarray:
    """Return a row of vertices for each facet of each cell, cell by cell."""
    return cells[:, shape.facets].reshape(-1, len(shape.facets[0]))


def corner_volumes(shape: Shape, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the Jacobian determinant at each frame of each cell, with the frame's longest edge as unit."""
    frames = np.array(shape.frames).T
    origins = np.take(points, cells[:, frames[0]], axis=0)
    edges = [np.take(points, cells[:, ends], axis=0) - origins for ends in frames[1:]]
    longest = np.sqrt(np.max([np.einsum("...i,...i", edge, edge) for edge in edges], axis=0))
    if len(edges) == 2:
        volumes = edges[0][..., 0] * edges[1][..., 1] - edges[0][..., 1] * edges[1][..., 0]
    else:
        volumes = np.einsum("...i,...i", np.cross(edges[0], edges[1]), edges[2])
    return volumes / np.where(longest > 0, longest, 1) ** len(edges)


def point_tree(points: np.ndarray) -> KDTree:
    """Return a tree for finding the nearest of these points.

    It is not balanced, since SciPy would split just above a median of 0, at a subnormal number. Firedrake's
    kernels make the processor flush those to 0, and SciPy then recurses until it crashes.
    """
    return KDTree(points, balanced_tree=False)
