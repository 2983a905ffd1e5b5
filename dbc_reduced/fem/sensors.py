"""Sensors: their readings, and the matrix that evaluates a function at their positions."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from scipy import sparse

from ..errors import InputError
from .algebra import from_rows, owned_size
from .cells import point_tree
from .nodal import place
from .parallel import global_count, global_max
from .spaces import basis_at, cell_points, facet_nodes, scalar_space

REACH = 0.5  # in cells: how far outside the mesh a sensor is looked for
ON_FACET = 1e-9  # in cells: what rounding leaves of the distance of a point on a facet
SAME_VERTEX = 1e-6  # of the smallest facet: two vertices that are nearer are one
ROUNDING = 5e-4  # of the domain's extent: coordinates written with three or four digits
CORNER = np.cos(np.radians(50))  # a boundary that turns by more has a corner there, not a curve


@dataclass(frozen=True, eq=False)
class Sensors:
    """A table of sensors. It holds read-only copies of the arrays that it is given.

    Attributes:
        points: A row of coordinates for each sensor.
        values, weights: What each has measured, and its weight in the cost.
        rows: Each sensor's line of the file, or row of the array, counted from 1.
        origin: The path of the file, or "".
        times: In a time-dependent problem, that of each reading. A sensor then has a row for each.
        names: From a logger's table, the name of each reading's column.
        missing: How many readings the table lacks. They have no rows here.
        logged_times: From a logger's table, the times of all its rows, which rise.
    """

    points: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    rows: np.ndarray
    origin: str = ""
    times: np.ndarray | None = None
    names: np.ndarray | None = None
    missing: int = 0
    logged_times: np.ndarray | None = None

    def __post_init__(self) -> None:
        types = {
            "points": float,
            "values": float,
            "weights": float,
            "rows": int,
            "times": float,
            "names": str,
            "logged_times": float,
        }
        for name, dtype in types.items():
            if getattr(self, name) is None:
                continue
            array: np.ndarray = np.array(getattr(self, name), dtype=dtype, order="C")
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """So that a copy, or one sent to another rank, is read-only too."""
        return Sensors, tuple(getattr(self, field.name) for field in fields(self))

    def chosen(self, which: np.ndarray) -> "Sensors":
        """Return the table of those readings alone, given by their numbers or by a mask."""
        return replace(
            self,
            points=self.points[which],
            values=self.values[which],
            weights=self.weights[which],
            rows=self.rows[which],
            times=None if self.times is None else self.times[which],
            names=None if self.names is None else self.names[which],
        )


@dataclass(frozen=True)
class Readings:
    """The sensors, and the `fitted` state's value at each. All ranks hold all, in the order of their rows."""

    sensors: Sensors
    fitted: np.ndarray

    @property
    def differences(self) -> np.ndarray:
        """The fitted values less the measured ones."""
        return self.fitted - self.sensors.values

    @property
    def misfit(self) -> float:
        """The root mean square of the differences, without the weights."""
        return float(np.sqrt(np.mean(self.differences**2)))


def point_evaluation(space: WithGeometry, sensors: Sensors) -> tuple[PETSc.Mat, np.ndarray]:
    """Return the matrix from nodal values to the values at the sensors, and the sensor of each owned row.

    A sensor just outside the mesh, as on a curved wall, reads the nearest cell's polynomial there. One that
    is further out is an `InputError`.
    """
    mesh = space.mesh()
    located = _locate(mesh, sensors.points)
    _reject_outsiders(mesh, sensors, located)
    basis = basis_at(space, located.places)
    nodes = space.dof_dset.lgmap.indices[space.cell_node_map().values_with_halo[located.cells]]
    count, nodes_per_cell = nodes.shape
    starts = np.arange(count + 1) * nodes_per_cell
    rows = sparse.csr_array((basis.ravel(), nodes.ravel(), starts), (count, space.dim()))
    rows.sum_duplicates()
    return from_rows(mesh.comm, rows, owned_size(space)), located.sensors


class _Located(NamedTuple):
    """The sensors that lie in or near this rank's cells."""

    sensors: np.ndarray  # their numbers
    cells: np.ndarray
    places: np.ndarray  # in the reference cell


def _locate(mesh: fd.MeshGeometry, points: np.ndarray) -> _Located:
    tolerance = mesh.tolerance
    mesh.tolerance = REACH
    try:
        cloud = fd.VertexOnlyMesh(mesh, points, missing_points_behaviour="ignore", reorder=False)
    finally:
        mesh.tolerance = tolerance
    count = cloud.cell_set.size
    # Despite its documentation, cell_global_index is in the swarm's order.
    sensors = cloud.cell_global_index[cloud.cell_closure[:count, -1]]
    assert np.array_equal(cloud.coordinates.dat.data_ro.ravel(), points[sensors].ravel())
    # Copies, since these arrays are views of the cloud's memory.
    cells = np.array(cloud.cell_parent_cell_list[:count])
    places = np.array(cloud.reference_coordinates.dat.data_ro[:count])
    return _Located(sensors, cells, places.reshape(count, mesh.geometric_dimension))


def _reject_outsiders(mesh: fd.MeshGeometry, sensors: Sensors, located: _Located) -> None:
    clipped = np.clip(located.places, 0, 1)
    if mesh.ufl_cell().is_simplex:
        clipped /= np.maximum(clipped.sum(axis=1, keepdims=True), 1)
    outside = abs(clipped - located.places).max(axis=1, initial=0) > ON_FACET
    accepted = ~outside
    if global_count(mesh.comm, outside):
        scalars = scalar_space(mesh.coordinates.function_space())
        of_cells = cell_points(mesh)[located.cells[outside]]
        on_boundary = np.einsum("pn,pnd->pd", basis_at(scalars, clipped[outside]), of_cells)
        distances = np.linalg.norm(sensors.points[located.sensors[outside]] - on_boundary, axis=1)
        accepted[outside] = distances <= _allowed_gaps(mesh, on_boundary)
    found = np.concatenate(mesh.comm.allgather(located.sensors[accepted]))
    lost = np.setdiff1d(np.arange(len(sensors.points)), found)
    if len(lost):
        origin = f"{sensors.origin}: " if sensors.origin else ""
        others = f", like {len(lost) - 1} more" if len(lost) > 1 else ""
        which = (
            f"in row {sensors.rows[lost[0]]}" if sensors.names is None else repr(str(sensors.names[lost[0]]))
        )
        raise InputError(
            "measurements",
            f"{origin}the sensor {which}, at {place(sensors.points[lost[0]])}, "
            f"lies outside the domain{others}; check the units and the order of the columns",
        )


def _allowed_gaps(mesh: fd.MeshGeometry, points: np.ndarray) -> np.ndarray:
    """Return how far outside the mesh a sensor may lie, beside each of these points of its boundary.

    A chord h of a curve that turns by θ along it leaves a gap of hθ/8. Twice that is allowed, and the
    rounding of the sensor's coordinates, up to h/4. In 1D only the rounding counts, since `REACH`
    keeps the sensor near.
    """
    if mesh.geometric_dimension == 1:
        x = mesh.coordinates.dat.data_ro
        return np.full(len(points), ROUNDING * (global_max(mesh.comm, x) + global_max(mesh.comm, -x)))
    vertices = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(mesh.coordinates)
    owned = facet_nodes(fd.FunctionSpace(mesh, "CG", 1))[: mesh.exterior_facets.set.size]
    facets = np.concatenate(mesh.comm.allgather(vertices.dat.data_ro_with_halos[owned]))
    sizes = np.linalg.norm(facets[:, 1:] - facets[:, :1], axis=2).max(axis=1)
    extent = np.ptp(facets, axis=(0, 1)).max()
    allowed = sizes * _turning_angles(facets, sizes) / 4 + np.minimum(ROUNDING * extent, sizes / 4)
    nearest = point_tree(facets.mean(axis=1)).query(points)[1]
    return allowed[nearest]


def _turning_angles(facets: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return for each facet, given by its vertices, the largest angle to a neighbour short of a corner."""
    _, vertex_count, dimension = facets.shape
    edges = facets[:, 1:] - facets[:, :1]
    normals = edges[:, 0, ::-1] * [1, -1] if dimension == 2 else np.cross(edges[:, 0], edges[:, 1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    vertices = point_tree(facets.reshape(-1, dimension))
    shared_vertices = vertices.query_pairs(SAME_VERTEX * sizes.min(), output_type="ndarray")
    first, second = (shared_vertices // vertex_count).T
    cosines = abs((normals[first] * normals[second]).sum(axis=1))
    between = np.where(cosines > CORNER, np.arccos(np.minimum(cosines, 1)), 0)
    angles = np.zeros(len(facets))
    np.maximum.at(angles, first, between)
    np.maximum.at(angles, second, between)
    return angles
