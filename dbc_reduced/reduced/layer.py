"""The cells next to the controlled boundary, with their mass and stiffness matrices on rank 0.

A short wave on the boundary decays within such a layer, so Laplace's equation on the layer alone tells what
it does. And the layer is a part of the domain, so an integral over it is a lower bound.
"""

from functools import cached_property

import numpy as np
from FIAT.quadrature_schemes import create_quadrature
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ..fem.algebra import function_of, gathered, gathered_rows, owned_rows
from ..fem.spaces import basis_at, is_affine, share_maximum
from ..model.model import Model


class Layer:
    """All ranks construct it. Its nodes are those of its cells that are not fixed.

    Attributes:
        mass, stiffness: of one scalar component.
        is_control: masks the control nodes, which come in their usual order.
        is_anchored: masks the nodes that share a cell with a fixed node.
    """

    def __init__(self, model: Model, rings: int | None) -> None:
        """It is `rings` cells thick, or else the whole mesh."""
        boundary = model.equation.boundary
        space = boundary.scalars
        self._comm = model.comm
        members = space.cell_node_map().values
        nodes = boundary.control_nodes | (rings is None)
        is_inside = np.ones(len(members), dtype=bool)
        for _ in range(rings or 0):
            marks = function_of(space, nodes)
            is_inside = (marks.dat.data_ro_with_halos > 0)[members].any(axis=1)
            marks.dat.data_with_halos[members[is_inside]] = 1
            share_maximum(marks)
            nodes = boundary.nodes.most(marks.dat.data_ro > 0)
        nodes = nodes & ~boundary.fixed_nodes
        self._numbering = boundary.nodes.prolongation(nodes)
        self.size = self._comm.allreduce(self._numbering.size)
        self.is_control = gathered(self._comm, boundary.control_nodes[nodes & boundary.nodes.distinct])

        numbers = function_of(space, self._numbering.columns).dat.data_ro_with_halos
        cells = gathered(self._comm, numbers[members[is_inside]].astype(int))
        mass, stiffness = _cell_matrices(
            space, is_inside, 2 * model.equation.rules.degree + model.equation.rules.extra
        )
        self.mass = self._assembled(cells, gathered(self._comm, mass))
        self.stiffness = self._assembled(cells, gathered(self._comm, stiffness))
        self.is_anchored = np.isin(np.arange(self.size), cells[(cells < 0).any(axis=1)])

    def restricted(self, matrix: PETSc.Mat) -> sparse.csr_array:
        """The rows and columns of the layer's nodes, on rank 0. All ranks take part."""
        rows = gathered_rows(self._comm, owned_rows(self._numbering.restrict(matrix)))
        rows.eliminate_zeros()
        return rows

    def pulled_back(self, matrix: sparse.csr_array, waves: np.ndarray) -> np.ndarray:
        """Eᵀ matrix E waves, where E extends values at the control nodes harmonically into the layer."""
        inner = ~self.is_control
        extended = np.empty((self.size, *waves.shape[:-1]))
        extended[self.is_control] = waves.T
        if not inner.any():
            return (matrix @ extended).T
        extended[inner] = -self._inner_factors.solve(self._coupling @ waves.T)
        dual = matrix @ extended
        return (dual[self.is_control] - self._coupling.T @ self._inner_factors.solve(dual[inner])).T

    @cached_property
    def _coupling(self) -> sparse.csr_array:
        return self.stiffness[~self.is_control][:, self.is_control]

    @cached_property
    def _inner_factors(self) -> SuperLU:
        return factorised(self.stiffness[~self.is_control][:, ~self.is_control])

    def _assembled(self, cells: np.ndarray, blocks: np.ndarray) -> sparse.csr_array:
        rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None, :])
        used = (rows >= 0) & (columns >= 0)
        return sparse.csr_array((blocks[used], (rows[used], columns[used])), shape=(self.size, self.size))


def factorised(matrix: sparse.sparray) -> SuperLU:
    """The factors of a positive definite matrix, which needs no pivoting."""
    options = {"SymmetricMode": True}
    return splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def _cell_matrices(space: WithGeometry, cells: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The mass and the stiffness matrix of each masked cell.

    Firedrake would lay out matrices for the whole mesh, and that takes as long as ten PDE solves.
    """
    coordinates = space.mesh().coordinates
    rule = create_quadrature(space.finat_element.cell, degree)
    points = rule.get_points()
    places = coordinates.dat.data_ro_with_halos.reshape(-1, space.mesh().geometric_dimension)
    corners = places[coordinates.cell_node_map().values[cells]]
    corners = corners - corners[:, :1]  # far from the origin, digits would cancel
    values = basis_at(space, points)
    slopes = _slopes(space, points)
    masses = np.einsum("q,qm,qn->qmn", rule.get_weights(), values, values)
    stiffnesses = np.einsum("q,qmi,qnj->qijmn", rule.get_weights(), slopes, slopes)
    if is_affine(space.mesh()):  # one Jacobian serves all points
        points = points[:1]
        masses = masses.sum(axis=0, keepdims=True)
        stiffnesses = stiffnesses.sum(axis=0, keepdims=True)
    jacobians = np.einsum(
        "cni,qnj->cqij", corners, _slopes(coordinates.function_space(), points), optimize=True
    )
    volumes = abs(np.linalg.det(jacobians))
    inverses = np.linalg.inv(jacobians)
    metrics = volumes[:, :, None, None] * (inverses @ inverses.swapaxes(2, 3))
    return np.tensordot(volumes, masses, 1), np.tensordot(metrics, stiffnesses, 3)


def _slopes(space: WithGeometry, points: np.ndarray) -> np.ndarray:
    """The basis's reference gradients, by point, function and axis. A complex step is exact to rounding."""
    step = 1e-30
    return np.stack(
        [basis_at(space, points + 1j * step * e).imag / step for e in np.eye(points.shape[1])], -1
    )
