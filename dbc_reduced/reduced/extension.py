"""The map E from boundary values to the state, and its transpose, on one factorisation."""

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..model.discretisation import Discretisation
from .linear_solver import LinearSolver, without_zeros


def owned_rows(space: Any, nodes: np.ndarray) -> Any:
    """The PETSc index set of the masked nodes."""
    first = space.dof_dset.layout_vec.getOwnershipRange()[0]
    rows = (first + np.flatnonzero(nodes)).astype(PETSc.IntType)
    return PETSc.IS().createGeneral(rows, comm=space.mesh().comm)


def _state_operator(discrete: Discretisation, u: Any, v: Any) -> Any:
    stiffness = discrete.stiffness(u, v)
    return stiffness if discrete.robin is None else stiffness + _robin_term(discrete, u, v)


def _robin_term(discrete: Discretisation, u: Any, v: Any) -> Any:
    # ε ∂ₙu + u = g makes the flux κ ∂ₙu equal to κ (g − u)/ε.
    return discrete.controlled(discrete.conductivity / fd.Constant(discrete.robin) * u * v)


class Factorisation:
    """The state equation as K u = C g. K is the identity on the nodes with prescribed values."""

    def __init__(self, discrete: Discretisation, parameters: dict[str, Any]) -> None:
        self.space, boundary = discrete.space, discrete.boundary
        self._parameters, self._control_nodes = parameters, boundary.control_nodes
        self.prescribed, self._fingerprint = self._prescribed(discrete), self._probe(discrete)

        u, v = fd.TrialFunction(self.space), fd.TestFunction(self.space)
        matrix = fd.assemble(_state_operator(discrete, u, v), mat_type="aij").petscmat
        rows, columns = (
            owned_rows(self.space, n) for n in (np.ones_like(self.prescribed), self._control_nodes)
        )
        if discrete.robin is None:
            self.coupling = matrix.createSubMatrix(rows, columns)
            self.coupling.scale(-1)
        else:
            flux = fd.assemble(_robin_term(discrete, u, v), mat_type="aij").petscmat
            self.coupling = flux.createSubMatrix(rows, columns)
        matrix.zeroRowsColumns(owned_rows(self.space, self.prescribed))
        matrix = without_zeros(matrix)
        self.solver = LinearSolver(matrix, discrete.mesh.geometric_dimension, parameters)

    def serves(self, discrete: Discretisation, parameters: dict[str, Any]) -> bool:
        if self.space != discrete.space or self._parameters != parameters:
            return False
        ours = (self._control_nodes, self.prescribed, self._fingerprint)
        theirs = (discrete.boundary.control_nodes, self._prescribed(discrete), self._probe(discrete))
        return all(discrete.comm.allgather(all(map(np.array_equal, ours, theirs))))

    @staticmethod
    def _prescribed(discrete: Discretisation) -> np.ndarray:
        boundary = discrete.boundary
        return boundary.fixed_nodes | (boundary.control_nodes & (discrete.robin is None))

    @staticmethod
    def _probe(discrete: Discretisation) -> np.ndarray:
        """The operator's action on noise, which shows any change of coordinates or coefficients."""
        noise = fd.Function(discrete.space)
        noise.dat.data[:] = np.random.default_rng(0).random(len(noise.dat.data_ro))
        return fd.assemble(_state_operator(discrete, noise, fd.TestFunction(discrete.space))).dat.data_ro


class Extension:
    """Counts its solves. Each direction starts from its last result, which helps an iterative solver."""

    def __init__(self, discrete: Discretisation, parameters: dict[str, Any], lent: Any = None) -> None:
        reusable = lent is not None and lent.serves(discrete, parameters)
        self.factorisation = lent if reusable else Factorisation(discrete, parameters)
        self.solves = 0
        self._discrete, self._nodes = discrete, discrete.boundary.control_nodes
        self._coupling = self.factorisation.coupling
        self._boundary, self._load = self._coupling.createVecs()
        self._forward, self._backward = self._coupling.createVecLeft(), self._coupling.createVecLeft()

    def apply(self, control: Any) -> Any:
        values = control.dat.data_ro[self._nodes]
        self._boundary.array[:] = values
        self._coupling.mult(self._boundary, self._load)
        extension = fd.Function(self._discrete.space)
        extension.dat.data[:] = self._solve(self._forward)
        if self._discrete.robin is None:
            extension.dat.data[self._nodes] = values
        return extension

    def apply_transpose(self, dual: Any) -> Any:
        result = fd.Cofunction(self._discrete.space.dual())
        self._load.array[:] = dual.dat.data_ro
        if not np.isfinite(self._load.norm()):  # an objective may be undefined at a trial point
            result.dat.data[self._nodes] = np.nan
            return result
        self._solve(self._backward)
        self._coupling.multTranspose(self._backward, self._boundary)
        direct = dual.dat.data_ro[self._nodes] if self._discrete.robin is None else 0
        result.dat.data[self._nodes] = self._boundary.array_r + direct
        return result

    @property
    def adjoint(self) -> np.ndarray:
        """φ of the last transposed solve, with the sign of the mixed system."""
        return -self._backward.array_r

    def uncontrolled_state(self) -> Any:
        """u_f, which carries the source and the fixed values."""
        discrete, test = self._discrete, fd.TestFunction(self._discrete.space)
        state = discrete.boundary.fixed_values.copy(deepcopy=True)
        if discrete.source is not None or any(discrete.comm.allgather(state.dat.data_ro.any())):
            load = -_state_operator(discrete, state, test)
            if discrete.source is not None:
                load += discrete.source * test * discrete.source_dx
            self._load.array[:] = fd.assemble(load).dat.data_ro
            state.dat.data[:] += self._solve(self._coupling.createVecLeft())
        return state

    def _solve(self, solution: Any) -> np.ndarray:
        prescribed = self.factorisation.prescribed
        self._load.array[prescribed] = 0
        if self._load.norm(PETSc.NormType.INFINITY) == 0:
            solution.zeroEntries()
        else:
            self.factorisation.solver.solve(self._load, solution)
            solution.array[prescribed] = 0
            self.solves += 1
        return solution.array_r
