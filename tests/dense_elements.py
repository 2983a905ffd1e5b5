"""Lagrange elements on straight simplices, in extended precision, for the dense reference solver.

Firedrake supplies the vertices, the numbering of the nodes and the nodal values of the data. All arithmetic
is NumPy's, in `np.longdouble`, since assembly in double precision would already move a hard optimum.

An integral is a weighted sum over `Points`, and `Points.matrix` evaluates a basis there. So the stiffness
matrix is Σᵢ Dᵢᵀ diag(weights) Dᵢ, with Dᵢ = points.matrix(space, derivative=(i,)).
"""

import itertools
import math
import operator
from functools import cache, cached_property

import firedrake as fd
import numpy as np
import ufl
from numpy.polynomial import legendre
from scipy import sparse
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, expand_indices

REAL = np.longdouble
EPSILON = float(np.finfo(REAL).eps)
SIDES = {2: ("left", "right", "bottom", "top"), 3: ("left", "right", "front", "back", "bottom", "top")}
OPERATORS = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: operator.truediv,
    classes.Power: operator.pow,
}


def inverse(matrices):
    """Of small matrices: LAPACK's, improved by the Newton–Schulz iteration X ← 2X − XAX."""
    result = np.linalg.inv(matrices.astype(float)).astype(REAL)
    for _ in range(2):
        result = 2 * result - result @ (matrices @ result)
    return result


def determinant(matrices):
    """By Laplace's expansion along the first row."""
    size = matrices.shape[-1]
    if size == 0:
        return np.ones(matrices.shape[:-2], dtype=REAL)
    minors = (determinant(np.delete(matrices[..., 1:, :], j, axis=-1)) for j in range(size))
    return sum((-1) ** j * matrices[..., 0, j] * minor for j, minor in enumerate(minors))


def gauss_rule(count):
    """Gauss–Legendre points and weights on [0, 1]."""
    polynomial = np.eye(count + 1, dtype=REAL)[count]
    slope = legendre.legder(polynomial)
    roots = legendre.leggauss(count)[0].astype(REAL)
    roots -= legendre.legval(roots, polynomial) / legendre.legval(roots, slope)
    return (1 + roots) / 2, 1 / ((1 - roots**2) * legendre.legval(roots, slope) ** 2)


@cache
def simplex_rule(dimension, degree):
    """Points and weights that integrate this degree exactly: a Gauss rule on each slice of the simplex."""
    if dimension == 0:
        return np.zeros((1, 0), dtype=REAL), np.ones(1, dtype=REAL)
    heights, height_weights = gauss_rule((degree + dimension + 1) // 2)
    base, base_weights = simplex_rule(dimension - 1, degree)
    points = [np.column_stack([(1 - height) * base, np.full(len(base), height)]) for height in heights]
    return np.vstack(points), np.outer(
        height_weights * (1 - heights) ** (dimension - 1), base_weights
    ).ravel()


def reference_nodes(space):
    """Where the nodes of a Lagrange space lie in the reference cell."""
    element = getattr(space.finat_element, "base_element", space.finat_element)
    points = [next(iter(node.get_point_dict())) for node in element.fiat_equivalent.dual_basis()]
    points = np.array(points, dtype=REAL)
    halves = np.round(2 * points) / 2
    return np.where(abs(points - halves) < 1e-14, halves, points)


def monomials(points, degree, derivative=()):
    """All monomials up to the degree, differentiated along the given axes. One row for each point."""
    columns = []
    for powers in itertools.product(range(degree + 1), repeat=points.shape[1]):
        if sum(powers) <= degree:
            column = np.ones(len(points), dtype=REAL)
            for axis, power in enumerate(powers):
                times = derivative.count(axis)
                column *= math.perm(power, times) * points[:, axis] ** max(power - times, 0)
            columns.append(column)
    return np.column_stack(columns)


def degree_of(expression):
    return estimate_total_polynomial_degree(expand_derivatives(ufl.as_ufl(expression)))


class Geometry:
    """The cells of a mesh. The entries of evaluation matrices get relative random errors of size `noise`."""

    def __init__(self, mesh, noise=0.0):
        self.mesh = mesh
        self.noise = noise
        self.random = np.random.default_rng(0)
        self.dimension = mesh.geometric_dimension
        self.vertices = mesh.coordinates.cell_node_map().values
        if self.vertices.shape[1] != self.dimension + 1:
            raise NotImplementedError("the cells must be straight simplices")
        self.corners = mesh.coordinates.dat.data_ro.astype(REAL)[self.vertices]
        self.jacobians = (self.corners[:, 1:] - self.corners[:, :1]).transpose(0, 2, 1)
        self.inverse_jacobians = inverse(self.jacobians)
        self.determinants = abs(determinant(self.jacobians))
        self.length = (self.determinants.sum() / math.factorial(self.dimension)) ** (1 / self.dimension)
        self._rules = {}

    def cells(self, degree):
        """A quadrature rule on the domain."""
        if degree not in self._rules:
            points, weights = simplex_rule(self.dimension, degree)
            count = len(self.vertices)
            self._rules[degree] = Points(
                self,
                np.repeat(np.arange(count), len(points)),
                np.tile(points, (count, 1)),
                np.outer(self.determinants, weights).ravel(),
            )
        return self._rules[degree]

    def centroids(self):
        count = len(self.vertices)
        return Points(self, np.arange(count), np.full((count, self.dimension), 1 / REAL(self.dimension + 1)))

    def diameters(self):
        edges = self.corners[:, :, None] - self.corners[:, None, :]
        return np.sqrt((edges**2).sum(axis=-1).max(axis=(1, 2)))

    def nodes(self, space):
        """The nodes of a space, in its own order."""
        table = space.cell_node_map().values
        cells, local = np.divmod(np.unique(table, return_index=True)[1], table.shape[1])
        return Points(self, cells, reference_nodes(space)[local])

    def located(self, places):
        """Each place in the cell that it lies deepest in."""
        offsets = places.astype(REAL)[:, None] - self.corners[:, 0]
        local = np.einsum("cij,pcj->pci", self.inverse_jacobians, offsets)
        cells = np.minimum(local.min(axis=2), 1 - local.sum(axis=2)).argmax(axis=1)
        return Points(self, cells, local[np.arange(len(places)), cells])

    @cached_property
    def _facet_vertices(self):
        return np.stack([np.delete(self.vertices, k, axis=1) for k in range(self.dimension + 1)], axis=1)

    @cached_property
    def boundary(self):
        """A set of facets is a mask. Its entry (c, k) is the facet of cell c that lies opposite vertex k."""
        facets = np.sort(self._facet_vertices).reshape(-1, self.dimension)
        _, which, counts = np.unique(facets, axis=0, return_inverse=True, return_counts=True)
        return (counts[which] == 1).reshape(self.vertices.shape)

    def tagged(self, tags):
        """The facets on these sides of a box."""
        facets = np.zeros_like(self.boundary)
        for word in ",".join(map(str, tags)).split(","):
            number = int(word) if word.isdecimal() else SIDES[self.dimension].index(word) + 1
            side = fd.DirichletBC(self.mesh.coordinates.function_space(), 0, number).nodes
            facets |= np.isin(self._facet_vertices, side).all(axis=2)
        return facets & self.boundary

    def nodes_on(self, space, facets):
        """A mask of the space's nodes."""
        return self.facet_counts(space, facets) > 0

    def facet_counts(self, space, facets):
        """For each node of the space, on how many of the facets it lies."""
        local = reference_nodes(space)
        lies_on = abs(np.column_stack([1 - local.sum(axis=1), local])).T < 1e-12
        cells, opposite = np.nonzero(facets)
        nodes = space.cell_node_map().values[cells][lies_on[opposite]]
        return np.bincount(nodes, minlength=space.node_count)

    def facets(self, facets, degree):
        """A quadrature rule on the facets, with their outward normals."""
        points, weights = simplex_rule(self.dimension - 1, degree)
        barycentric = np.column_stack([1 - points.sum(axis=1), points])
        on_facet = np.array([np.insert(barycentric, k, 0, axis=1)[:, 1:] for k in range(self.dimension + 1)])
        cells, opposite = np.nonzero(facets)
        # The gradient of the opposite vertex's hat function points inward, and is 1/height long.
        hats = np.concatenate([-self.inverse_jacobians.sum(axis=1, keepdims=True), self.inverse_jacobians], 1)
        inward = hats[cells, opposite]
        steepness = np.sqrt((inward**2).sum(axis=1))
        return Points(
            self,
            np.repeat(cells, len(points)),
            on_facet[opposite].reshape(-1, self.dimension),
            np.outer(self.determinants[cells] * steepness, weights).ravel(),
            np.repeat(-inward / steepness[:, None], len(points), axis=0),
        )


class Points:
    """Points, each given by its cell and its place in the reference cell."""

    def __init__(self, geometry, cells, local, weights=None, normals=None):
        self.geometry = geometry
        self.cells = cells
        self.local = local
        self.weights = weights
        self.normals = normals
        self._bases = {}

    @cached_property
    def coordinates(self):
        jacobians = self.geometry.jacobians[self.cells]
        return self.geometry.corners[self.cells, 0] + np.einsum("pij,pj->pi", jacobians, self.local)

    def basis(self, space, derivative=()):
        """Each point's row holds its cell's basis functions, differentiated along the given axes."""
        degree = space.ufl_element().degree()
        nodes = reference_nodes(space)
        key = (nodes.astype(float).tobytes(), derivative)
        if key not in self._bases:
            coefficients = inverse(monomials(nodes, degree))
            inverse_jacobians = self.geometry.inverse_jacobians[self.cells]
            result = 0
            for axes in itertools.product(range(self.geometry.dimension), repeat=len(derivative)):
                chain_rule = inverse_jacobians[:, list(axes), list(derivative)].prod(axis=1, keepdims=True)
                result = result + chain_rule * (monomials(self.local, degree, axes) @ coefficients)
            self._bases[key] = result
        return self._bases[key]

    def matrix(self, space, component=0, derivative=()):
        """The sparse matrix that takes a function's coefficients to its values at these points."""
        entries = self.basis(space, derivative)
        entries = entries + entries * self.geometry.noise * self.geometry.random.normal(size=entries.shape)
        columns = space.cell_node_map().values[self.cells] * space.block_size + component
        starts = np.arange(len(entries) + 1) * entries.shape[1]
        return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(entries), space.dim()))

    def values(self, datum, component=0, known=None):
        """Of a polynomial in the position and in Functions. `known` gives the values of placeholders."""
        expression = ufl.as_vector(datum) if isinstance(datum, tuple) else ufl.as_ufl(datum)
        if expression.ufl_shape:
            expression = expression[component]
        result = self._evaluate(expand_indices(expand_derivatives(expression)), (), known or {})
        return np.broadcast_to(result, len(self.cells))

    def _evaluate(self, node, index, known):
        if isinstance(node, classes.Indexed):
            return self._evaluate(node.ufl_operands[0], tuple(map(int, node.ufl_operands[1])), known)
        if isinstance(node, classes.SpatialCoordinate):
            return self.coordinates[:, index[0]]
        if isinstance(node, fd.Constant):
            return REAL(node.values()[index or 0])
        if isinstance(node, fd.Function):
            return known[node] if node in known else self._interpolate(node, index, ())
        if isinstance(node, classes.Grad):
            return self._interpolate(node.ufl_operands[0], index[:-1], index[-1:])
        if isinstance(node, classes.ScalarValue | classes.Zero):
            return REAL(float(node))
        if type(node) not in OPERATORS:
            raise NotImplementedError(f"the data must be polynomials on each cell, and hold {type(node)}")
        return OPERATORS[type(node)](*(self._evaluate(operand, (), known) for operand in node.ufl_operands))

    def _interpolate(self, function, index, derivative):
        """Through differences from each cell's first node, so that a constant comes out exactly."""
        nodal = function.dat.data_ro[(slice(None), *index)].astype(REAL)
        nodal = nodal[function.cell_node_map().values[self.cells]]
        change = (self.basis(function.function_space(), derivative) * (nodal - nodal[:, :1])).sum(axis=1)
        return change if derivative else nodal[:, 0] + change
