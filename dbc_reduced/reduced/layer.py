"""The Hessian of the objective within a few cells of the boundary, for the preconditioner.

No symbol tells how short waves meet scattered sensors, or a difference quotient. But short waves decay within
a thin layer, so Laplace's equation on that layer alone carries them there.
"""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from ..fem.algebra import Prolongation, function_of, gathered, gathered_rows, owned_rows
from ..fem.spaces import cellwise_space, share_maximum
from ..model.model import Model
from ..model.terms import Term

RINGS = 5
MOST_NODES = {2: 200_000, 3: 25_000}


class Layer:
    """All ranks construct it, and ask for `hessian`. Rank 0 applies the result."""

    def __init__(self, model: Model) -> None:
        self._comm, boundary = model.comm, model.equation.boundary
        space, cells = boundary.scalars, fd.Function(cellwise_space(boundary.mesh))
        nodes, members = boundary.control_nodes, space.cell_node_map().values
        for _ in range(RINGS):
            marks = function_of(space, nodes)
            touched = marks.dat.data_ro_with_halos[members].any(axis=1)
            marks.dat.data_with_halos[members[touched]] = 1
            share_maximum(marks)
            nodes = boundary.nodes.most(marks.dat.data_ro > 0)
        cells.dat.data[cells.cell_node_map().values[touched]] = 1
        self._numbering: Prolongation = boundary.nodes.prolongation(nodes := nodes & ~boundary.fixed_nodes)
        self.is_small = (
            self._comm.allreduce(self._numbering.size) <= MOST_NODES[boundary.mesh.geometric_dimension]
        )
        if not self.is_small:
            return
        form = cells * ufl.inner(ufl.grad(fd.TrialFunction(space)), ufl.grad(fd.TestFunction(space)))
        stiffness = self._gathered(
            fd.assemble(form * model.matrices.rules.for_stiffness(), mat_type="aij").petscmat
        )
        self.volume = fd.assemble(cells * model.matrices.rules.dx)
        self._on_control = gathered(self._comm, boundary.control_nodes[nodes & boundary.nodes.distinct])
        if self._comm.rank > 0:
            return
        inner = stiffness[~self._on_control]
        self._coupling = inner[:, self._on_control]
        self._factors = splu(sparse.csc_array(inner[:, ~self._on_control])) if inner.shape[0] else None

    def hessian(self, terms: list[Term], state: np.ndarray) -> sparse.csr_array:
        parts = [weight * self._gathered(matrix) for term in terms for weight, matrix in term.hessians(state)]
        return sum(parts[1:], parts[0])

    def pulled_back(self, hessian: sparse.csr_array, waves: np.ndarray) -> np.ndarray:
        """EᵀHE, applied to one vector of values at the control nodes, or to a row for each of several."""
        extended = np.empty((len(self._on_control), *waves.shape[:-1]))
        extended[self._on_control] = waves.T
        if self._factors is None:
            return (hessian @ extended).T
        extended[~self._on_control] = -self._factors.solve(self._coupling @ waves.T)
        dual = hessian @ extended
        return (dual[self._on_control] - self._coupling.T @ self._factors.solve(dual[~self._on_control])).T

    def _gathered(self, matrix: PETSc.Mat) -> sparse.csr_array:
        rows = gathered_rows(self._comm, owned_rows(self._numbering.restrict(matrix)))
        rows.eliminate_zeros()
        return rows
