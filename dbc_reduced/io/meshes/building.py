"""A `CleanMesh` as a Firedrake mesh, and its fields as Functions."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.mesh import make_mesh_from_mesh_topology, plex_from_cell_list
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...errors import InputError, MeshWarning
from ...fem import periodic
from ...fem.cells import HEXAHEDRON, point_tree
from ...fem.parallel import failing_together, global_count, warn_together
from ...fem.spaces import cellwise_space, node_coordinates
from ...fem.tags import LABELS, set_caveats, set_names
from .cleaning import CleanMesh, Field
from .contents import MeshFault

DMPLEX_HEXAHEDRON = [0, 3, 2, 1, 4, 5, 6, 7]  # its order of the vertices
CHECKED_CELLS = 32  # on which PETSc's numbering of the facets is checked
JACOBIAN_SAMPLES = 3  # the degree of the nodes at which a curved cell's determinant must keep its sign


class BuiltMesh(NamedTuple):
    """The mesh, and for each of the file's fields a way to make it a Function on that mesh."""

    mesh: fd.MeshGeometry
    fields: dict[str, Callable[[fd.MeshGeometry], fd.Function]]


def build(clean: CleanMesh, comm: MPI.Comm) -> BuiltMesh:
    """Build the mesh with its tags and seams. Every rank must call this, with the same `clean`."""
    mesh = fd.Mesh(_plex(clean, comm), comm=comm)
    set_names(mesh, clean.names)
    set_caveats(mesh, clean.caveats)
    periodic.set_seams(mesh, clean.seams)
    if clean.curved:
        mesh = fd.Mesh(_as_function(clean, mesh, Field(clean.points)))
        _reject_folded(mesh, clean.advice.unfold)
    return BuiltMesh(mesh, {name: partial(_field_function, clean, name) for name in clean.fields})


def _plex(clean: CleanMesh, comm: MPI.Comm) -> PETSc.DMPlex:
    used = np.bincount(clean.corners.ravel(), minlength=len(clean.points)) > 0
    corners = (np.cumsum(used) - 1)[clean.corners]
    order = DMPLEX_HEXAHEDRON if clean.shape is HEXAHEDRON else slice(None)
    plex = plex_from_cell_list(clean.shape.dimension, corners[:, order], clean.points[used], comm)
    facet_labels = {LABELS["facet"]: clean.facet_tags}
    if clean.seams:
        facet_labels[periodic.LABEL] = clean.seam_sides
    for label in (*facet_labels, LABELS["cell"]):
        plex.createLabel(label)
    with failing_together(comm):
        if comm.rank == 0:
            _label(plex, LABELS["cell"], clean.cell_tags)
            if clean.facet_tags or clean.seams:
                points = _facet_points(plex, clean, corners)
                for label, parts in facet_labels.items():
                    _label(plex, label, {tag: points[slots] for tag, slots in parts.items()})
    return plex


def _label(plex: PETSc.DMPlex, label: str, parts: dict[int, np.ndarray]) -> None:
    for tag, points in parts.items():
        if len(points):
            members = PETSc.IS().createGeneral(np.sort(points).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
            plex.getLabel(label).setStratumIS(tag, members)


def _facet_points(plex: PETSc.DMPlex, clean: CleanMesh, corners: np.ndarray) -> np.ndarray:
    """Return the DMPlex point of each first slot.

    petsc4py can only look facets up one by one. But PETSc numbers them as it meets them, cell by cell.
    It does not promise to, so a sample is looked up too.
    """
    first_vertex = plex.getDepthStratum(0)[0]
    first_facet = plex.getHeightStratum(1)[0]

    def looked_up(cell: int) -> np.ndarray:
        rows = (first_vertex + corners[cell, clean.shape.facets]).astype(PETSc.IntType)
        return np.array([plex.getFullJoin(row)[0] for row in rows])

    order = np.argsort(looked_up(0))
    points = np.empty(clean.first_slots.shape, dtype=int)
    points[:, order] = first_facet - 1 + np.cumsum(clean.first_slots[:, order]).reshape(points.shape)
    for cell in np.unique(np.linspace(0, len(corners) - 1, CHECKED_CELLS, dtype=int)):
        if (points[cell] != looked_up(cell))[clean.first_slots[cell]].any():
            raise RuntimeError(
                "this PETSc numbers facets in an unknown way; use the one that install.sh builds"
            )
    return points.ravel()


def _reject_folded(mesh: fd.MeshGeometry, cure: str) -> None:
    samples = cellwise_space(mesh, JACOBIAN_SAMPLES)
    jacobian = fd.Function(samples).interpolate(fd.JacobianDeterminant(mesh))
    values = jacobian.dat.data_ro_with_halos[samples.cell_node_map().values]
    count = global_count(mesh.comm, values.min(axis=1) * values.max(axis=1) <= 0)
    if count:
        raise MeshFault(f"has {count} degenerate cell(s), curved so far that they fold; {cure}")


def _field_function(clean: CleanMesh, name: str, mesh: fd.MeshGeometry) -> fd.Function:
    field = clean.fields[name]
    if field.fault:
        raise InputError("field", f"{name!r} is {field.fault}, which is not read")
    values = field.values
    components = values.shape[-1]
    dimension = clean.shape.dimension
    if components not in (1, dimension):
        if components != 3 or np.nan_to_num(values[..., 2]).any():
            what = "a third component that is not zero" if components == 3 else f"{components} components"
            raise InputError(
                "field", f"{name!r} has {what}, so it is no scalar and no vector in {dimension}D"
            )
        values = values[..., :2]
    if field.steps > 1:
        warn_together(mesh.comm, f"{name!r} has {field.steps} time steps, and the last is used", MeshWarning)
    return _as_function(clean, mesh, Field(values, field.at))


def _as_function(clean: CleanMesh, mesh: fd.MeshGeometry, field: Field) -> fd.Function:
    """Firedrake renumbers, so cells are matched by their centres, and nodes within their cell."""
    as_read = make_mesh_from_mesh_topology(mesh.topology, mesh.name)  # the user may have moved `mesh`
    vertices = as_read.coordinates
    centres = vertices.dat.data_ro_with_halos[vertices.cell_node_map().values_with_halo].mean(axis=1)
    cells = point_tree(clean.points[clean.corners].mean(axis=1)).query(centres)[1]

    degree = 2 if clean.curved else 1
    if field.at == "points":
        space = fd.FunctionSpace(as_read, "CG", degree)
    elif field.at == "cells":
        space = cellwise_space(as_read)
    else:
        family = cellwise_space(as_read).ufl_element().family()
        space = fd.FunctionSpace(as_read, family, degree, variant="equispaced")
    nodes = space.cell_node_map().values_with_halo
    values = np.zeros((space.node_set.total_size, field.values.shape[-1]))
    if field.at == "cells":
        values[nodes[:, 0]] = field.values[cells]
    else:
        ours = node_coordinates(space).dat.data_ro_with_halos[nodes]
        theirs = clean.shape.straight_nodes(clean.cells.shape[1]) @ clean.points[clean.corners[cells]]
        for k in range(nodes.shape[1]):
            nearest = np.linalg.norm(theirs - ours[:, k, None], axis=-1).argmin(axis=1)
            rows = clean.cells[cells, nearest] if field.at == "points" else (cells, nearest)
            values[nodes[:, k]] = field.values[rows]

    make = fd.FunctionSpace if values.shape[1] == 1 else fd.VectorFunctionSpace
    function = fd.Function(make(mesh, space.ufl_element()))
    function.dat.data[:] = values[: space.node_set.size].reshape(function.dat.data_ro.shape)
    return function
