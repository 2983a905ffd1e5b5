"""Sums over boundary facets at the nodes: how many facets meet there, and their mean normal."""

import firedrake as fd
import numpy as np
import ufl
from pyop2 import op2

from .algebra import function_of
from .boundary import Boundary
from .spaces import facet_nodes

OPPOSED = 1e-10  # a mean normal this short has no direction, as at the tip of a slit


def facet_counts(boundary: Boundary, facets: np.ndarray) -> np.ndarray:
    """Return for each owned node the number of masked facets that it lies on, across ranks and seams."""
    counts = fd.Function(boundary.scalars)
    owned = np.flatnonzero(facets[: boundary.mesh.exterior_facets.set.size])
    np.add.at(counts.dat.data_with_halos, facet_nodes(boundary.scalars)[owned], 1)
    counts.dat.local_to_global_begin(op2.INC)
    counts.dat.local_to_global_end(op2.INC)
    return _summed_over_seams(boundary, counts.dat.data_ro)


def inward_normal(boundary: Boundary) -> fd.Function:
    """Return the unit normal into the domain at the nodes of the controlled facets, and zero elsewhere.

    It is the mean over those facets, weighted by the square of the node's basis function. In 2D a tangential
    control then has no flux through straight facets, even where they meet at an angle.
    """
    mesh = boundary.mesh
    space = fd.VectorFunctionSpace(mesh, boundary.scalars.ufl_element())
    ds = ufl.ds(mesh, degree=2 * space.ufl_element().degree() + 2)
    squares = ufl.elem_mult(fd.TrialFunction(space), fd.TestFunction(space))
    weighted = fd.assemble(boundary.controlled * ufl.dot(squares, -ufl.FacetNormal(mesh)) * ds, diagonal=True)
    columns = weighted.dat.data_ro.reshape(-1, mesh.geometric_dimension).T
    sums = np.column_stack([_summed_over_seams(boundary, column) for column in columns])
    sums[~boundary.nodes_on(boundary.controlled_facets)] = 0
    lengths = np.linalg.norm(sums, axis=1, keepdims=True)
    square = fd.TrialFunction(boundary.scalars) * fd.TestFunction(boundary.scalars)
    weights = fd.assemble(boundary.controlled * square * ds, diagonal=True).dat.data_ro
    is_defined = lengths > OPPOSED * abs(weights[:, None])
    return function_of(space, np.divide(sums, lengths, out=np.zeros_like(sums), where=is_defined).ravel())


def _summed_over_seams(boundary: Boundary, nodal: np.ndarray) -> np.ndarray:
    if not boundary.nodes.tied:
        return nodal.copy()
    ties = boundary.nodes.prolongation(np.ones(len(nodal), dtype=bool))
    return ties.apply(ties.transposed(nodal))
