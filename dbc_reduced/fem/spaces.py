"""Function spaces: where their nodes lie, and the norms of their functions."""

import math
from itertools import combinations

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from pyop2 import op2

from .parallel import global_count


def facet_nodes(space: WithGeometry, local_nodes: dict[int, list[int]] | None = None) -> np.ndarray:
    """One row of node numbers per boundary facet, those of the halo included.

    `local_nodes` lists the element's nodes for each facet of a cell; by default all on its closure.
    """
    mesh = space.mesh()
    if local_nodes is None:
        local_nodes = space.finat_element.entity_closure_dofs()[mesh.topological_dimension - 1]
    table = np.array([local_nodes[facet] for facet in sorted(local_nodes)])
    local_facet = mesh.exterior_facets.local_facet_dat.data_ro_with_halos.ravel()
    return np.take_along_axis(space.exterior_facet_node_map().values_with_halo, table[local_facet], axis=1)


def nodes_on(space: WithGeometry, facets: np.ndarray) -> np.ndarray:
    """A mask of the owned nodes that lie on the masked boundary facets of any rank."""
    return _marked(space, facet_nodes(space)[facets]).dat.data_ro > 0


def boundary_nodes(space: WithGeometry) -> np.ndarray:
    """A mask of the owned nodes on the whole boundary."""
    return nodes_on(space, np.ones(len(space.mesh().exterior_facets.facets), dtype=bool))


def facet_indicator(mesh: fd.MeshGeometry, facets: np.ndarray) -> ufl.core.expr.Expr | int:
    """An expression that is 1 on the masked boundary facets and 0 on the others."""
    if global_count(mesh.comm, ~facets) == 0:
        return 1
    # Hexahedra have no trace element; the bubble of Q2 at the centre of a face serves instead.
    hexahedra = mesh.ufl_cell().cellname == "hexahedron"
    space = fd.FunctionSpace(mesh, "Q", 2) if hexahedra else fd.FunctionSpace(mesh, "HDiv Trace", 0)
    inner_nodes = space.finat_element.entity_dofs()[mesh.topological_dimension - 1]
    return fd.conditional(_marked(space, facet_nodes(space, inner_nodes)[facets]) > 1e-10, 1.0, 0.0)


def _marked(space: WithGeometry, nodes: np.ndarray) -> fd.Function:
    marks = fd.Function(space)
    marks.dat.data_with_halos[nodes] = 1
    share_maximum(marks)
    return marks


def share_maximum(function: fd.Function) -> None:
    """Raise each owned value to the largest that another rank holds in its halo."""
    function.dat.local_to_global_begin(op2.MAX)
    function.dat.local_to_global_end(op2.MAX)


def node_coordinates(space: WithGeometry) -> fd.Function:
    mesh = space.mesh()
    vectors = fd.VectorFunctionSpace(mesh, scalar_space(space).ufl_element())
    if mesh.coordinates.ufl_element() == vectors.ufl_element():
        return mesh.coordinates
    return fd.Function(vectors).interpolate(fd.SpatialCoordinate(mesh))


def reference_nodes(space: WithGeometry) -> np.ndarray:
    """Where the nodes of a Lagrange element lie in its reference cell."""
    if space.mesh().ufl_cell().cellname == "hexahedron":  # FIAT has no elements there
        return scalar_space(space).finat_element.dual_basis[1].points
    functionals = scalar_space(space).finat_element.fiat_equivalent.dual_basis()
    return np.array([next(iter(functional.get_point_dict())) for functional in functionals])


def basis_at(space: WithGeometry, places: np.ndarray) -> np.ndarray:
    """The values of the element's basis at places in its reference cell, by way of monomials."""
    nodes, degree = reference_nodes(space), space.ufl_element().degree()
    powers = np.array(list(np.ndindex(*[degree + 1] * nodes.shape[1])))
    if space.mesh().ufl_cell().is_simplex:
        powers = powers[powers.sum(axis=1) <= degree]
    at_places, at_nodes = ((points[:, None] ** powers).prod(axis=2) for points in (places, nodes))
    return at_places @ np.linalg.inv(at_nodes)


def cellwise_space(mesh: fd.MeshGeometry, degree: int = 0) -> WithGeometry:
    return fd.FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", degree)


def is_affine(mesh: fd.MeshGeometry) -> bool:
    return bool(mesh.ufl_cell().is_simplex and geometry_degree(mesh) == 1)


def geometry_degree(mesh: fd.MeshGeometry) -> int:
    return int(mesh.coordinates.ufl_element().degree())


def scalar_space(space: WithGeometry) -> WithGeometry:
    """The space of one component. It numbers its nodes alike."""
    element = space.ufl_element()
    return fd.FunctionSpace(space.mesh(), element.sub_elements[0] if element.sub_elements else element)


def is_continuous(space: WithGeometry) -> bool:
    return space.ufl_element() in ufl.H1


def cell_diameters(mesh: fd.MeshGeometry) -> fd.Function:
    """UFL's CellDiameter does not take curved cells."""
    coordinates, cells = mesh.coordinates, cellwise_space(mesh)
    points = coordinates.dat.data_ro_with_halos[coordinates.cell_node_map().values]
    pairs = combinations(range(points.shape[1]), 2)
    result = fd.Function(cells)
    lengths = [np.linalg.norm(points[:, i] - points[:, j], axis=1) for i, j in pairs]
    result.dat.data[cells.cell_node_map().values.ravel()] = np.max(lengths, axis=0)
    return result


def h1_parts(function: fd.Function) -> tuple[float, float]:
    """‖u‖ and ‖∇u‖ in L2, cell by cell."""
    dx = ufl.dx(function.function_space().mesh())
    slope = fd.assemble(ufl.grad(function) ** 2 * dx) if function.ufl_element().degree() else 0
    return math.sqrt(fd.assemble(function**2 * dx)), math.sqrt(slope)
