"""Sensors: their readings, and the matrix that evaluates a function at their positions."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from scipy import sparse

from ..errors import InputError
from .algebra import from_rows, owned_size
from .cells import point_tree
from .nodal import place
from .spaces import basis_at, facet_nodes, scalar_space


@dataclass(frozen=True, eq=False)
class Sensors:
    """It holds read-only copies of the arrays that it is given.

    Attributes:
        points: one row of coordinates for each sensor.
        rows: each sensor's line of the file, or row of the array, counted from 1.
        origin: the path of the file, or "".
    """

    points: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    rows: np.ndarray
    origin: str = ""

    def __post_init__(self) -> None:
        for name in ("points", "values", "weights", "rows"):
            array = np.array(getattr(self, name), dtype=int if name == "rows" else float, order="C")
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """So that a copy, or one sent to another rank, is read-only too."""
        return Sensors, (self.points, self.values, self.weights, self.rows, self.origin)


@dataclass(frozen=True)
class Readings:
    """All ranks hold all sensors, in the order of their rows."""

    sensors: Sensors
    fitted: np.ndarray

    @property
    def differences(self) -> np.ndarray:
        return self.fitted - self.sensors.values

    @property
    def misfit(self) -> float:
        """The root mean square, without the weights."""
        return float(np.sqrt(np.mean(self.differences**2)))


REACH = 0.5  # in cells: how far outside a point is looked for
ROUNDING = 5e-4  # of the domain's extent: coordinates written with three or four digits
CORNER = np.cos(np.radians(50))  # a boundary that turns by more has a corner there, not a curve


def point_evaluation(space: WithGeometry, sensors: Sensors) -> tuple[PETSc.Mat, np.ndarray]:
    """The matrix from nodal values to values at the sensors, and the sensor of each owned row."""
    mesh, tolerance = space.mesh(), space.mesh().tolerance
    mesh.tolerance = REACH
    try:
        cloud = fd.VertexOnlyMesh(mesh, sensors.points, missing_points_behaviour="ignore", reorder=False)
    finally:
        mesh.tolerance = tolerance
    count = cloud.cell_set.size
    # Despite its documentation, cell_global_index is in the swarm's order.
    ours, cells = cloud.cell_global_index[cloud.cell_closure[:count, -1]], cloud.cell_parent_cell_list[:count]
    assert np.array_equal(cloud.coordinates.dat.data_ro.ravel(), sensors.points[ours].ravel())
    places = cloud.reference_coordinates.dat.data_ro[:count].reshape(count, mesh.geometric_dimension)
    _reject_outsiders(mesh, sensors, ours, cells, places)

    basis, nodes = (
        basis_at(space, places),
        space.dof_dset.lgmap.indices[space.cell_node_map().values_with_halo[cells]],
    )
    rows = sparse.csr_array(
        (basis.ravel(), nodes.ravel(), np.arange(count + 1) * nodes.shape[1]), (count, space.dim())
    )
    rows.sum_duplicates()
    return from_rows(mesh.comm, rows, owned_size(space)), ours


def _reject_outsiders(
    mesh: fd.MeshGeometry, sensors: Sensors, ours: np.ndarray, cells: np.ndarray, places: np.ndarray
) -> None:
    inside = np.clip(places, 0, 1)
    if mesh.ufl_cell().is_simplex:
        inside /= np.maximum(inside.sum(axis=1, keepdims=True), 1)
    beyond = abs(inside - places).max(axis=1, initial=0) > 1e-9
    accepted = ours[~beyond]
    if any(mesh.comm.allgather(beyond.any())):
        scalars = scalar_space(mesh.coordinates.function_space())
        corners = mesh.coordinates.dat.data_ro_with_halos[
            scalars.cell_node_map().values_with_halo[cells[beyond]]
        ]
        near = np.einsum("pn,pnd->pd", basis_at(scalars, inside[beyond]), corners)
        points = sensors.points[ours[beyond]]
        accepted = np.concatenate([accepted, ours[beyond][_within_gap(mesh, points, near)]])
    lost = np.setdiff1d(np.arange(len(sensors.points)), np.concatenate(mesh.comm.allgather(accepted)))
    if len(lost):
        origin = f"{sensors.origin}: " if sensors.origin else ""
        others = f", like {len(lost) - 1} more" if len(lost) > 1 else ""
        raise InputError(
            "measurements",
            f"{origin}the sensor in row {sensors.rows[lost[0]]}, at {place(sensors.points[lost[0]])}, "
            f"lies outside the domain{others}; check the units and the order of the columns",
        )


def _within_gap(mesh: fd.MeshGeometry, points: np.ndarray, near: np.ndarray) -> np.ndarray:
    """A chord h of a curve that turns by θ along it leaves a gap of hθ/8. Twice that is allowed."""
    vertices = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(mesh.coordinates)
    owned = facet_nodes(fd.FunctionSpace(mesh, "CG", 1))[: mesh.exterior_facets.set.size]
    facets = np.concatenate(mesh.comm.allgather(vertices.dat.data_ro_with_halos[owned]))
    edges = facets[:, 1:] - facets[:, :1]
    normals = edges[:, 0, ::-1] * [1, -1] if facets.shape[2] == 2 else np.cross(edges[:, 0], edges[:, 1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    sizes, corners = np.linalg.norm(edges, axis=2).max(axis=1), facets.reshape(-1, facets.shape[2])

    first, second = (
        point_tree(corners).query_pairs(1e-6 * sizes.min(), output_type="ndarray") // facets.shape[1]
    ).T
    cosines, turn = abs((normals[first] * normals[second]).sum(axis=1)), np.zeros(len(facets))
    for side in (first, second):
        np.maximum.at(turn, side, np.where(cosines > CORNER, np.arccos(np.minimum(cosines, 1)), 0))
    allowed = sizes * turn / 4 + np.minimum(ROUNDING * np.ptp(corners, axis=0).max(), sizes / 4)
    nearest = point_tree(facets.mean(axis=1)).query(near)[1]
    return np.linalg.norm(points - near, axis=1) <= allowed[nearest]
