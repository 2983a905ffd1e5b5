"""The Slobodeckij matrix of a boundary. Rank 0 computes it from the controlled edges."""

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from scipy import sparse

from ..domain.algebra import from_rows, function_of, gathered
from ..domain.boundary import Boundary
from ..domain.topology import facet_nodes, reference_nodes, scalar_space
from ..errors import InputError
from ..parallel import failing_together
from . import slobodeckij


def require_few(boundary: Boundary) -> None:
    if boundary.mesh.geometric_dimension != 2:
        raise InputError("control_norm", "slobodeckij is offered in 2D only")
    if boundary.control_count > slobodeckij.MAX_NODES:
        raise InputError(
            "control_norm",
            f"slobodeckij is dense and takes at most {slobodeckij.MAX_NODES} control nodes, "
            f"not {boundary.control_count}",
        )


def slobodeckij_matrix(boundary: Boundary) -> PETSc.Mat:
    """On the values of g, for each component."""
    comm, own = boundary.mesh.comm, boundary.control_nodes & boundary.nodes.distinct
    edges, counts = _controlled_edges(boundary), comm.allgather(int(own.sum()))
    with failing_together(comm):
        pieces = None
        if comm.rank == 0:
            pieces = np.split(slobodeckij.matrix(edges, boundary.control_count), np.cumsum(counts)[:-1])
    dense = comm.scatter(pieces)
    columns = np.concatenate(comm.allgather(boundary.scalars.dof_dset.lgmap.indices[np.flatnonzero(own)]))
    entries = dense.ravel(), np.tile(columns, len(dense)), np.r_[0, np.cumsum(own * len(columns))]
    rows = sparse.csr_array(entries, shape=(len(own), boundary.scalars.dim()))
    width = boundary.space.block_size
    return from_rows(
        comm, sparse.kron(rows, sparse.eye_array(width), "csr") if width > 1 else rows, boundary.dofs.size
    )


def _controlled_edges(boundary: Boundary) -> slobodeckij.Edges:
    mesh = boundary.mesh
    chosen = np.flatnonzero(boundary.controlled_facets[: mesh.exterior_facets.set.size])
    numbers = function_of(boundary.scalars, boundary.nodes.embedding(boundary.control_nodes).columns)
    nodes, node_parameters = _along_edges(boundary.scalars)
    points, point_parameters = _along_edges(scalar_space(mesh.coordinates.function_space()))
    return slobodeckij.Edges(
        gathered(mesh.comm, numbers.dat.data_ro_with_halos[nodes[chosen]].astype(int)),
        node_parameters,
        gathered(mesh.comm, mesh.coordinates.dat.data_ro_with_halos[points[chosen]]),
        point_parameters,
    )


def _along_edges(space: WithGeometry) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of each boundary edge from one end to the other, and their places in [0, 1]."""
    places, cell = reference_nodes(space), space.finat_element.cell
    ordered = {}
    for edge, (start, end) in cell.get_topology()[1].items():
        origin = np.array(cell.get_vertices()[start])
        along = np.array(cell.get_vertices()[end]) - origin
        parameters = (places - origin) @ along / (along @ along)
        on_edge = np.flatnonzero(np.linalg.norm(origin + np.outer(parameters, along) - places, axis=1) < 1e-9)
        ordered[edge] = on_edge[np.argsort(parameters[on_edge])].tolist()
    return facet_nodes(space, ordered), parameters[ordered[edge]]
