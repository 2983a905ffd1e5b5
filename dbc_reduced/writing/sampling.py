"""A solution as plain arrays on rank 0, for pictures and files."""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ..domain.cells import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE, Shape, distinct_rows, facets_of
from ..domain.topology import node_coordinates, reference_nodes
from ..isolation import private_tape
from ..solution import FIELDS, Solution, details_of
from .places import places_in_cells, unfolded

_SHAPES = {
    "triangle": TRIANGLE,
    "quadrilateral": QUADRILATERAL,
    "tetrahedron": TETRAHEDRON,
    "hexahedron": HEXAHEDRON,
}
_BOX = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])


@dataclass(frozen=True)
class Samples:
    """The values at all nodes. A cell of higher degree is cut into linear cells between its nodes.

    Point k is node k. A node on a periodic seam lies in several places, and its further points come last.
    """

    shape: Shape
    points: np.ndarray
    nodes: np.ndarray  # of each point
    cells: np.ndarray
    boundary: np.ndarray  # the facets of the linear cells on the domain's boundary, which a seam is not
    values: dict[str, np.ndarray]

    @cached_property
    def surface(self) -> np.ndarray:
        """The facets that one sees from outside: the boundary, and both sides of each seam."""
        if len(self.points) == self.nodes.max() + 1:
            return self.boundary
        facets = facets_of(self.shape, self.cells)
        first, count, _ = distinct_rows(facets)
        return facets[first[count == 1]]


@private_tape()
def sample(solution: Solution) -> Samples | None:
    """All ranks call this; only rank 0 gets the result."""
    space = solution.state.function_space()
    mesh = space.mesh()
    shape = _SHAPES[mesh.ufl_cell().cellname]
    functions = {name: getattr(solution, name) for name in FIELDS} | details_of(solution).inputs
    continuous = mesh.coordinates.ufl_element() in fd.H1
    local = [
        node_coordinates(space).dat.data_ro if continuous else places_in_cells(space),
        space.dof_dset.lgmap.block_indices[space.cell_node_map().values],
        _boundary_sides(mesh),
        *(function.dat.data_ro for function in functions.values()),
    ]
    gathered = [mesh.comm.gather(array) for array in local]
    if mesh.comm.rank > 0:
        return None
    points, cells, sides, *values = map(np.concatenate, gathered)
    nodes = np.arange(len(points))
    if not continuous:
        points, nodes, cells = unfolded(cells, points)
        values = [nodal[nodes] for nodal in values]
    pieces = np.array(_linear_cells(shape, space))
    return Samples(
        shape,
        points,
        nodes,
        cells[:, pieces].reshape(-1, shape.vertices),
        _boundary_facets(space, facets_of(shape, pieces), cells, sides),
        dict(zip(functions, values, strict=True)),
    )


def _boundary_sides(mesh: fd.MeshGeometry) -> np.ndarray:
    """A row for each boundary facet of an owned cell: the cell among those of all ranks, and which side."""
    facets, owned = mesh.exterior_facets, mesh.cell_set.size
    cells, sides = facets.facet_cell.ravel(), facets.local_facet_dat.data_ro_with_halos.ravel()
    return np.column_stack([cells + (mesh.comm.exscan(owned) or 0), sides])[cells < owned]


def _boundary_facets(
    space: WithGeometry, facets: np.ndarray, cells: np.ndarray, sides: np.ndarray
) -> np.ndarray:
    """Of the linear `facets` in one element, those on each of the boundary's sides."""
    closures = space.finat_element.entity_closure_dofs()[space.mesh().topological_dimension - 1]
    on_side = np.array([facets[np.isin(facets, closures[side]).all(axis=1)] for side in sorted(closures)])
    return cells[sides[:, :1, None], on_side[sides[:, 1]]].reshape(-1, facets.shape[1])


def _linear_cells(shape: Shape, space: WithGeometry) -> list[list[int]]:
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
