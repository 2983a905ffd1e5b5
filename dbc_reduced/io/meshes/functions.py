"""A clean mesh's points and fields as Firedrake Functions."""

import warnings

import firedrake as fd
import numpy as np
from firedrake.mesh import make_mesh_from_mesh_topology

from ...errors import InputError, MeshWarning
from ...fem.cells import point_tree
from ...fem.spaces import cellwise_space, node_coordinates
from .cleaning import CleanMesh
from .fields import Field


def field_function(clean: CleanMesh, mesh: fd.MeshGeometry, name: str) -> fd.Function:
    field, dimension = clean.fields[name], clean.shape.dimension
    values, components = field.values, field.values.shape[-1]
    if field.fault:
        raise InputError("field", f"{name!r} is {field.fault}, which is not read")
    if components not in (1, dimension):
        if components != 3 or np.nan_to_num(values[..., 2]).any():
            what = "a third component that is not zero" if components == 3 else f"{components} components"
            raise InputError(
                "field", f"{name!r} has {what}, so it is no scalar and no vector in {dimension}D"
            )
        values = values[..., :2]
    if field.steps > 1 and mesh.comm.rank == 0:
        warnings.warn(
            f"{name!r} has {field.steps} time steps, and the last is used", MeshWarning, stacklevel=4
        )
    return as_function(clean, mesh, Field(values, field.at))


def as_function(clean: CleanMesh, mesh: fd.MeshGeometry, field: Field) -> fd.Function:
    """Firedrake renumbers, so cells are matched by their centres, and nodes within their cell."""
    as_read = make_mesh_from_mesh_topology(mesh.topology, mesh.name)  # the user may have moved `mesh`
    vertices = as_read.coordinates
    centres = vertices.dat.data_ro_with_halos[vertices.cell_node_map().values_with_halo].mean(axis=1)
    cells = point_tree(clean.points[clean.corners].mean(axis=1)).query(centres)[1]

    degree = 1 + clean.curved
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
