"""Meshes of the unit disk and ball, which stay round under refinement and at higher degree."""

import firedrake as fd
import numpy as np

from .spaces import boundary_nodes

_ROUND = "dbc_reduced_unit_sphere"


def is_round(mesh: fd.MeshGeometry) -> bool:
    """Return whether the mesh, or the one that it was refined from, came from `rounded`."""
    return bool(mesh.topology_dm.getAttr(_ROUND))


def rounded(mesh: fd.MeshGeometry, degree: int) -> fd.MeshGeometry:
    """Return the mesh with cells of this degree, and its boundary nodes on the unit sphere.

    Raising the degree one at a time moves the inner nodes too, as the optimal order needs.
    """
    mesh.topology_dm.setAttr(_ROUND, True)
    points = mesh.coordinates
    for order in range(1, degree + 1):
        points = fd.Function(fd.VectorFunctionSpace(mesh, "CG", order)).interpolate(points)
        nodes = boundary_nodes(fd.FunctionSpace(mesh, "CG", order))
        points.dat.data[nodes] /= np.linalg.norm(points.dat.data_ro[nodes], axis=1, keepdims=True)
    return fd.Mesh(points)
