"""The dense matrix of ∬ |g(s) − g(t)|² / |s − t|² ds dt over boundary edges, straight or curved."""

from dataclasses import dataclass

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

MAX_NODES = 4096
GAUSS_POINTS = 6
BISECTIONS = 30  # the integrand is bounded, so what is left of a corner weighs 2⁻³⁰
CHUNK = 2000


@dataclass(frozen=True)
class Edges:
    """Lagrange data of the edges, each parametrised over [0, 1]."""

    nodes: np.ndarray  # (edge, node): control numbers, or −1 where g = 0
    node_parameters: np.ndarray
    points: np.ndarray  # (edge, point, xy)
    point_parameters: np.ndarray

    def sample(self, edge: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Position, speed |dx/dt| and basis values at the parameters t[i, :] of edge[i]."""
        position = _lagrange(self.point_parameters, t) @ self.points[edge]
        speed = np.linalg.norm(_lagrange(self.point_parameters, t, 1) @ self.points[edge], axis=-1)
        return position, speed, _lagrange(self.node_parameters, t)


def _lagrange(knots: np.ndarray, t: np.ndarray, derivative: int = 0) -> np.ndarray:
    coefficients = polynomial.polyder(np.linalg.inv(np.vander(knots, increasing=True)), derivative)
    return np.moveaxis(polynomial.polyval(t, coefficients), 0, -1)


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def matrix(edges: Edges, size: int) -> np.ndarray:
    centre, length, _ = edges.sample(np.arange(len(edges.nodes)), np.full((len(edges.nodes), 1), 0.5))
    near = _too_close(cdist(centre[:, 0], centre[:, 0]), length, length.T)
    result = _far_pairs(edges, near, size + 1)
    first, second = np.nonzero(np.triu(near))
    for start in range(0, len(first), CHUNK):
        a, b = first[start : start + CHUNK], second[start : start + CHUNK]
        nodes = np.hstack([edges.nodes[a], edges.nodes[b]])
        np.add.at(result, (nodes[:, :, None], nodes[:, None, :]), _near_pairs(edges, a, b))
    return result[:size, :size]  # the spare row and column took the number −1


def _too_close(distance: np.ndarray, length_a: np.ndarray, length_b: np.ndarray) -> np.ndarray:
    """Whether the gap between two pieces is too short for a Gauss rule."""
    return distance < (length_a + length_b) / 2 + 0.9 * np.maximum(length_a, length_b)


def _far_pairs(edges: Edges, near: np.ndarray, size: int) -> np.ndarray:
    """2 Φᵀ (diag(K 1) − K) Φ, with the kernel K between Gauss points and the basis values Φ."""
    t, weights = _gauss(GAUSS_POINTS)
    count, width = edges.nodes.shape
    position, speed, basis = edges.sample(np.arange(count), np.tile(t, (count, 1)))
    position, weight = position.reshape(-1, 2), (speed * weights).ravel()
    edge = np.repeat(np.arange(count), GAUSS_POINTS)
    values = sparse.csr_array(
        (basis.ravel(), (np.repeat(np.arange(len(edge)), width), edges.nodes[edge].ravel() % size)),
        shape=(len(edge), size),
    )
    result = np.zeros((size, size))
    for rows in np.array_split(np.arange(len(edge)), 1 + len(edge) // 500):
        squares = cdist(position[rows], position, "sqeuclidean")
        squares[near[edge[rows]][:, edge]] = np.inf
        kernel = -weight[rows, None] * weight / squares
        kernel[np.arange(len(rows)), rows] = -kernel.sum(axis=1)
        result += 2 * values[rows].T @ (kernel @ values)
    return result


def _near_pairs(edges: Edges, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Local matrices of edge pairs. The longer of two pieces is halved until they are well apart."""
    blocks = np.zeros((len(a),) + (2 * edges.nodes.shape[1],) * 2)
    pair, start, width = np.arange(len(a)), np.zeros((len(a), 2)), np.ones((len(a), 2))
    for level in range(BISECTIONS + 1):
        middle = start + width / 2
        centre_a, speed_a, _ = edges.sample(a[pair], middle[:, :1])
        centre_b, speed_b, _ = edges.sample(b[pair], middle[:, 1:])
        length = np.hstack([speed_a, speed_b]) * width
        close = _too_close(np.linalg.norm(centre_a - centre_b, axis=-1)[:, 0], *length.T)
        # On one edge the integrand is a squared divided difference, which is smooth.
        split = close & (a[pair] != b[pair]) & (level < BISECTIONS)
        done = pair[~split]
        np.add.at(blocks, done, _integrate(edges, a[done], b[done], start[~split], width[~split]))
        if np.bincount(pair[split]).max(initial=0) > 1000:
            raise InputError("control_norm", "slobodeckij is not defined on a slit, where two sides touch")
        halved = np.eye(2)[length[split].argmax(axis=1)] * width[split] / 2
        pair = np.tile(pair[split], 2)
        start = np.vstack([start[split], start[split] + halved])
        width = np.tile(width[split] - halved, (2, 1))
    return blocks * np.where(a == b, 1, 2)[:, None, None]


def _integrate(
    edges: Edges, a: np.ndarray, b: np.ndarray, start: np.ndarray, width: np.ndarray
) -> np.ndarray:
    # Rules of different orders share no point, so s ≠ t.
    (s, weights_s), (t, weights_t) = _gauss(GAUSS_POINTS), _gauss(GAUSS_POINTS + 1)
    x, speed_x, basis_x = edges.sample(a, start[:, :1] + width[:, :1] * s)
    y, speed_y, basis_y = edges.sample(b, start[:, 1:] + width[:, 1:] * t)
    weight = (speed_x * weights_s * width[:, :1])[:, :, None] * (speed_y * weights_t * width[:, 1:])[:, None]
    kernel = weight / ((x[:, :, None] - y[:, None]) ** 2).sum(axis=-1)
    jump = np.concatenate(np.broadcast_arrays(basis_x[:, :, None], -basis_y[:, None]), axis=-1)
    return np.einsum("pst,psti,pstj->pij", kernel, jump, jump, optimize=True)


def require_few(boundary: Boundary) -> None:
    if boundary.mesh.geometric_dimension != 2:
        raise InputError("control_norm", "slobodeckij is offered in 2D only")
    if boundary.control_count > MAX_NODES:
        raise InputError(
            "control_norm",
            f"slobodeckij is dense and takes at most {MAX_NODES} control nodes, not {boundary.control_count}",
        )


def slobodeckij_matrix(boundary: Boundary) -> PETSc.Mat:
    """On the values of g, for each component."""
    comm, own = boundary.mesh.comm, boundary.control_nodes & boundary.nodes.distinct
    edges, counts = _controlled_edges(boundary), comm.allgather(int(own.sum()))
    with failing_together(comm):
        pieces = None
        if comm.rank == 0:
            pieces = np.split(matrix(edges, boundary.control_count), np.cumsum(counts)[:-1])
    dense = comm.scatter(pieces)
    columns = np.concatenate(comm.allgather(boundary.scalars.dof_dset.lgmap.indices[np.flatnonzero(own)]))
    entries = dense.ravel(), np.tile(columns, len(dense)), np.r_[0, np.cumsum(own * len(columns))]
    rows = sparse.csr_array(entries, shape=(len(own), boundary.scalars.dim()))
    width = boundary.space.block_size
    return from_rows(
        comm, sparse.kron(rows, sparse.eye_array(width), "csr") if width > 1 else rows, boundary.dofs.size
    )


def _controlled_edges(boundary: Boundary) -> Edges:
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
