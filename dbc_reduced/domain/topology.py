"""Which nodes lie on which facets, and which parts of the domain hang together."""

from typing import Any

import firedrake as fd
import numpy as np
from pyop2 import op2
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..parallel import global_count


def facet_nodes(space: Any, local_nodes: dict[int, list[int]] | None = None) -> np.ndarray:
    """One row of node numbers per boundary facet, those of the halo included.

    `local_nodes` lists the element's nodes for each facet of a cell; by default all on its closure.
    """
    mesh = space.mesh()
    if local_nodes is None:
        local_nodes = space.finat_element.entity_closure_dofs()[mesh.topological_dimension - 1]
    table = np.array([local_nodes[facet] for facet in sorted(local_nodes)])
    local_facet = mesh.exterior_facets.local_facet_dat.data_ro_with_halos.ravel()
    return np.take_along_axis(space.exterior_facet_node_map().values_with_halo, table[local_facet], axis=1)


def nodes_on(space: Any, facets: np.ndarray) -> np.ndarray:
    """A mask of the owned nodes that lie on the masked boundary facets of any rank."""
    return _marked(space, facet_nodes(space)[facets]).dat.data_ro > 0


def boundary_nodes(space: Any) -> np.ndarray:
    """A mask of the owned nodes on the whole boundary."""
    return nodes_on(space, np.ones(len(space.mesh().exterior_facets.facets), dtype=bool))


def facet_indicator(mesh: Any, facets: np.ndarray) -> Any:
    """An expression that is 1 on the masked boundary facets and 0 on the others."""
    if global_count(mesh.comm, ~facets) == 0:
        return 1
    # Hexahedra have no trace element; the bubble of Q2 at the centre of a face serves instead.
    hexahedra = mesh.ufl_cell().cellname == "hexahedron"
    space = fd.FunctionSpace(mesh, "Q", 2) if hexahedra else fd.FunctionSpace(mesh, "HDiv Trace", 0)
    inner_nodes = space.finat_element.entity_dofs()[mesh.topological_dimension - 1]
    return fd.conditional(_marked(space, facet_nodes(space, inner_nodes)[facets]) > 1e-10, 1.0, 0.0)


def _marked(space: Any, nodes: np.ndarray) -> Any:
    marks = fd.Function(space)
    marks.dat.data_with_halos[nodes] = 1
    _share_maximum(marks)
    return marks


def _share_maximum(function: Any) -> None:
    function.dat.local_to_global_begin(op2.MAX)
    function.dat.local_to_global_end(op2.MAX)


def connected_bodies(space: Any) -> np.ndarray:
    """For each owned node, a number that names its connected part of the domain on all ranks."""
    comm, cells = space.mesh().comm, space.cell_node_map().values_with_halo
    labels = fd.Function(space)
    size, (count, width) = len(labels.dat.data_ro_with_halos), cells.shape
    # Rows after the nodes stand for the cells and point at their nodes.
    starts = np.concatenate([np.zeros(size, cells.dtype), np.arange(count + 1, dtype=cells.dtype) * width])
    graph = sparse.csr_array((np.ones(cells.size), cells.ravel(), starts), shape=(size + count,) * 2)
    pieces, piece = connected_components(graph, directed=False)
    piece = piece[:size]
    if comm.size == 1:
        return piece

    names = np.arange(pieces, dtype=float) + (comm.exscan(pieces) or 0)
    while True:
        labels.dat.data_with_halos[:] = names[piece]
        _share_maximum(labels)
        previous = names.copy()
        np.maximum.at(names, piece, labels.dat.data_ro_with_halos)
        if global_count(comm, names != previous) == 0:
            return labels.dat.data_ro.astype(int)


def bodies_touching(space: Any, bodies: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """A mask of the owned nodes whose body holds one of the masked nodes."""
    return np.isin(bodies, np.concatenate(space.mesh().comm.allgather(np.unique(bodies[nodes]))))


def node_coordinates(space: Any) -> Any:
    mesh = space.mesh()
    vectors = fd.VectorFunctionSpace(mesh, space.ufl_element())
    if mesh.coordinates.ufl_element() == vectors.ufl_element():
        return mesh.coordinates
    return fd.Function(vectors).interpolate(fd.SpatialCoordinate(mesh))


def reference_nodes(space: Any) -> np.ndarray:
    """Where the nodes of a Lagrange element lie in its reference cell."""
    functionals = space.finat_element.fiat_equivalent.dual_basis()
    return np.array([next(iter(functional.get_point_dict())) for functional in functionals])


def cellwise_space(mesh: Any, degree: int = 0) -> Any:
    return fd.FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", degree)


def is_affine(mesh: Any) -> bool:
    return bool(mesh.ufl_cell().is_simplex and geometry_degree(mesh) == 1)


def geometry_degree(mesh: Any) -> int:
    return int(mesh.coordinates.ufl_element().degree())
