"""A solution as plain arrays on rank 0, for pictures and files."""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np

from ..domain.cells import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE, Shape, distinct_rows, facets_of
from ..domain.topology import boundary_nodes, node_coordinates, reference_nodes
from ..isolation import private_tape
from ..solution import FIELDS, Solution

_SHAPES = {
    "triangle": TRIANGLE,
    "quadrilateral": QUADRILATERAL,
    "tetrahedron": TETRAHEDRON,
    "hexahedron": HEXAHEDRON,
}
_BOX = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])


@dataclass(frozen=True)
class Samples:
    """The values at all nodes. A cell of higher degree is cut into linear cells between its nodes."""

    shape: Shape
    points: np.ndarray
    cells: np.ndarray
    on_boundary: np.ndarray
    values: dict[str, np.ndarray]

    @cached_property
    def boundary(self) -> np.ndarray:
        """The boundary facets of the linear cells."""
        facets = facets_of(self.shape, self.cells[self.on_boundary[self.cells].any(axis=1)])
        facets = facets[self.on_boundary[facets].all(axis=1)]
        first, count, _ = distinct_rows(facets)
        return facets[first[count == 1]]


@private_tape()
def sample(solution: Solution) -> Samples | None:
    """All ranks call this; only rank 0 gets the result."""
    space = solution.state.function_space()
    mesh = space.mesh()
    shape = _SHAPES[mesh.ufl_cell().cellname]
    functions = {name: getattr(solution, name) for name in FIELDS} | solution._inputs
    cells = space.dof_dset.lgmap.indices[space.cell_node_map().values]
    local = [
        node_coordinates(space).dat.data_ro,
        cells[:, _linear_cells(shape, space)].reshape(-1, shape.vertices),
        boundary_nodes(space),
        *(function.dat.data_ro for function in functions.values()),
    ]
    gathered = [mesh.comm.gather(array) for array in local]
    if mesh.comm.rank > 0:
        return None
    points, cells, on_boundary, *values = map(np.concatenate, gathered)
    return Samples(shape, points, cells, on_boundary, dict(zip(functions, values, strict=True)))


def _linear_cells(shape: Shape, space: Any) -> list[list[int]]:
    """The linear cells between the nodes of one element."""
    lattice = np.rint(reference_nodes(space) * space.ufl_element().degree()).astype(int)
    patterns = [_BOX[: shape.vertices, : shape.dimension]]
    if shape in (TRIANGLE, TETRAHEDRON):
        # In cumulative indices a simplex is made of the paths along the edges of unit cubes.
        lattice = lattice.cumsum(axis=1)
        steps = permutations(np.eye(shape.dimension, dtype=int))
        patterns = [np.cumsum([0 * path[0], *path], axis=0) for path in steps]
    node = {tuple(index): number for number, index in enumerate(lattice)}
    candidates = ([tuple(corner) for corner in base + pattern] for base in lattice for pattern in patterns)
    return [
        [node[corner] for corner in cell] for cell in candidates if all(corner in node for corner in cell)
    ]


def boundary_loops(samples: Samples) -> list[np.ndarray]:
    """In 2D, the nodes of each closed loop, counter-clockwise from its lower left, and longest first."""
    neighbours: dict[int, list[int]] = {}
    for a, b in samples.boundary.tolist():
        neighbours.setdefault(a, []).append(b)
        neighbours.setdefault(b, []).append(a)
    loops = []
    for start in sorted(neighbours, key=lambda node: (samples.points[node].sum(), samples.points[node, 1])):
        while neighbours[start]:
            loop = [start]
            while len(loop) == 1 or loop[-1] != start:
                loop.append(neighbours[loop[-1]].pop())
                neighbours[loop[-1]].remove(loop[-2])
            x, y = (samples.points[loop] - samples.points[start]).T
            loops.append(np.array(loop if x[:-1] @ y[1:] > x[1:] @ y[:-1] else loop[::-1]))
    return sorted(loops, key=lambda loop: -arc_length(samples.points[loop])[-1])


def arc_length(points: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()])
