"""Meshes and function spaces: their kind, where their nodes lie, and the norms of their functions."""

import math
from itertools import combinations

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from pyop2 import op2

from .parallel import global_count

INDICATOR_ROUNDING = 1e-10  # above what rounding leaves of a basis function on a facet where it vanishes

# Meshes


def geometry_degree(mesh: fd.MeshGeometry) -> int:
    """Return the polynomial degree of the cells, which is 1 unless they are curved."""
    return int(mesh.coordinates.ufl_element().degree())


def is_affine(mesh: fd.MeshGeometry) -> bool:
    """Return whether the cells are straight intervals, triangles or tetrahedra."""
    return bool(mesh.ufl_cell().is_simplex and geometry_degree(mesh) == 1)


def cell_diameters(mesh: fd.MeshGeometry) -> fd.Function:
    """Return the largest distance between two nodes of each cell. UFL's own does not take curved cells."""
    points = cell_points(mesh)[: mesh.cell_set.size]
    pairs = combinations(range(points.shape[1]), 2)
    distances = [np.linalg.norm(points[:, i] - points[:, j], axis=1) for i, j in pairs]
    diameters = fd.Function(cellwise_space(mesh))
    diameters.dat.data[diameters.cell_node_map().values.ravel()] = np.max(distances, axis=0)
    return diameters


def labelled(mesh: fd.MeshGeometry, label: str, value: int, points: np.ndarray) -> np.ndarray:
    """Return a mask of those points of the mesh's DMPlex that have this value of the label."""
    plex = mesh.topology_dm
    if not plex.hasLabel(label) or value not in plex.getLabelIdIS(label).indices.tolist():
        return np.zeros(len(points), dtype=bool)
    return np.isin(points, plex.getStratumIS(label, value).indices)


# Spaces


def cellwise_space(mesh: fd.MeshGeometry, degree: int = 0) -> WithGeometry:
    """Return the space of discontinuous polynomials of this degree."""
    return fd.FunctionSpace(mesh, "DG" if mesh.ufl_cell().is_simplex else "DQ", degree)


def scalar_space(space: WithGeometry) -> WithGeometry:
    """Return the space of one component. It numbers its nodes alike."""
    element = space.ufl_element()
    return fd.FunctionSpace(space.mesh(), element.sub_elements[0] if element.sub_elements else element)


def is_continuous(space: WithGeometry) -> bool:
    """Return whether the space lies in H1."""
    return space.ufl_element() in ufl.H1


def h1_parts(function: fd.Function) -> tuple[float, float]:
    """Return ‖u‖ and ‖∇u‖ in L2. The gradient is taken cell by cell."""
    dx = ufl.dx(function.function_space().mesh())
    is_cellwise_constant = function.ufl_element().degree() == 0
    gradient_square = 0 if is_cellwise_constant else fd.assemble(ufl.grad(function) ** 2 * dx)
    return math.sqrt(fd.assemble(function**2 * dx)), math.sqrt(gradient_square)


# Nodes


def node_coordinates(space: WithGeometry) -> fd.Function:
    """Return the place of each node, as a vector Function. The caller must not change it."""
    mesh = space.mesh()
    vectors = fd.VectorFunctionSpace(mesh, scalar_space(space).ufl_element())
    if mesh.coordinates.ufl_element() == vectors.ufl_element():
        return mesh.coordinates
    return fd.Function(vectors).interpolate(fd.SpatialCoordinate(mesh))


def node_points(space: WithGeometry) -> np.ndarray:
    """Return a row of coordinates for each owned node. Firedrake's own array has no second axis in 1D."""
    return node_coordinates(space).dat.data_ro.reshape(-1, space.mesh().geometric_dimension)


def cell_points(mesh: fd.MeshGeometry) -> np.ndarray:
    """Return the coordinates of the nodes of each cell, those of the halo included."""
    points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    return points[mesh.coordinates.cell_node_map().values_with_halo]


def reference_nodes(space: WithGeometry) -> np.ndarray:
    """Return where the nodes of a Lagrange element lie in its reference cell."""
    element = scalar_space(space).finat_element
    if space.mesh().ufl_cell().cellname == "hexahedron":  # FIAT has no elements there
        return element.dual_basis[1].points
    functionals = element.fiat_equivalent.dual_basis()
    return np.array([next(iter(functional.get_point_dict())) for functional in functionals])


def basis_at(space: WithGeometry, places: np.ndarray) -> np.ndarray:
    """Return the values of a Lagrange element's basis at places in its reference cell, a row for each.

    They are those of the monomials, times the inverse of the Vandermonde matrix.
    """
    nodes = reference_nodes(space)
    degree = space.ufl_element().degree()
    dimension = nodes.shape[1]
    powers = np.array(list(np.ndindex((degree + 1,) * dimension)))
    if space.mesh().ufl_cell().is_simplex:
        powers = powers[powers.sum(axis=1) <= degree]
    monomials = (places[:, None] ** powers).prod(axis=2)
    vandermonde = (nodes[:, None] ** powers).prod(axis=2)
    return monomials @ np.linalg.inv(vandermonde)


def share_maximum(function: fd.Function) -> None:
    """Raise each owned value to the largest that another rank holds in its halo."""
    function.dat.local_to_global_begin(op2.MAX)
    function.dat.local_to_global_end(op2.MAX)


# The boundary. A mask of facets runs over the exterior facets, those of the halo included.


def facet_nodes(space: WithGeometry, local_nodes: dict[int, list[int]] | None = None) -> np.ndarray:
    """Return a row of node numbers for each boundary facet.

    `local_nodes` lists the element's nodes for each facet of a cell; by default all on its closure.
    """
    mesh = space.mesh()
    if local_nodes is None:
        local_nodes = space.finat_element.entity_closure_dofs()[mesh.topological_dimension - 1]
    table = np.array([local_nodes[facet] for facet in sorted(local_nodes)])
    local_facet = mesh.exterior_facets.local_facet_dat.data_ro_with_halos.ravel()
    return np.take_along_axis(space.exterior_facet_node_map().values_with_halo, table[local_facet], axis=1)


def nodes_on(space: WithGeometry, facets: np.ndarray) -> np.ndarray:
    """Return a mask of the owned nodes that lie on the masked facets of any rank."""
    return _marked(space, facet_nodes(space)[facets]).dat.data_ro > 0


def boundary_nodes(space: WithGeometry) -> np.ndarray:
    """Return a mask of the owned nodes on the whole boundary."""
    return nodes_on(space, np.ones(len(space.mesh().exterior_facets.facets), dtype=bool))


def facet_indicator(mesh: fd.MeshGeometry, facets: np.ndarray) -> ufl.core.expr.Expr | int:
    """Return an expression that is 1 on the masked facets, and 0 on the rest of the boundary."""
    if global_count(mesh.comm, ~facets) == 0:
        return 1
    # Hexahedra have no trace element; the bubble of Q2 at the centre of a face serves instead.
    hexahedra = mesh.ufl_cell().cellname == "hexahedron"
    space = fd.FunctionSpace(mesh, "Q", 2) if hexahedra else fd.FunctionSpace(mesh, "HDiv Trace", 0)
    inner_nodes = space.finat_element.entity_dofs()[mesh.topological_dimension - 1]
    marks = _marked(space, facet_nodes(space, inner_nodes)[facets])
    return fd.conditional(marks > INDICATOR_ROUNDING, 1.0, 0.0)


def _marked(space: WithGeometry, nodes: np.ndarray) -> fd.Function:
    marks = fd.Function(space)
    marks.dat.data_with_halos[nodes] = 1
    share_maximum(marks)
    return marks
