"""Gathering the fields of a solution on rank 0."""

from itertools import permutations

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ...fem.cells import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE, Shape, facets_of
from ...fem.parallel import global_count
from ...fem.periodic import LABEL, Periodicity, Seam, seams_of
from ...fem.spaces import basis_at, is_continuous, node_coordinates, nodes_on, reference_nodes, scalar_space
from ...fem.tape import private_tape
from ...solution import Solution
from ..saved.record import functions_of, is_trace
from .samples import Samples, limits_reached


def at_cell_nodes(function: fd.Function, space: WithGeometry) -> np.ndarray:
    """For each cell, those of the halo included, the function's values at the nodes of `space`."""
    weights = basis_at(scalar_space(function.function_space()), reference_nodes(space))
    weights[abs(weights) < 1e-14] = 0  # so that a side at x = 0 stays there
    values = function.dat.data_ro_with_halos[function.cell_node_map().values_with_halo]
    return values @ weights.T if values.ndim == 2 else weights @ values


def places_in_cells(space: WithGeometry) -> np.ndarray:
    """Where each owned cell has its nodes."""
    return at_cell_nodes(space.mesh().coordinates, space)[: space.mesh().cell_set.size]


def unfolded(cells: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A point for each place in which some cell has a node: the points, their nodes, and the cells."""
    slack = np.repeat(1e-4 * np.ptp(places, axis=1).max(axis=1), cells.shape[1])
    places, node_of = places.reshape(cells.size, -1), cells.ravel()
    point_of, pending = np.empty_like(node_of), np.arange(cells.size)
    chosen = pending[:0]
    while len(pending):  # each round takes one more place of every node that has one left
        _, first, group = np.unique(node_of[pending], return_index=True, return_inverse=True)
        there = abs(places[pending] - places[pending[first]][group]).max(axis=1) <= slack[pending]
        there[first] = True
        point_of[pending[there]] = len(chosen) + group[there]
        chosen, pending = np.concatenate([chosen, pending[first]]), pending[~there]
    return places[chosen], node_of[chosen], point_of.reshape(cells.shape)


def joined_seams(distinct: fd.Function) -> Periodicity:
    """Of the nodes on a joined seam, at most half are distinct."""
    space, tied = distinct.function_space(), distinct.dat.data_ro == 0
    mesh = space.mesh()
    facets = [_facets(mesh, seam) for seam in seams_of(mesh)]
    nodes = np.array([nodes_on(space, seam) for seam in facets])
    apart = np.zeros(len(mesh.exterior_facets.facets), dtype=bool)
    for own_facets, own in zip(facets, nodes, strict=True):
        alone = own & (nodes.sum(axis=0) == 1)  # no other seam can have tied these
        if global_count(mesh.comm, alone):
            joined = global_count(mesh.comm, alone & tied) > 0
        else:
            joined = 2 * global_count(mesh.comm, own & tied) >= global_count(mesh.comm, own)
        apart |= own_facets & (not joined)
    return Periodicity(mesh, apart)


def _facets(mesh: fd.MeshGeometry, seam: Seam) -> np.ndarray:
    plex = mesh.topology_dm
    present = [side for side in seam["sides"] if plex.hasLabel(LABEL) and plex.getStratumSize(LABEL, side)]
    points = [point for side in present for point in plex.getStratumIS(LABEL, side).indices]
    return np.isin(mesh.exterior_facets.facets, points)


_SHAPES = {
    "triangle": TRIANGLE,
    "quadrilateral": QUADRILATERAL,
    "tetrahedron": TETRAHEDRON,
    "hexahedron": HEXAHEDRON,
}
_BOX = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])
_UNSEEN = ("reaction", "held", "distinct")


@private_tape()
def sample(solution: Solution) -> Samples | None:
    """All ranks call this; only rank 0 gets the result."""
    mesh, functions = solution.state.function_space().mesh(), functions_of(solution)
    broken = not is_continuous(solution.state.function_space())
    space = fd.FunctionSpace(mesh, "CG", 1) if broken else scalar_space(solution.state.function_space())
    folded = not is_continuous(mesh.coordinates.function_space())
    seams = joined_seams(functions["distinct"]) if "distinct" in functions else None
    walls = mesh.exterior_facets.facet_cell.ravel() < mesh.cell_set.size
    if seams is not None:
        walls &= ~seams.facets
    shown = {name: function for name, function in functions.items() if name not in _UNSEEN}
    local = [
        places_in_cells(space) if folded else node_coordinates(space).dat.data_ro,
        space.dof_dset.lgmap.indices[space.cell_node_map().values],
        _sides(mesh, walls, mesh.comm.exscan(mesh.cell_set.size) or 0),
        np.empty(0) if seams is None else seams.masters(space),
        *(_local_values(function, space, walls) for function in shown.values()),
    ]
    gathered = [mesh.comm.gather(array) for array in local]
    if mesh.comm.rank > 0:
        return None

    points, cells, sides, masters, *fields = map(np.concatenate, gathered)
    values, nodes, vertices = dict(zip(shown, fields, strict=True)), np.arange(len(points)), None
    traces = {name: values.pop(name) for name, function in shown.items() if is_trace(function)}
    if folded:
        points, nodes, cells = unfolded(cells, points)
        values = values if broken else {name: nodal[nodes] for name, nodal in values.items()}
    if broken:
        vertices, cells = cells.ravel(), np.arange(cells.size).reshape(cells.shape)
        points, nodes = points[vertices], nodes[vertices]
    if seams is not None:
        nodes = np.unique(masters[nodes], return_inverse=True)[1]
    if "controlled" in values:  # it holds for all components alike
        values["controlled"] = values["controlled"].reshape(len(points), -1)[:, 0]
    shape = _SHAPES[mesh.ufl_cell().cellname]
    pieces = np.array(_linear_cells(shape, space))
    boundary = _boundary_facets(space, facets_of(shape, pieces), cells, sides)
    return Samples(
        shape,
        points,
        nodes,
        cells[:, pieces].reshape(-1, shape.vertices),
        boundary,
        values | limits_reached(values),
        vertices,
        {name: np.take_along_axis(rows, boundary % shape.vertices, axis=1) for name, rows in traces.items()},
        stepwise=solution.state.ufl_element().degree() == 0,
    )


def _local_values(function: fd.Function, space: WithGeometry, walls: np.ndarray) -> np.ndarray:
    """At the owned nodes of `space`; for a discontinuous function, at those of each owned cell."""
    own = function.function_space()
    if is_trace(function):
        return _trace_at_vertices(function, space, walls)
    if not is_continuous(own):
        return at_cell_nodes(function, space)[: space.mesh().cell_set.size].ravel()
    if scalar_space(own) == space:
        return function.dat.data_ro.reshape(-1, *own.value_shape)
    values = np.empty(space.node_set.total_size)
    values[space.cell_node_map().values_with_halo] = at_cell_nodes(function, space)
    return values[: space.node_set.size]


def _trace_at_vertices(trace: fd.Function, space: WithGeometry, walls: np.ndarray) -> np.ndarray:
    """For each masked boundary facet and each vertex of its cell, the value at the facet's nearest node."""
    own, mesh = trace.function_space(), space.mesh()
    by_side = own.finat_element.entity_dofs()[mesh.topological_dimension - 1]
    on_sides = np.array([by_side[side] for side in sorted(by_side)])
    gaps = np.linalg.norm(reference_nodes(own)[on_sides][:, None] - reference_nodes(space)[:, None], axis=3)
    nearest = np.take_along_axis(on_sides, gaps.argmin(axis=2), axis=1)
    cells, sides = _sides(mesh, walls).T
    return trace.dat.data_ro_with_halos[own.cell_node_map().values[cells[:, None], nearest[sides]]]


def _sides(mesh: fd.MeshGeometry, walls: np.ndarray, first_cell: int = 0) -> np.ndarray:
    """A row for each masked boundary facet: its cell, counted from `first_cell`, and which side it is."""
    facets = mesh.exterior_facets
    cells, sides = facets.facet_cell.ravel(), facets.local_facet_dat.data_ro_with_halos.ravel()
    return np.column_stack([cells + first_cell, sides])[walls]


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
