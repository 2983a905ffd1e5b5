"""A solution as plain arrays on rank 0, for pictures and files."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import permutations

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ...fem.cells import (
    HEXAHEDRON,
    INTERVAL,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    Shape,
    distinct_rows,
    facets_of,
)
from ...fem.parallel import global_count
from ...fem.periodic import LABEL, Periodicity, Seam, seams_of
from ...fem.spaces import basis_at, is_continuous, node_points, nodes_on, reference_nodes, scalar_space
from ...fem.tape import private_tape
from ...solution import Solution, details_of
from ..saved.record import functions_of, is_trace
from .series import Series, series_of

_SHAPES = {
    "interval": INTERVAL,
    "triangle": TRIANGLE,
    "quadrilateral": QUADRILATERAL,
    "tetrahedron": TETRAHEDRON,
    "hexahedron": HEXAHEDRON,
}
_NOT_AT_POINTS = ("reaction", "held", "earlier_state", "distinct", "observed")
_SAME_VALUE = 1e-12  # relative: what rounding leaves of the range of a constant


@dataclass(frozen=True)
class Samples:
    """The values at all points, with a column for each component of a vector.

    A cell of higher degree is cut into linear cells between its nodes. A node on a periodic seam has a
    point on each side. For a discontinuous state, each cell has points of its own.

    Attributes:
        nodes: the node of each point, numbered without gaps.
        values: the fields, by the names that they have in files.
        boundary: the facets of the linear cells on the domain's boundary, which a seam is not.
        vertices: for a discontinuous state, the number that each point would have for a continuous one.
        traces: the fields that live on the facets, at each corner of `boundary`.
        stepwise: the fields are constant on each cell or facet.
        axes: the names of the coordinates.
        observed: the weight of the target in each of `cells`, if the problem has `observe`.
        series: in time, all levels. `values` are then those of the last.
    """

    shape: Shape
    points: np.ndarray
    nodes: np.ndarray
    cells: np.ndarray
    boundary: np.ndarray
    values: dict[str, np.ndarray]
    vertices: np.ndarray | None = None
    traces: dict[str, np.ndarray] = field(default_factory=dict)
    stepwise: bool = False
    axes: str = "xyz"
    observed: np.ndarray | None = None
    series: Series | None = None

    def at(self, level: int) -> "Samples":
        """Those of one level in time, which look like those of a steady problem."""
        assert self.series is not None
        changing = {name: self.series.values(name, np.array([level]))[0] for name in self.series.fields}
        return replace(self, values=self.values | changing | active_sets(changing), series=None)

    @cached_property
    def surface(self) -> np.ndarray:
        """The facets that one sees from outside: the boundary, and both sides of each seam."""
        vertices = np.arange(len(self.points)) if self.vertices is None else self.vertices
        if vertices.max() == self.nodes.max():
            return self.boundary
        facets = facets_of(self.shape, self.cells)
        return facets[unshared(vertices[facets])]

    @cached_property
    def box(self) -> np.ndarray:
        """The least and the largest coordinates."""
        corners = self.points[self.surface.ravel()]
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    @property
    def extent(self) -> np.ndarray:
        """The length of the domain along each axis."""
        return self.box[1] - self.box[0]

    @cached_property
    def constant_target(self) -> np.ndarray | None:
        """The target's value, if there is a target and it is the same at all points."""
        target = self.values.get("target")
        if target is None or not np.isfinite(target).all():
            return None
        return target[0] if np.ptp(target, axis=0).max() <= _SAME_VALUE * abs(target).max() else None

    def is_spatial(self, values: np.ndarray) -> bool:
        """Whether the values are vectors with a component for each axis."""
        return values.shape[1:] == (self.shape.dimension,)

    def components(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The columns by name: x, y and z, or else their numbers. A scalar's name is empty."""
        if values.ndim == 1:
            return {"": values}
        names = self.axes if self.is_spatial(values) else map(str, range(values.shape[1]))
        return dict(zip(names, values.T, strict=False))

    def triangles(self) -> np.ndarray:
        """The cells in 2D, with each quadrilateral cut in two."""
        cells = self.cells
        return cells if cells.shape[1] == 3 else np.concatenate([cells[:, :3], cells[:, [0, 2, 3]]])


def unshared(facets: np.ndarray) -> np.ndarray:
    """The numbers of the facets that occur once. Among those of all cells, they make the surface."""
    first, count, _ = distinct_rows(facets)
    return first[count == 1]


# Bounds on the state

SIGNS = {"lower": -1, "upper": 1}  # of the multiplier at each bound
# Distances from a bound, relative to the largest |u|:
TOUCHING = 1e-8  # the violation that a converged solution may have
PRESSING = 1e-6  # the error that it may have


def room_left(values: Mapping[str, np.ndarray], side: str) -> np.ndarray:
    """The state's distance from a bound. It is negative beyond it, and infinite where there is none."""
    return SIGNS[side] * (values[f"state_{side}"] - values["state"])


def active_sets(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The masks at the state's bounds. The multiplier alone would miss a node that touches without force."""
    if "state_multiplier" not in values:
        return {}
    size = abs(values["state"]).max()
    active = {}
    for side, sign in SIGNS.items():
        slack = size * np.where(sign * values["state_multiplier"] > 0, PRESSING, TOUCHING)
        active[f"state_active_{side}"] = (room_left(values, side) <= slack).astype(float)
    return active


# Gathering a solution


@dataclass(frozen=True)
class _Elements:
    """The elements of the whole mesh, before they are cut into linear cells.

    Attributes:
        nodes, vertices: as in `Samples`.
        cells: the points of each element.
    """

    points: np.ndarray
    nodes: np.ndarray
    cells: np.ndarray
    vertices: np.ndarray | None = None


@private_tape()
def sample(solution: Solution) -> Samples | None:
    """All ranks call this; only rank 0 gets the result."""
    state_space = solution.state.function_space()
    mesh = state_space.mesh()
    discontinuous = not is_continuous(state_space)
    space = fd.FunctionSpace(mesh, "CG", 1) if discontinuous else scalar_space(state_space)
    folded = not is_continuous(mesh.coordinates.function_space())  # as Firedrake's periodic meshes are
    distinct = details_of(solution).distinct
    seams = None if distinct is None else _joined_seams(distinct)
    walls = mesh.exterior_facets.facet_cell.ravel() < mesh.cell_set.size
    if seams is not None:
        walls &= ~seams.facets
    shown = {name: f for name, f in functions_of(solution).items() if name not in _NOT_AT_POINTS}

    def gathered(local: np.ndarray) -> np.ndarray:
        parts = mesh.comm.gather(local)
        return local if parts is None else np.concatenate(parts)

    places = gathered(_places_in_cells(space) if folded else node_points(space))
    cells = gathered(space.dof_dset.lgmap.indices[space.cell_node_map().values])
    sides = gathered(_sides(mesh, walls, first_cell=mesh.comm.exscan(mesh.cell_set.size) or 0))
    masters = None if seams is None else gathered(seams.masters(space))
    values = {name: gathered(_local_values(function, space, walls)) for name, function in shown.items()}
    observed = details_of(solution).observed
    weights = (
        None if observed is None else gathered(observed.dat.data_ro[observed.cell_node_map().values[:, 0]])
    )
    series = series_of(solution, shown, space)
    if mesh.comm.rank > 0:
        return None

    traces = {name: values.pop(name) for name, function in shown.items() if is_trace(function)}
    elements = _unfolded(cells, places) if folded else _Elements(places, np.arange(len(places)), cells)
    if discontinuous:
        elements = _with_points_of_their_own(elements)
    elif folded:
        values = {name: nodal[elements.nodes] for name, nodal in values.items()}
        series = None if series is None else series.at_nodes(elements.nodes)
    if masters is not None:
        elements = replace(elements, nodes=np.unique(masters[elements.nodes], return_inverse=True)[1])
    if "controlled" in values:  # it holds for all components alike
        values["controlled"] = values["controlled"].reshape(len(elements.points), -1)[:, 0]

    shape = _SHAPES[mesh.ufl_cell().cellname]
    pieces = _linear_cells(shape, space)
    boundary = _boundary_facets(space, facets_of(shape, pieces), elements.cells, sides)
    corners = boundary % shape.vertices  # where there are traces, each cell has points of its own
    return Samples(
        shape,
        elements.points,
        elements.nodes,
        elements.cells[:, pieces].reshape(-1, shape.vertices),
        boundary,
        values | active_sets(values),
        elements.vertices,
        traces={name: np.take_along_axis(rows, corners, axis=1) for name, rows in traces.items()},
        stepwise=solution.state.ufl_element().degree() == 0,
        observed=None if weights is None else weights.repeat(len(pieces)),
        series=series,
    )


def _with_points_of_their_own(elements: _Elements) -> _Elements:
    vertices = elements.cells.ravel()
    cells = np.arange(elements.cells.size).reshape(elements.cells.shape)
    return _Elements(elements.points[vertices], elements.nodes[vertices], cells, vertices)


def _local_values(function: fd.Function, space: WithGeometry, walls: np.ndarray) -> np.ndarray:
    """At the owned nodes of `space`; for a discontinuous function, at those of each owned cell."""
    own = function.function_space()
    if is_trace(function):
        return _trace_at_vertices(function, space, walls)
    if not is_continuous(own):
        return _at_cell_nodes(function, space)[: space.mesh().cell_set.size].ravel()
    if scalar_space(own) == space:
        return function.dat.data_ro.reshape(-1, *own.value_shape)
    values = np.empty(space.node_set.total_size)
    values[space.cell_node_map().values_with_halo] = _at_cell_nodes(function, space)
    return values[: space.node_set.size]


_ROUNDING_OF_BASIS = 1e-14


def _at_cell_nodes(function: fd.Function, space: WithGeometry) -> np.ndarray:
    """For each cell, those of the halo included, the function's values at the nodes of `space`."""
    weights = basis_at(scalar_space(function.function_space()), reference_nodes(space))
    weights[abs(weights) < _ROUNDING_OF_BASIS] = 0  # so that a side at x = 0 stays there
    values = function.dat.data_ro_with_halos[function.cell_node_map().values_with_halo]
    return values @ weights.T if values.ndim == 2 else weights @ values


def _trace_at_vertices(trace: fd.Function, space: WithGeometry, walls: np.ndarray) -> np.ndarray:
    """For each masked boundary facet and each vertex of its cell, the value at the facet's nearest node."""
    own = trace.function_space()
    by_side = own.finat_element.entity_dofs()[space.mesh().topological_dimension - 1]
    on_sides = np.array([by_side[side] for side in sorted(by_side)])
    gaps = np.linalg.norm(reference_nodes(own)[on_sides][:, None] - reference_nodes(space)[:, None], axis=3)
    nearest = np.take_along_axis(on_sides, gaps.argmin(axis=2), axis=1)
    cells, sides = _sides(space.mesh(), walls).T
    return trace.dat.data_ro_with_halos[own.cell_node_map().values[cells[:, None], nearest[sides]]]


def _sides(mesh: fd.MeshGeometry, walls: np.ndarray, first_cell: int = 0) -> np.ndarray:
    """A row for each masked boundary facet: its cell, counted from `first_cell`, and which side it is."""
    cells = mesh.exterior_facets.facet_cell.ravel()
    sides = mesh.exterior_facets.local_facet_dat.data_ro_with_halos.ravel()
    return np.column_stack([cells + first_cell, sides])[walls]


# Cutting elements into linear cells

_UNIT_CUBE = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
)


def _linear_cells(shape: Shape, space: WithGeometry) -> np.ndarray:
    """The linear cells between the nodes of one element, as rows of the nodes' local numbers."""
    lattice = np.rint(reference_nodes(space) * space.ufl_element().degree()).astype(int)
    if shape in (TRIANGLE, TETRAHEDRON):
        # Freudenthal's subdivision: in cumulative indices, each piece is a path along a unit cube's edges.
        lattice = lattice.cumsum(axis=1)
        origin = np.zeros(shape.dimension, dtype=int)
        paths = permutations(np.eye(shape.dimension, dtype=int))
        patterns = [np.cumsum([origin, *path], axis=0) for path in paths]
    else:
        patterns = [_UNIT_CUBE[: shape.vertices, : shape.dimension]]
    node_at = {tuple(index): number for number, index in enumerate(lattice)}
    cells = []
    for base in lattice:
        for pattern in patterns:
            corners = [node_at.get(tuple(corner)) for corner in base + pattern]
            if None not in corners:
                cells.append(corners)
    return np.array(cells)


def _boundary_facets(
    space: WithGeometry, facets: np.ndarray, cells: np.ndarray, sides: np.ndarray
) -> np.ndarray:
    """Of the linear `facets` in one element, those on each of the boundary's sides."""
    closures = space.finat_element.entity_closure_dofs()[space.mesh().topological_dimension - 1]
    on_side = np.array([facets[np.isin(facets, closures[side]).all(axis=1)] for side in sorted(closures)])
    return cells[sides[:, :1, None], on_side[sides[:, 1]]].reshape(-1, facets.shape[1])


# Periodic meshes

_SAME_PLACE = 1e-4  # of a cell's size: far above rounding, and far below a period


def _places_in_cells(space: WithGeometry) -> np.ndarray:
    """Where each owned cell has its nodes."""
    return np.atleast_3d(_at_cell_nodes(space.mesh().coordinates, space)[: space.mesh().cell_set.size])


def _unfolded(cells: np.ndarray, places_in_cells: np.ndarray) -> _Elements:
    """A node gets a point for each place in which some cell has it."""
    slack = np.repeat(_SAME_PLACE * np.ptp(places_in_cells, axis=1).max(axis=1), cells.shape[1])
    places = places_in_cells.reshape(cells.size, -1)
    node_of = cells.ravel()
    point_of = np.empty_like(node_of)
    pending = np.arange(cells.size)
    chosen = pending[:0]
    while len(pending):  # each round takes one more place of every node that has one left
        _, first, group = np.unique(node_of[pending], return_index=True, return_inverse=True)
        there = abs(places[pending] - places[pending[first]][group]).max(axis=1) <= slack[pending]
        there[first] = True
        point_of[pending[there]] = len(chosen) + group[there]
        chosen = np.concatenate([chosen, pending[first]])
        pending = pending[~there]
    return _Elements(places[chosen], node_of[chosen], point_of.reshape(cells.shape))


def _joined_seams(distinct: fd.Function) -> Periodicity:
    """Which of the mesh's seams the problem has joined. Of the nodes on one, at most half are distinct."""
    space = distinct.function_space()
    mesh = space.mesh()
    tied = distinct.dat.data_ro == 0
    facets = [_facets_on(mesh, seam) for seam in seams_of(mesh)]
    nodes = np.array([nodes_on(space, seam) for seam in facets])
    apart = np.zeros(len(mesh.exterior_facets.facets), dtype=bool)
    for own_facets, own in zip(facets, nodes, strict=True):
        alone = own & (nodes.sum(axis=0) == 1)  # no other seam can have tied these
        if global_count(mesh.comm, alone):
            joined = global_count(mesh.comm, alone & tied) > 0
        else:
            joined = 2 * global_count(mesh.comm, own & tied) >= global_count(mesh.comm, own)
        if not joined:
            apart |= own_facets
    return Periodicity(mesh, apart)


def _facets_on(mesh: fd.MeshGeometry, seam: Seam) -> np.ndarray:
    plex = mesh.topology_dm
    present = [side for side in seam["sides"] if plex.hasLabel(LABEL) and plex.getStratumSize(LABEL, side)]
    points = [point for side in present for point in plex.getStratumIS(LABEL, side).indices]
    return np.isin(mesh.exterior_facets.facets, points)
