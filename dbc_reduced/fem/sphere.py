"""Meshes of the disk and the ball, which stay round under refinement and at higher degree.

Scaled along the axes, they are an ellipse and an ellipsoid. They have a vertex at each end of each axis, so
the box around the vertices gives the centre and the semi-axes.
"""

from typing import NamedTuple

import firedrake as fd
import numpy as np

from .parallel import global_max
from .spaces import boundary_nodes

ON_SURFACE = 1e-9  # in semi-axes: what rounding leaves of a boundary vertex's distance from the ellipsoid
_ROUND = "dbc_reduced_round"


class _Ellipsoid(NamedTuple):
    centre: np.ndarray
    semi_axes: np.ndarray

    def radii(self, points: np.ndarray) -> np.ndarray:
        """Return a column that is 1 for a point on the surface, and 0 for the centre."""
        return np.linalg.norm((points - self.centre) / self.semi_axes, axis=1, keepdims=True)

    def projected(self, points: np.ndarray) -> np.ndarray:
        """Return the points, moved onto the surface along rays from the centre."""
        return self.centre + (points - self.centre) / self.radii(points)


def is_round(mesh: fd.MeshGeometry) -> bool:
    """Return whether the mesh came from `rounded`, and has not been bent since. Every rank must call this."""
    if not mesh.topology_dm.getAttr(_ROUND):
        return False
    vertices = _in_degree(mesh.coordinates, 1)
    on_boundary = vertices.dat.data_ro[boundary_nodes(fd.FunctionSpace(mesh, "CG", 1))]
    return global_max(mesh.comm, abs(_inscribed(vertices).radii(on_boundary) - 1)) <= ON_SURFACE


def rounded(mesh: fd.MeshGeometry, degree: int) -> fd.MeshGeometry:
    """Return the mesh with cells of this degree, and its boundary nodes on the ellipsoid that fills its box.

    Raising the degree one at a time moves the inner nodes too, as the optimal order needs.
    """
    mesh.topology_dm.setAttr(_ROUND, True)
    points = _in_degree(mesh.coordinates, 1)
    ellipsoid = _inscribed(points)
    for order in range(1, degree + 1):
        points = _in_degree(points, order)
        nodes = boundary_nodes(fd.FunctionSpace(mesh, "CG", order))
        points.dat.data[nodes] = ellipsoid.projected(points.dat.data_ro[nodes])
    return fd.Mesh(points)


def _in_degree(points: fd.Function, degree: int) -> fd.Function:
    mesh = points.function_space().mesh()
    return fd.Function(fd.VectorFunctionSpace(mesh, "CG", degree)).interpolate(points)


def _inscribed(vertices: fd.Function) -> _Ellipsoid:
    """Return the ellipsoid that fills the box around the vertices."""
    comm = vertices.function_space().mesh().comm
    columns = vertices.dat.data_ro.T
    lowest = np.array([-global_max(comm, -column) for column in columns])
    highest = np.array([global_max(comm, column) for column in columns])
    return _Ellipsoid((lowest + highest) / 2, (highest - lowest) / 2)
