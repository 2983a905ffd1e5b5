"""The Sobolev–Slobodeckij seminorm of H^1/2 in 2D, as a dense matrix:

    |g|² = ∬ |g(s) − g(t)|² / |s − t|² ds dt,

over the controlled edges, straight or curved. Pairs of edges that are far apart take a tensor Gauss rule.
The others are bisected until their pieces are.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from numpy.polynomial import polynomial
from scipy import sparse
from scipy.spatial.distance import cdist

from ..errors import InputError
from ..fem.algebra import from_rows, function_of, gathered
from ..fem.boundary import Boundary
from ..fem.parallel import failing_together
from ..fem.spaces import facet_nodes, reference_nodes, scalar_space

MAX_NODES = 4096  # their matrix takes 128 MiB
GAUSS_POINTS = 6
SEPARATION = 0.9  # the least gap for that rule, for the longer piece; just below 1, which uniform meshes hit
BISECTIONS = 30  # the integrand is bounded, so what is left of a corner weighs 2⁻³⁰
MOST_PIECES = 1000  # at a corner a few pieces stay close, but along a slit their number doubles each time
# To bound the memory, so many near pairs, or Gauss points of far pairs, are treated at once.
PAIRS_AT_ONCE = 2000
POINTS_AT_ONCE = 500


class Samples(NamedTuple):
    """Points on edges. The first two axes run over the edges, and over the points on each."""

    position: np.ndarray
    speed: np.ndarray  # |dx/dt|
    basis: np.ndarray  # the values of the edge's basis functions


@dataclass(frozen=True)
class Edges:
    """The controlled edges, each parametrised over [0, 1].

    Attributes:
        nodes: A row for each edge, with the numbers of its control nodes, or −1 where g = 0.
        node_parameters: Where those lie in [0, 1].
        points: For each edge the coordinates of the points that define its shape.
        point_parameters: Where those lie in [0, 1].
    """

    nodes: np.ndarray
    node_parameters: np.ndarray
    points: np.ndarray
    point_parameters: np.ndarray

    def sample(self, edge: np.ndarray, t: np.ndarray) -> Samples:
        """Return the points with the parameters t[i, :] on edge[i]."""
        position = _lagrange(self.point_parameters, t) @ self.points[edge]
        tangent = _lagrange(self.point_parameters, t, derivative=1) @ self.points[edge]
        return Samples(position, np.linalg.norm(tangent, axis=-1), _lagrange(self.node_parameters, t))


def require_few(boundary: Boundary) -> None:
    """Raise unless the mesh is 2D, and the control nodes are few enough for a dense matrix."""
    if boundary.mesh.geometric_dimension != 2:
        raise InputError("control_norm", "slobodeckij is offered in 2D only")
    if boundary.control_count > MAX_NODES:
        raise InputError(
            "control_norm",
            f"slobodeckij is dense and takes at most {MAX_NODES} control nodes, not {boundary.control_count}",
        )


def slobodeckij_matrix(boundary: Boundary) -> PETSc.Mat:
    """Return the seminorm's matrix on the values of g, for each component. Rank 0 computes it."""
    comm = boundary.mesh.comm
    own = boundary.distinct_control_nodes
    edges = _controlled_edges(boundary)
    counts = comm.allgather(int(own.sum()))
    pieces = None
    with failing_together(comm):
        if comm.rank == 0:
            pieces = np.split(dense_matrix(edges, boundary.control_count), np.cumsum(counts)[:-1])
    own_rows = comm.scatter(pieces)

    columns = np.concatenate(comm.allgather(boundary.scalars.dof_dset.lgmap.indices[np.flatnonzero(own)]))
    starts = np.r_[0, np.cumsum(np.where(own, len(columns), 0))]
    entries = (own_rows.ravel(), np.tile(columns, len(own_rows)), starts)
    rows = sparse.csr_array(entries, shape=(len(own), boundary.scalars.dim()))
    if boundary.space.block_size > 1:
        rows = sparse.kron(rows, sparse.eye_array(boundary.space.block_size), "csr")
    return from_rows(comm, rows, boundary.dofs.size)


def dense_matrix(edges: Edges, size: int) -> np.ndarray:
    """Return the seminorm's matrix on the `size` control nodes."""
    count = len(edges.nodes)
    middles = edges.sample(np.arange(count), np.full((count, 1), 0.5))
    centres = middles.position[:, 0]
    near = _too_close(cdist(centres, centres), middles.speed, middles.speed.T)
    # A spare last row and column take what belongs to the node number −1.
    result = _far_pairs(edges, near, size + 1)
    first, second = np.nonzero(np.triu(near))
    for start in range(0, len(first), PAIRS_AT_ONCE):
        a = first[start : start + PAIRS_AT_ONCE]
        b = second[start : start + PAIRS_AT_ONCE]
        nodes = np.hstack([edges.nodes[a], edges.nodes[b]])
        np.add.at(result, (nodes[:, :, None], nodes[:, None, :]), _near_pairs(edges, a, b))
    return result[:size, :size]


def _too_close(distance: np.ndarray, length_a: np.ndarray, length_b: np.ndarray) -> np.ndarray:
    """Return whether two pieces, with this distance between their centres, are too close for Gauss."""
    return distance < (length_a + length_b) / 2 + SEPARATION * np.maximum(length_a, length_b)


def _far_pairs(edges: Edges, near: np.ndarray, size: int) -> np.ndarray:
    """Return 2 Φᵀ (diag(K 1) − K) Φ, with the kernel K between Gauss points and the basis values Φ."""
    t, gauss_weights = _gauss(GAUSS_POINTS)
    count, nodes_per_edge = edges.nodes.shape
    samples = edges.sample(np.arange(count), np.tile(t, (count, 1)))
    points = samples.position.reshape(-1, 2)
    weights = (samples.speed * gauss_weights).ravel()
    edge_of_point = np.repeat(np.arange(count), GAUSS_POINTS)
    basis_rows = np.repeat(np.arange(len(points)), nodes_per_edge)
    basis_columns = edges.nodes[edge_of_point].ravel() % size
    basis = sparse.csr_array((samples.basis.ravel(), (basis_rows, basis_columns)), shape=(len(points), size))

    result = np.zeros((size, size))
    for rows in np.array_split(np.arange(len(points)), 1 + len(points) // POINTS_AT_ONCE):
        squares = cdist(points[rows], points, "sqeuclidean")
        squares[near[edge_of_point[rows]][:, edge_of_point]] = np.inf
        laplacian = -weights[rows, None] * weights / squares
        laplacian[np.arange(len(rows)), rows] = -laplacian.sum(axis=1)
        result += 2 * basis[rows].T @ (laplacian @ basis)
    return result


def _near_pairs(edges: Edges, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the local matrix of each pair of edges a[i], b[i], over the nodes of both.

    The longer of two pieces is halved until they are well apart.
    """
    nodes_per_pair = 2 * edges.nodes.shape[1]
    blocks = np.zeros((len(a), nodes_per_pair, nodes_per_pair))
    # A row for each pair of pieces that is still to do: its pair of edges, and an interval on each.
    pair = np.arange(len(a))
    start = np.zeros((len(a), 2))
    width = np.ones((len(a), 2))
    for level in range(BISECTIONS + 1):
        middle = start + width / 2
        on_a = edges.sample(a[pair], middle[:, :1])
        on_b = edges.sample(b[pair], middle[:, 1:])
        lengths = np.hstack([on_a.speed, on_b.speed]) * width
        distances = np.linalg.norm(on_a.position - on_b.position, axis=-1)[:, 0]
        # On one edge the integrand is a squared divided difference, which is smooth.
        is_singular = _too_close(distances, lengths[:, 0], lengths[:, 1]) & (a[pair] != b[pair])
        split = is_singular & (level < BISECTIONS)
        done = pair[~split]
        np.add.at(blocks, done, _integrate(edges, a[done], b[done], start[~split], width[~split]))
        if np.bincount(pair[split]).max(initial=0) > MOST_PIECES:
            raise InputError("control_norm", "slobodeckij is not defined on a slit, where two sides touch")
        half_of_longer = np.eye(2)[lengths[split].argmax(axis=1)] * width[split] / 2
        pair = np.tile(pair[split], 2)
        start = np.vstack([start[split], start[split] + half_of_longer])
        width = np.tile(width[split] - half_of_longer, (2, 1))
    multiplicity = np.where(a == b, 1, 2)  # the pair (b, a) gives the same as (a, b)
    return blocks * multiplicity[:, None, None]


def _integrate(
    edges: Edges, a: np.ndarray, b: np.ndarray, start: np.ndarray, width: np.ndarray
) -> np.ndarray:
    """Return the local matrices of pairs of pieces, by Gauss rules of two orders, which share no point."""
    s, weights_s = _gauss(GAUSS_POINTS)
    t, weights_t = _gauss(GAUSS_POINTS + 1)
    x = edges.sample(a, start[:, :1] + width[:, :1] * s)
    y = edges.sample(b, start[:, 1:] + width[:, 1:] * t)
    ds = x.speed * weights_s * width[:, :1]
    dt = y.speed * weights_t * width[:, 1:]
    squares = ((x.position[:, :, None] - y.position[:, None]) ** 2).sum(axis=-1)
    kernel = ds[:, :, None] * dt[:, None] / squares
    differences = np.concatenate(np.broadcast_arrays(x.basis[:, :, None], -y.basis[:, None]), axis=-1)
    return np.einsum("pst,psti,pstj->pij", kernel, differences, differences, optimize=True)


def _lagrange(knots: np.ndarray, t: np.ndarray, derivative: int = 0) -> np.ndarray:
    """Return the Lagrange polynomials of the knots at t, along a new last axis."""
    coefficients = polynomial.polyder(np.linalg.inv(np.vander(knots, increasing=True)), derivative)
    return np.moveaxis(polynomial.polyval(t, coefficients), 0, -1)


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and weights of Gauss's rule on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def _controlled_edges(boundary: Boundary) -> Edges:
    """Return all of them on rank 0, and none on the others."""
    mesh = boundary.mesh
    chosen = np.flatnonzero(boundary.controlled_facets[: mesh.exterior_facets.set.size])
    numbers = function_of(boundary.scalars, boundary.nodes.prolongation(boundary.control_nodes).columns)
    nodes, node_parameters = _along_edges(boundary.scalars)
    points, point_parameters = _along_edges(scalar_space(mesh.coordinates.function_space()))
    return Edges(
        gathered(mesh.comm, numbers.dat.data_ro_with_halos[nodes[chosen]].astype(int)),
        node_parameters,
        gathered(mesh.comm, mesh.coordinates.dat.data_ro_with_halos[points[chosen]]),
        point_parameters,
    )


def _along_edges(space: WithGeometry) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes of each boundary edge from one end to the other, and their places in [0, 1]."""
    places = reference_nodes(space)
    cell = space.finat_element.cell
    vertices = np.array(cell.get_vertices())
    ordered = {}
    for edge, (start, end) in cell.get_topology()[1].items():
        along = vertices[end] - vertices[start]
        parameters = (places - vertices[start]) @ along / (along @ along)
        feet = vertices[start] + np.outer(parameters, along)
        on_edge = np.flatnonzero(np.isclose(feet, places).all(axis=1))
        ordered[edge] = on_edge[np.argsort(parameters[on_edge])].tolist()
    return facet_nodes(space, ordered), parameters[ordered[edge]]  # each edge has the same parameters
