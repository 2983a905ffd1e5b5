"""A `CleanMesh` as a Firedrake mesh."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc
from scipy.spatial import KDTree

from ...domain.cells import HEXAHEDRON
from ...domain.tags import LABELS, set_names
from ...domain.topology import cellwise_space, node_coordinates
from ...parallel import global_count
from .cleaning import CleanMesh
from .contents import MeshFault


def build(clean: CleanMesh, comm: Any) -> tuple[Any, dict[str, Any]]:
    """The mesh, and the file's point data as Functions on it."""
    mesh = fd.Mesh(_plex(clean, comm), comm=comm)
    set_names(mesh, clean.names)
    if not (clean.curved or clean.fields):
        return mesh, {}
    degree = 1 + clean.curved
    rows = _file_points(clean, fd.FunctionSpace(mesh, "CG", degree))

    def nodal(space: Any, values: np.ndarray) -> Any:
        function = fd.Function(space)
        function.dat.data[:] = values[rows]
        return function

    if clean.curved:
        mesh = fd.Mesh(nodal(fd.VectorFunctionSpace(mesh, "CG", 2), clean.points))
        _reject_folded(mesh)
    space = fd.FunctionSpace(mesh, "CG", degree)
    return mesh, {name: nodal(space, values) for name, values in clean.fields.items()}


def _plex(clean: CleanMesh, comm: Any) -> Any:
    used, corners = np.unique(clean.corners, return_inverse=True)
    corners = corners.reshape(clean.corners.shape)
    if clean.shape is HEXAHEDRON:
        corners = corners[:, [0, 3, 2, 1, 4, 5, 6, 7]]  # DMPlex's order
    plex = plex_from_cell_list(clean.shape.dimension, corners, clean.points[used], comm)
    for label in LABELS.values():
        plex.createLabel(label)
    if comm.rank > 0:
        return plex
    for tag, cells in clean.cell_tags.items():
        members = PETSc.IS().createGeneral(cells.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        plex.getLabel(LABELS["cell"]).setStratumIS(tag, members)
    first_vertex, facets = plex.getDepthStratum(0)[0], range(*plex.getHeightStratum(1))
    for tag, blocks in clean.facet_tags.items():
        for block in blocks:
            for vertices in np.searchsorted(used, block[np.isin(block, used).all(axis=1)]):
                joined = plex.getFullJoin((first_vertex + vertices).astype(PETSc.IntType))
                if len(joined) == 1 and int(joined[0]) in facets:
                    plex.setLabelValue(LABELS["facet"], joined[0], tag)
    return plex


def _file_points(clean: CleanMesh, space: Any) -> np.ndarray:
    """The file's point for each owned node of a space on the straight mesh.

    Firedrake renumbers, so cells are matched by their centres, and nodes within their cell.
    """
    nodes = space.cell_node_map().values_with_halo
    ours = node_coordinates(space).dat.data_ro_with_halos[nodes]
    cells = clean.cells[KDTree(clean.points[clean.corners].mean(axis=1)).query(ours.mean(axis=1))[1]]
    theirs = clean.shape.straight_nodes(cells.shape[1]) @ clean.points[cells[:, : clean.shape.vertices]]
    rows = np.zeros(space.node_set.total_size, dtype=int)
    for k in range(nodes.shape[1]):
        nearest = np.linalg.norm(theirs - ours[:, k, None], axis=-1).argmin(axis=1)
        rows[nodes[:, k]] = cells[np.arange(len(cells)), nearest]
    return rows[: space.node_set.size]


def _reject_folded(mesh: Any) -> None:
    samples = cellwise_space(mesh, 3)
    jacobian = fd.Function(samples).interpolate(fd.JacobianDeterminant(mesh))
    values = jacobian.dat.data_ro_with_halos[samples.cell_node_map().values]
    if count := global_count(mesh.comm, values.min(axis=1) * values.max(axis=1) <= 0):
        raise MeshFault(
            f"has {count} degenerate cell(s), curved so far that they fold; refine the mesh, "
            "or let Gmsh mend it with Mesh.HighOrderOptimize = 1"
        )
