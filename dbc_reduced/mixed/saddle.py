"""The paper's saddle system, with prescribed values on a changing set of nodes.

(χu, v) + λ⟨u, v⟩ + (κ∇φ, ∇v) = (χ(u_d − u_f), v)        (κ∇u, ∇ψ) = 0
"""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager, flatten_parameters

from ..errors import LinearSolveError
from ..model.discretisation import Discretisation, h1_norm
from ..parallel import global_count, global_max

DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
}
# Pivots that the zero block delays can exhaust the workspace; then the next of these settings is tried.
FALLBACKS = [{}, {"mat_mumps_icntl_14": 1000}]
# On crossed triangles this is about three times faster than the ordering that MUMPS would choose.
MINIMUM_DEGREE = {"mat_mumps_icntl_7": 0}
REFINEMENTS = 6
SETTLED = 1e-11
FAILED_RESIDUAL, FAILED_CORRECTION = 1e-6, 1e-3  # relative sizes that no working solver leaves


@dataclass(frozen=True)
class SaddlePoint:
    """Nodal values, and how far they can be trusted."""

    control: np.ndarray
    adjoint: np.ndarray
    multiplier: np.ndarray
    multiplier_rounding: np.ndarray
    error: float  # the last correction of iterative refinement, relative to the state in H1


class _DirectSolver:
    """Factorises copies of one matrix with some unknowns held. All share one symbolic analysis."""

    def __init__(self, form: Any, parameters: dict[str, Any]) -> None:
        self.matrix = fd.assemble(form, mat_type="aij").petscmat
        self._held_matrix = self.matrix.copy()
        self._held_matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        attempts = [MINIMUM_DEGREE] * (form.ufl_domain().geometric_dimension == 2) + FALLBACKS
        self._attempts = [DIRECT | attempt | flatten_parameters(parameters) for attempt in attempts]
        self._ksp = PETSc.KSP().create(self.matrix.comm)
        self._step, self._load = self.matrix.createVecs()

    def hold(self, unknowns: np.ndarray) -> None:
        self._held = unknowns
        self.matrix.copy(self._held_matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        rows = self.matrix.getOwnershipRange()[0] + np.flatnonzero(unknowns)
        self._held_matrix.zeroRowsColumns(rows.astype(PETSc.IntType))
        self._held_matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._ksp.setOperators(self._held_matrix)

    def correction(self, residual: np.ndarray) -> np.ndarray:
        self._load.array[:] = np.where(self._held, 0, -residual)
        try:
            if self._ksp.getType() is None:
                self._options = OptionsManager(self._attempts.pop(0), default_prefix="dbc_mixed_")
                self._options.set_from_options(self._ksp)
            with self._options.inserted_options():
                self._ksp.solve(self._load, self._step)
        except PETSc.Error as error:
            raise LinearSolveError(
                f"the mixed method's solver failed: {str(error).splitlines()[-1]}"
            ) from error
        if (
            self._ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
            and self._attempts
        ):
            self._ksp.destroy()
            self._ksp = PETSc.KSP().create(self.matrix.comm)
            self._ksp.setOperators(self._held_matrix)
            return self.correction(residual)
        if self._ksp.getConvergedReason() < 0 or not np.isfinite(self._step.norm()):
            raise LinearSolveError(
                f"the mixed method's solve failed: PETSc reason {self._ksp.getConvergedReason()}"
            )
        return np.where(self._held, 0, self._step.array_r)


class SaddleSystem:
    def __init__(self, discrete: Discretisation, parameters: dict[str, Any]) -> None:
        self._discrete, self.solves = discrete, 0
        self._dirichlet = discrete.boundary.control_nodes | discrete.boundary.fixed_nodes
        self.uncontrolled_state = self._solve_source_problem()
        self.floor = max(discrete.state_floor(), h1_norm(self.uncontrolled_state))

        pair = discrete.space * discrete.space
        v, psi = fd.TestFunctions(pair)

        def operator(u: Any, phi: Any) -> Any:
            hessian = discrete.observed(u, v) + discrete.penalty(u, v)
            return hessian + discrete.stiffness(phi, v) + discrete.stiffness(u, psi)

        self._solver = _DirectSolver(operator(*fd.TrialFunctions(pair)), parameters)
        self._unknown = fd.Function(pair)
        self._action = operator(*fd.split(self._unknown))
        load = discrete.weight * discrete.target * v * discrete.target_dx
        self._load = np.concatenate(
            fd.assemble(load - discrete.observed(self.uncontrolled_state, v)).dat.data_ro
        )
        self.diagonal = np.split(self._solver.matrix.getDiagonal().array, 2)[0]
        stiffness = discrete.stiffness(fd.TrialFunction(discrete.space), fd.TestFunction(discrete.space))
        self._stiffness_diagonal = fd.assemble(stiffness, diagonal=True).dat.data_ro

    def _solve_source_problem(self) -> Any:
        discrete, space = self._discrete, self._discrete.space
        state, v = discrete.boundary.fixed_values.copy(deepcopy=True), fd.TestFunction(space)
        if discrete.source is None and global_max(discrete.comm, abs(state.dat.data_ro)) == 0:
            return state
        residual = discrete.stiffness(state, v)
        if discrete.source is not None:
            residual -= discrete.source * v * discrete.source_dx
        poisson = _DirectSolver(discrete.stiffness(fd.TrialFunction(space), v), {})
        poisson.hold(self._dirichlet)
        for _ in range(2):
            step = poisson.correction(fd.assemble(residual).dat.data_ro)
            state.dat.data[:] += step
        return state

    def solve(self, active: np.ndarray, values: np.ndarray) -> SaddlePoint:
        """The stationary point among the controls that take `values` on the `active` nodes."""
        discrete, (u, phi) = self._discrete, self._unknown.subfunctions
        self._solver.hold(np.concatenate([active | discrete.boundary.fixed_nodes, self._dirichlet]))
        self.solves += 1
        u.dat.data[:], phi.dat.data[:] = np.where(active, values, 0), 0

        # Residuals come from the forms: the matrix has rounded away part of the mass term.
        change, error = fd.Function(discrete.space), np.inf
        for _ in range(REFINEMENTS):
            change.dat.data[:], adjoint_change = np.split(self._solver.correction(self._residual()), 2)
            u.dat.data[:] += change.dat.data_ro
            phi.dat.data[:] += adjoint_change
            previous, error = error, h1_norm(change) / (max(h1_norm(u), self.floor) or 1)
            if error <= SETTLED or error > previous / 2:
                break

        control, adjoint = u.dat.data_ro.copy(), phi.dat.data_ro.copy()
        terms = self.diagonal * global_max(discrete.comm, abs(control))
        terms += self._stiffness_diagonal * global_max(discrete.comm, abs(adjoint))
        residual = np.split(self._residual(), 2)[0]
        unsolved = ~active & ~discrete.boundary.fixed_nodes & (abs(residual) > FAILED_RESIDUAL * terms)
        if error > FAILED_CORRECTION or global_count(discrete.comm, unsolved):
            raise LinearSolveError("the mixed method's solve is not accurate; check solver_parameters")
        multiplier = np.where(discrete.boundary.control_nodes, residual, 0)
        return SaddlePoint(control, adjoint, multiplier, 100 * np.finfo(float).eps * terms, error)

    def _residual(self) -> np.ndarray:
        return np.concatenate(fd.assemble(self._action).dat.data_ro) - self._load

    def costs(self) -> tuple[float, float]:
        """The tracking term and the penalty of the last solve."""
        discrete, u = self._discrete, self._unknown.subfunctions[0]
        misfit = u + self.uncontrolled_state - discrete.target
        tracking = fd.assemble(0.5 * discrete.weight * misfit**2 * discrete.target_dx)
        return float(tracking), float(fd.assemble(0.5 * discrete.penalty(u, u)))
