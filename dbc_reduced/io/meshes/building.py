"""A `CleanMesh` as a Firedrake mesh."""

from collections.abc import Callable
from functools import partial

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...fem import periodic as seams
from ...fem.cells import HEXAHEDRON
from ...fem.parallel import failing_together, global_count
from ...fem.spaces import cellwise_space
from ...fem.tags import LABELS, set_names
from .cleaning import CleanMesh
from .contents import MeshFault
from .fields import Field
from .functions import as_function, field_function

FieldMakers = dict[str, Callable[[fd.MeshGeometry], fd.Function]]


def build(clean: CleanMesh, comm: MPI.Comm) -> tuple[fd.MeshGeometry, FieldMakers]:
    """The mesh, and for each of the file's fields a way to make it a Function on that mesh."""
    mesh = fd.Mesh(_plex(clean, comm), comm=comm)
    set_names(mesh, clean.names)
    seams.set_seams(mesh, clean.seams)
    if clean.curved:
        mesh = fd.Mesh(as_function(clean, mesh, Field(clean.points)))
        _reject_folded(mesh)
    return mesh, {name: partial(field_function, clean, name=name) for name in clean.fields}


def _plex(clean: CleanMesh, comm: MPI.Comm) -> PETSc.DMPlex:
    used = np.bincount(clean.corners.ravel(), minlength=len(clean.points)) > 0
    corners = (np.cumsum(used) - 1)[clean.corners]
    order = [0, 3, 2, 1, 4, 5, 6, 7] if clean.shape is HEXAHEDRON else slice(None)  # DMPlex's
    plex = plex_from_cell_list(clean.shape.dimension, corners[:, order], clean.points[used], comm)
    labels = {LABELS["facet"]: clean.facet_tags} | ({seams.LABEL: clean.seam_sides} if clean.seams else {})
    for label in (*labels, LABELS["cell"]):
        plex.createLabel(label)
    with failing_together(comm):
        if comm.rank == 0:
            _label(plex, LABELS["cell"], clean.cell_tags)
            if clean.facet_tags or clean.seams:
                points = _facet_points(plex, clean, corners)
                for label, parts in labels.items():
                    _label(plex, label, {tag: points[slots] for tag, slots in parts.items()})
    return plex


def _label(plex: PETSc.DMPlex, label: str, parts: dict[int, np.ndarray]) -> None:
    for tag, points in parts.items():
        if len(points):
            members = PETSc.IS().createGeneral(np.sort(points).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
            plex.getLabel(label).setStratumIS(tag, members)


def _facet_points(plex: PETSc.DMPlex, clean: CleanMesh, corners: np.ndarray) -> np.ndarray:
    """The DMPlex point of each first slot.

    petsc4py can only look facets up one by one. But PETSc numbers them as it meets them, cell by cell.
    It does not promise to, so a sample is looked up too.
    """
    first_vertex, first_facet = plex.getDepthStratum(0)[0], plex.getHeightStratum(1)[0]

    def looked_up(cell: int) -> np.ndarray:
        rows = (first_vertex + corners[cell, clean.shape.facets]).astype(PETSc.IntType)
        return np.array([plex.getFullJoin(row)[0] for row in rows])

    order = np.argsort(looked_up(0))
    points = np.empty(clean.first_slots.shape, dtype=int)
    points[:, order] = first_facet - 1 + np.cumsum(clean.first_slots[:, order]).reshape(points.shape)
    for cell in np.unique(np.linspace(0, len(corners) - 1, 32, dtype=int)):
        if (points[cell] != looked_up(cell))[clean.first_slots[cell]].any():
            raise RuntimeError(
                "this PETSc numbers facets in an unknown way; use the one that install.sh builds"
            )
    return points.ravel()


def _reject_folded(mesh: fd.MeshGeometry) -> None:
    samples = cellwise_space(mesh, 3)
    jacobian = fd.Function(samples).interpolate(fd.JacobianDeterminant(mesh))
    values = jacobian.dat.data_ro_with_halos[samples.cell_node_map().values]
    if count := global_count(mesh.comm, values.min(axis=1) * values.max(axis=1) <= 0):
        raise MeshFault(
            f"has {count} degenerate cell(s), curved so far that they fold; refine the mesh, "
            "or let Gmsh mend it with Mesh.HighOrderOptimize = 1"
        )
